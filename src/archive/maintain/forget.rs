//! Forgetting sets. A set goes before anything that it uses, so a run that is cut off only leaves space to give back.

use std::collections::BTreeSet;
use std::time::Duration;

use super::expiry;
pub use super::expiry::Judged;
use super::reclaim::{self, Gain, Pace, Plan, Timing};
use super::retention::Policy;
use crate::archive::blobs::Blobs;
use crate::archive::objects::Objects;
use crate::archive::sets::numbers::{self, Numbers};
use crate::archive::sets::{Choice, Filter, Origin, Set, Sets, tags};
use crate::error::{ArchiveError, Error, Result};
use crate::text::some;

const GRACE_WITHOUT_LOCK: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Debug, Default)]
pub struct Request {
    pub sets: Vec<Choice>,
    pub policy: Policy,
    /// No set is judged or forgotten but those that [are this one's own](super::retention::GroupBy::is_own).
    pub only: Option<Origin>,
    /// Nor is any set that does not match this.
    pub filter: Filter,
    /// How long condemned packs stay where others may be writing. By default that is not at all with the lock.
    pub grace: Option<Duration>,
    pub dry_run: bool,
}

impl Request {
    /// The sets that the rules see. No others are forgotten.
    fn scope(&self, blobs: &Blobs, sets: &Sets) -> Result<Vec<Set>> {
        let mut scope = self.filter.narrow(blobs, sets)?.sound;
        scope.retain(|set| self.only.as_ref().is_none_or(|own| self.policy.group_by.is_own(own, &set.origin)));
        Ok(scope)
    }

    /// The numbers of the sets that it names.
    fn named(&self, objects: &Objects, numbers: &Numbers, sets: &Sets, scope: &[Set]) -> Result<BTreeSet<u64>> {
        let (present, mut named) = (sets.numbers(), BTreeSet::new());
        for choice in &self.sets {
            match *choice {
                // So that a run which was cut off can be repeated.
                Choice::Number(number) if numbers.forgotten.contains(number) && !present.contains(&number) => {
                    objects.monitor.warn(&format!("set {number} is already forgotten"));
                }
                _ => drop(named.insert(sets.resolve(objects, choice)?)),
            }
        }
        let is_narrowed = self.only.is_some() || !self.filter.is_empty();
        match named.iter().find(|&&number| is_narrowed && scope.iter().all(|set| set.number != number)) {
            Some(number) => Err(Error::Usage(format!(
                "set {number} is not among the sets that match {}, so nothing was forgotten",
                self.filter.flags()
            ))),
            None => Ok(named),
        }
    }
}

#[derive(Debug, Default)]
pub struct Summary {
    /// Each by its number, with the set itself unless it is damaged.
    pub forgotten: Vec<(u64, Option<Set>)>,
    pub kept: Vec<u64>,
    /// What the rules made of each series that they saw, with its oldest set first.
    pub series: Vec<Vec<Judged>>,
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

/// `parity` is the archive's own.
pub fn forget(blobs: &Blobs, parity: u8, request: &Request) -> Result<Summary> {
    let objects = &blobs.objects;
    for list in request.policy.tags.iter().chain(&request.filter.tags) {
        tags::parse(std::slice::from_ref(list))?;
    }
    if !request.dry_run {
        objects.require_heeded_lock()?;
    }
    objects.monitor.phase("planning", None);
    let numbers = Numbers::read(objects)?;
    let mut sets = Sets::read(objects, &numbers)?;
    let present = sets.numbers();
    let scope = request.scope(blobs, &sets)?;
    if scope.is_empty() && !request.filter.is_empty() {
        objects.monitor.warn(&format!("no set matches {}; `sis list` shows all sets", request.filter.flags()));
    }
    let mut going = request.named(objects, &numbers, &sets, &scope)?;
    let series = expiry::apply(blobs, &scope, &request.policy, &going)?;
    for judged in series.iter().flatten() {
        judged.explain(objects.monitor);
        if !judged.stays() {
            going.insert(judged.set.number);
        }
    }
    let described = |&number: &u64| (number, sets.sound.iter().find(|set| set.number == number).cloned());
    let (forgotten, kept) = (going.iter().map(described).collect(), present.difference(&going).copied().collect());
    let mut summary = Summary { forgotten, kept, series, ..Summary::default() };

    sets.sound.retain(|set| !going.contains(&set.number));
    sets.damaged.retain(|number| !going.contains(number));
    // Where others write, a backup may add a set at any moment, and nothing that it needs may be deleted.
    let remaining = (objects.is_alone() || request.dry_run).then_some(&sets);
    let run = Forgetter { blobs, parity, timing: timing(objects, request.grace) };
    if request.dry_run {
        summary.note(run.plan(remaining).map(|plan| plan.full_gain()))?;
        summary.freed_bytes += objects.size_of(&numbers.objects_of(&going)) - objects.abilities.head_bytes;
        return Ok(summary);
    }
    let before = objects.size()?;
    let outcome = objects.transact(|| {
        run.remove_sets(&Vec::from_iter(going))?;
        numbers::clear_claims(objects)?;
        summary.note(run.give_back(remaining))
    });
    match outcome.and_then(|()| objects.size()) {
        Ok(after) => Ok(Summary { freed_bytes: before.saturating_sub(after), ..summary }),
        Err(error) => run.what_was_done(summary, before, error),
    }
}

fn timing(objects: &Objects, grace: Option<Duration>) -> Timing {
    if objects.is_alone() || objects.abilities.has_lock && grace.is_none_or(|grace| grace.is_zero()) {
        Timing::AtOnce
    } else {
        Timing::AfterGrace(grace.unwrap_or(GRACE_WITHOUT_LOCK).as_secs().try_into().unwrap_or(i64::MAX))
    }
}

/// The part of a `forget` that changes the archive.
struct Forgetter<'a> {
    blobs: &'a Blobs<'a>,
    parity: u8,
    timing: Timing,
}

impl<'a> Forgetter<'a> {
    fn plan(&self, remaining: Option<&Sets>) -> Result<Plan<'a>> {
        Plan::new(self.blobs, remaining, self.parity, self.timing)
    }

    /// Stores whole the deltas whose bases are worth freeing, as far as the disk has room, and then plans anew.
    fn plan_after_rewrites(&self, remaining: Option<&Sets>) -> Result<Plan<'a>> {
        let plan = self.plan(remaining)?;
        if plan.rewrites.deltas.is_empty() {
            return Ok(plan);
        }
        reclaim::rewrite_deltas(self.blobs, &plan)?;
        drop(plan);
        self.plan(remaining)
    }

    /// Cuts the summary of a run that failed down to the sets that are gone. If none is, there is only the error.
    fn what_was_done(&self, mut summary: Summary, size_before: u64, error: Error) -> Result<Summary> {
        let objects = &self.blobs.objects;
        if objects.abilities.rewrites_whole {
            return Err(if error.is_disk_full() { objects.error(ArchiveError::NoRoomToRewrite) } else { error });
        } else if error.is_disk_full() && self.timing.frees_in_steps(objects) {
            objects
                .monitor
                .warn("freeing space takes room for one pack first, 25 MB at the default level; make that room");
        }
        let Ok(Numbers { present, .. }) = Numbers::read(objects) else {
            let numbers = summary.forgotten_numbers();
            if !numbers.is_empty() {
                objects
                    .monitor
                    .warn(&format!("these sets may be forgotten: {numbers}; `sis list` shows which are left"));
            }
            return Err(error);
        };
        summary.forgotten.retain(|(number, _)| !present.contains(number));
        if summary.forgotten.is_empty() {
            return Err(error);
        }
        let freed_bytes = objects.size().map_or(0, |after| size_before.saturating_sub(after));
        Ok(Summary { kept: Vec::from_iter(present), freed_bytes, failure: Some(error), ..summary })
    }

    fn give_back(&self, remaining: Option<&Sets>) -> Result<Gain> {
        let objects = &self.blobs.objects;
        let round = |pace| reclaim::carry_out(self.blobs, self.plan(remaining)?, pace);
        match reclaim::carry_out(self.blobs, self.plan_after_rewrites(remaining)?, Pace::ByFreeSpace) {
            Err(error) if error.is_disk_full() && self.timing.frees_in_steps(objects) => round(Pace::ByFreedSpace),
            // A one-file archive may yet have room for a copy without the packs that nothing uses.
            Err(error) if error.is_disk_full() => {
                reclaim::delete_unused(self.blobs, &self.plan(remaining)?)?;
                round(Pace::ByFreeSpace)
            }
            // Without a grace period, what one round has condemned the next can delete, whoever else is writing.
            Ok(gain) if gain.waiting_bytes > 0 && matches!(self.timing, Timing::AtOnce | Timing::AfterGrace(0)) => {
                let plan = Plan::new(self.blobs, remaining, self.parity, Timing::AfterGrace(0))?;
                reclaim::carry_out(self.blobs, plan, Pace::ByFreeSpace)
            }
            other => other,
        }
    }

    /// On a full disk, packs that no set at all uses may make room for the record. A backup that filled it leaves some.
    fn remove_sets(&self, sets: &[u64]) -> Result<()> {
        let objects = &self.blobs.objects;
        match numbers::remove(objects, sets, self.parity) {
            Err(error) if error.is_disk_full() && self.timing.frees_in_steps(objects) => {
                reclaim::delete_unused(self.blobs, &self.plan(None).map_err(|_| error)?)?;
                objects.sync().and_then(|()| numbers::remove(objects, sets, self.parity))
            }
            other => other,
        }
    }
}
