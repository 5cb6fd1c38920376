//! The numbers of forgotten sets. They are never used again, and any other gap among the numbers is a lost set.

use std::collections::BTreeSet;

use super::Archive;
use super::format::ForgottenRecord;
use super::name::{Name, ObjectId};
use crate::error::Result;

/// At most this many lost sets are named, the newest.
const MOST_GAPS: usize = 10_000;

#[derive(Debug, Default)]
pub(super) struct Forgotten {
    /// The first and last number of each run, in order and apart.
    runs: Vec<(u64, u64)>,
    objects: Vec<Name>,
    /// Whether one of those cannot be read, so that any gap may be a forgotten set.
    is_broken: bool,
}

impl Forgotten {
    fn add(&mut self, runs: impl IntoIterator<Item = (u64, u64)>) {
        self.runs.extend(runs.into_iter().filter(|&(first, last)| first <= last && last < i64::MAX as u64));
        self.runs.sort_unstable();
        self.runs.dedup_by(|next, run| {
            let is_joined = next.0 <= run.1 + 1;
            if is_joined {
                run.1 = run.1.max(next.1);
            }
            is_joined
        });
    }

    pub fn contains(&self, number: u64) -> bool {
        self.runs.get(self.runs.partition_point(|run| run.1 < number)).is_some_and(|run| run.0 <= number)
    }

    /// The highest number that a set has or had.
    pub fn highest(&self, present: &BTreeSet<u64>) -> u64 {
        self.runs.last().map(|run| run.1).max(present.last().copied()).unwrap_or(0)
    }

    /// The runs of numbers up to the highest that are neither `present` nor forgotten, the highest first.
    fn gap_runs(&self, present: &BTreeSet<u64>) -> Vec<(u64, u64)> {
        let mut known = Self { runs: self.runs.clone(), ..Self::default() };
        known.add(present.iter().map(|&number| (number, number)).chain([(0, 0)]));
        known.runs.windows(2).rev().map(|pair| (pair[0].1 + 1, pair[1].0 - 1)).collect()
    }

    /// The numbers of the sets that are gone and were not forgotten.
    pub fn gaps(&self, present: &BTreeSet<u64>) -> Vec<u64> {
        let runs = if self.is_broken { Vec::new() } else { self.gap_runs(present) };
        runs.into_iter().flat_map(|(first, last)| (first..=last).rev()).take(MOST_GAPS).collect()
    }
}

impl Archive<'_> {
    /// A set is recorded here before it is deleted, so this must be read after the sets are listed.
    pub(super) fn forgotten(&self) -> Result<Forgotten> {
        let mut forgotten = Forgotten::default();
        let mut seen = BTreeSet::new();
        // An object that vanishes has been merged into a newer one.
        loop {
            let mut has_vanished = false;
            for (name, _) in self.objects.list("forgotten/")?.into_iter().filter(|&(name, _)| seen.insert(name)) {
                match self.objects.get(name)?.map(|(body, _)| self.open_record::<ForgottenRecord>(name, body)) {
                    Some(record) => {
                        forgotten.is_broken |= record.is_none();
                        forgotten.add(record.unwrap_or_default());
                        forgotten.objects.push(name);
                    }
                    None => has_vanished = true,
                }
            }
            if !has_vanished {
                return Ok(forgotten);
            }
        }
    }

    /// Adds to the numbers, in one object that takes the place of the earlier ones.
    pub(super) fn record_forgotten(&self, numbers: &[u64]) -> Result<()> {
        let (present, mut forgotten) = (self.set_numbers()?, self.forgotten()?);
        let assumed = if forgotten.is_broken { forgotten.gap_runs(&present) } else { Vec::new() };
        forgotten.add(numbers.iter().map(|&number| (number, number)).chain(assumed));
        let name = Name::Forgotten(ObjectId::random());
        let put = |parity| self.objects.put(name, self.seal_record(name, &forgotten.runs)?, parity);
        match put(self.config.settings.parity) {
            // Nothing can be freed before this is written, and without parity it takes one block.
            Err(error) if error.is_disk_full() => put(0),
            other => other,
        }?;
        self.objects.delete(forgotten.objects)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_a_number_that_is_neither_present_nor_forgotten() {
        let mut forgotten = Forgotten::default();
        forgotten.add([(9, 9), (2, 2), (3, 4), (3, 3)]);
        assert_eq!(forgotten.runs, [(2, 4), (9, 9)]);
        assert_eq!(forgotten.gaps(&BTreeSet::from([4, 6])), [8, 7, 5, 1]);
        assert_eq!(forgotten.gaps(&BTreeSet::from([1 << 60])).len(), MOST_GAPS);
        assert_eq!([1, 2, 4, 5].map(|number| forgotten.contains(number)), [false, true, true, false]);
    }
}
