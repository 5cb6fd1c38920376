//! Forgetting sets. A set goes before anything that it uses, so a run that is cut off only leaves space to give back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::name::Name;
use super::retention::{self, Period};
use super::{Archive, Choice, Set};
use crate::content::Piece;
use crate::error::{Error, Result};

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
}

impl Archive<'_> {
    pub fn forget(&self, request: &Request) -> Result<Summary> {
        self.monitor().phase("planning", None);
        let (sets, gone) = (self.sets()?, self.forgotten()?);
        let present: BTreeSet<u64> = sets.sound.iter().map(|set| set.number).chain(sets.damaged).collect();
        let mut going =
            BTreeSet::from_iter(retention::expired(&sets.sound, &request.rules, &jiff::tz::TimeZone::system()));
        let series = self.require_whole_successors(&sets.sound, &going)?;
        for choice in &request.sets {
            match *choice {
                // So that a run which was cut off can be repeated.
                Choice::Number(number) if gone.contains(number) && !present.contains(&number) => {
                    self.monitor().warn(&format!("set {number} is already forgotten"));
                }
                _ => going.extend([self.resolve(choice)?]),
            }
        }
        let described = |&number: &u64| (number, sets.sound.iter().find(|set| set.number == number).cloned());
        let (forgotten, kept) = (going.iter().map(described).collect(), present.difference(&going).copied().collect());
        let mut summary = Summary { forgotten, kept, series, ..Summary::default() };
        let (going, grace) = (Vec::from_iter(going), request.grace.as_secs().try_into().unwrap_or(i64::MAX));
        let mut note = |outcome: Result<(u64, u64)>| {
            match outcome {
                Err(damage) if damage.is_damage() => summary.damage = Some(damage),
                other => (summary.freed_bytes, summary.waiting_bytes) = other?,
            }
            Ok(())
        };
        if request.dry_run {
            note(self.plan_reclaim(&going, grace).map(|plan| (plan.freed_bytes, plan.waiting_bytes)))?;
        } else {
            let before = self.size()?;
            self.objects.transact(|| self.remove_sets(&going).and_then(|()| note(self.give_back(grace))))?;
            summary.freed_bytes = before.saturating_sub(self.size()?);
        }
        Ok(summary)
    }

    /// A rule must not drop a set for a newer one that cannot be restored. Returns the number of series.
    fn require_whole_successors(&self, sets: &[Set], expired: &BTreeSet<u64>) -> Result<u64> {
        let newest: BTreeMap<_, &Set> = sets.iter().map(|set| (set.origin.series(), set)).collect();
        let losing: BTreeSet<_> =
            sets.iter().filter(|set| expired.contains(&set.number)).map(|set| set.origin.series()).collect();
        for set in losing.iter().map(|series| newest[series]) {
            let (index, mut is_whole) = (self.index()?, true);
            let is_there = |piece: Piece| index.places(piece.id).any(|place| !index.pack_of(place).is_resized);
            self.visit(set, |_, entry| is_whole &= entry.file().is_none_or(|file| file.pieces().all(is_there)))?;
            if !is_whole {
                return Err(self
                    .objects
                    .damaged(format!("set {} has lost files, so no older set is forgotten for it", set.number)));
            }
        }
        Ok(newest.len() as u64)
    }

    /// Returns the bytes freed and the bytes waiting, as estimated.
    fn give_back(&self, grace: i64) -> Result<(u64, u64)> {
        let round = || {
            let plan = self.plan_reclaim(&[], grace)?;
            let bytes = (plan.freed_bytes, plan.waiting_bytes);
            self.reclaim(plan).map(|()| bytes)
        };
        match round() {
            Err(error) if error.is_disk_full() => {
                self.delete_unused(&self.plan_reclaim(&[], grace)?).and_then(|()| round())
            }
            Ok((_, 1..)) if grace == 0 => round(),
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
        self.objects
            .delete(spares().filter(|spare| !twinned.contains(spare)).chain(numbers.iter().copied().map(Name::Set)))
    }
}
