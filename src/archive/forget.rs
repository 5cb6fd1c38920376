//! Forgetting sets. A set goes before anything that it uses, so a run that is cut off only leaves space to give back.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use jiff::tz::TimeZone;

use super::name::Name;
use super::reclaim::{Gain, Pace, Plan};
use super::retention::{self, Period, Verdict};
use super::{Archive, Choice, Set};
use crate::error::{ArchiveError, Error, Result};
use crate::text::{shown, some};
use crate::tree::Time;

#[derive(Debug, Default)]
pub struct Request {
    pub sets: Vec<Choice>,
    pub rules: Vec<(Period, u32)>,
    /// How long condemned packs stay on a shared home.
    pub grace: Duration,
    pub dry_run: bool,
}

#[derive(Debug, Default)]
pub struct Summary {
    /// Each by its number, with the set itself unless it is damaged.
    pub forgotten: Vec<(u64, Option<Set>)>,
    pub kept: Vec<u64>,
    /// How many combinations of host and source there are.
    pub series: u64,
    pub freed_bytes: u64,
    /// What a later run will free, once the grace period is over.
    pub waiting_bytes: u64,
    /// What kept the space from being given back.
    pub damage: Option<Error>,
    /// What ended the run early, after it had forgotten these sets.
    pub failure: Option<Error>,
}

impl Summary {
    /// The first few, for a message.
    pub fn forgotten_numbers(&self) -> String {
        some(self.forgotten.iter().map(|(number, _)| number.to_string()))
    }

    /// Damage does not stop sets from being forgotten.
    fn note(&mut self, outcome: Result<Gain>) -> Result<()> {
        match outcome {
            Ok(gain) => (self.freed_bytes, self.waiting_bytes) = (gain.freed_bytes, gain.waiting_bytes),
            Err(damage) if damage.is_damage() => self.damage = Some(damage),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl Archive<'_> {
    pub fn forget(&self, request: &Request) -> Result<Summary> {
        self.monitor().phase("planning", None);
        let mut sets = self.sets()?;
        let present: BTreeSet<u64> = sets.sound.iter().map(|set| set.number).chain(sets.damaged.clone()).collect();
        let verdict = retention::judge(&sets.sound, &request.rules, Time::now(), &TimeZone::system());
        let mut going = BTreeSet::from_iter(verdict.expired.iter().copied());
        let spared = self.last_with_sources(&sets.sound, &going)?;
        going.retain(|number| !spared.contains_key(number));
        let series = self.require_whole_successors(&sets.sound, &going)?;
        let gone = self.forgotten()?;
        for choice in &request.sets {
            match *choice {
                // So that a run which was cut off can be repeated.
                Choice::Number(number) if gone.contains(number) && !present.contains(&number) => {
                    self.monitor().warn(&format!("set {number} is already forgotten"));
                }
                _ => going.extend([self.resolve(choice)?]),
            }
        }
        self.explain(&verdict, &spared, &going);
        let described = |&number: &u64| (number, sets.sound.iter().find(|set| set.number == number).cloned());
        let (forgotten, kept) = (going.iter().map(described).collect(), present.difference(&going).copied().collect());
        let mut summary = Summary { forgotten, kept, series, ..Summary::default() };

        sets.sound.retain(|set| !going.contains(&set.number));
        sets.damaged.retain(|number| !going.contains(number));
        // On a shared home a backup may add a set at any moment, and nothing that it needs may be deleted.
        let remaining = || if self.location().is_shared() && !request.dry_run { self.sets() } else { Ok(sets.clone()) };
        let grace = request.grace.as_secs().try_into().unwrap_or(i64::MAX);
        let plan = || self.plan_reclaim(&remaining, grace);
        if request.dry_run {
            summary.note(plan().map(|plan| plan.gain))?;
            let (mut objects, (head, _)) = (self.objects.list("")?, self.objects.home.framing());
            objects.retain(|(name, _)| name.set_number().is_some_and(|number| going.contains(&number)));
            summary.freed_bytes += self.objects.size_of(&objects) - head;
        } else {
            let before = self.size()?;
            let outcome = self.objects.transact(|| {
                self.remove_sets_making_room(&Vec::from_iter(going))?;
                summary.note(self.give_back(&plan, grace))
            });
            match outcome.and_then(|()| self.size()) {
                Ok(after) => summary.freed_bytes = before.saturating_sub(after),
                Err(error) => return self.what_was_done(summary, before, error),
            }
        }
        Ok(summary)
    }

    /// Names the sets that stay though the rules alone would not keep them.
    fn explain(&self, verdict: &Verdict, spared: &BTreeMap<u64, PathBuf>, going: &BTreeSet<u64>) {
        for number in verdict.future.iter().filter(|number| !going.contains(number)) {
            self.monitor().warn(&format!(
                "set {number} is dated in the future, so it is kept and no rule counts it; if this machine's clock is \
                 right, forget the set by its number"
            ));
        }
        for number in verdict.last_with_files.iter().filter(|number| !going.contains(number)) {
            self.monitor().warn(&format!("set {number} is kept, as no later set of its host and source has any data"));
        }
        for (number, source) in spared.iter().filter(|(number, _)| !going.contains(number)) {
            self.monitor().warn(&format!("set {number} is kept, as no later set has any data in {}", shown(source)));
        }
    }

    /// Cuts the summary of a run that failed down to the sets that are gone. If none is, there is only the error.
    fn what_was_done(&self, mut summary: Summary, size_before: u64, error: Error) -> Result<Summary> {
        if self.objects.home.rewrites_whole() {
            let no_room = || self.objects.error(ArchiveError::NoRoomToRewrite);
            return Err(if error.is_disk_full() { no_room() } else { error });
        } else if error.is_disk_full() && self.frees_in_steps() {
            self.monitor()
                .warn("freeing space takes room for one pack first, 25 MB at the default level; make that room");
        }
        let Ok(present) = self.set_numbers() else {
            let numbers = summary.forgotten_numbers();
            if !numbers.is_empty() {
                self.monitor()
                    .warn(&format!("these sets may be forgotten: {numbers}; `sis list` shows which are left"));
            }
            return Err(error);
        };
        summary.forgotten.retain(|(number, _)| !present.contains(number));
        if summary.forgotten.is_empty() {
            return Err(error);
        }
        let freed_bytes = self.size().map_or(0, |after| size_before.saturating_sub(after));
        Ok(Summary { kept: Vec::from_iter(present), freed_bytes, failure: Some(error), ..summary })
    }

    fn give_back(&self, plan: &dyn Fn() -> Result<Plan>, grace: i64) -> Result<Gain> {
        let round = || self.reclaim(plan()?, Pace::ByFreeSpace);
        match round() {
            Err(error) if error.is_disk_full() && self.frees_in_steps() => self.reclaim(plan()?, Pace::ByFreedSpace),
            // A one-file archive may yet have room for a copy without the packs that nothing uses.
            Err(error) if error.is_disk_full() => self.delete_unused(&plan()?).and_then(|()| round()),
            // Without a grace period, what one round has condemned the next can delete.
            Ok(gain) if gain.waiting_bytes > 0 && grace == 0 => round(),
            other => other,
        }
    }

    /// On a full disk, packs that no set at all uses may make room for the record. A backup that filled it leaves some.
    fn remove_sets_making_room(&self, numbers: &[u64]) -> Result<()> {
        match self.remove_sets(numbers) {
            Err(error) if error.is_disk_full() && self.frees_in_steps() => {
                let plan = self.plan_reclaim(&|| self.sets(), 0).map_err(|_| error)?;
                self.verify_survivors(&plan)?;
                self.delete_unused(&plan)?;
                self.objects.sync().and_then(|()| self.remove_sets(numbers))
            }
            other => other,
        }
    }

    /// The spares go first, which on a full disk makes room for the record.
    pub(super) fn remove_sets(&self, numbers: &[u64]) -> Result<()> {
        if numbers.is_empty() {
            return Ok(());
        }
        let spares = || numbers.iter().copied().map(Name::SpareSet);
        let twinned: BTreeSet<Name> =
            self.objects.list("sets/")?.into_iter().filter_map(|(name, _)| name.twin()).collect();
        self.objects.delete(spares().filter(|spare| twinned.contains(spare)))?;
        self.record_forgotten(numbers)?;
        // All spares again: a slow backup on a shared home may have written one since.
        self.objects.delete(spares().chain(numbers.iter().copied().map(Name::Set)))
    }
}
