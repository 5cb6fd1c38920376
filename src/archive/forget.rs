//! Forgetting sets. A set goes before anything that it uses, so a run that is cut off only leaves space to give back.

use std::collections::BTreeSet;
use std::time::Duration;

use super::name::Name;
use super::retention::{self, Period};
use super::{Archive, Choice, Set};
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
    pub freed_bytes: u64,
    /// What a later run will free, once the grace period is over.
    pub waiting_bytes: u64,
    /// What kept the space from being given back.
    pub damage: Option<Error>,
}

impl Archive<'_> {
    pub fn forget(&self, request: &Request) -> Result<Summary> {
        self.monitor().phase("planning", None);
        let (sets, highest) = (self.sets()?, self.highest_number()?);
        let present: BTreeSet<u64> = sets.sound.iter().map(|set| set.number).chain(sets.damaged).collect();
        let mut going =
            BTreeSet::from_iter(retention::expired(&sets.sound, &request.rules, &jiff::tz::TimeZone::system()));
        for choice in &request.sets {
            match *choice {
                // So that a run which was cut off can be repeated.
                Choice::Number(number @ 1..) if number <= highest && !present.contains(&number) => {
                    self.monitor().warn(&format!("set {number} is already forgotten"));
                }
                _ => going.extend([self.resolve(choice)?]),
            }
        }
        let described = |&number: &u64| (number, sets.sound.iter().find(|set| set.number == number).cloned());
        let (forgotten, kept) = (going.iter().map(described).collect(), present.difference(&going).copied().collect());
        let mut summary = Summary { forgotten, kept, ..Summary::default() };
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

    /// Deletes sets, and leaves a mark if the highest number would go with them.
    pub(super) fn remove_sets(&self, numbers: &[u64]) -> Result<()> {
        let Some(&last) = numbers.iter().max() else { return Ok(()) };
        if last >= self.highest_number()? {
            self.objects.put(Name::Forgotten(last), Vec::new(), self.config.settings.parity)?;
            let marks = self.objects.list("forgotten/")?.into_iter().map(|(name, _)| name);
            self.objects.delete(marks.filter(|&name| name < Name::Forgotten(last)))?;
        }
        self.objects.delete(numbers.iter().copied().map(Name::SpareSet))?;
        self.objects.delete(numbers.iter().copied().map(Name::Set))
    }
}
