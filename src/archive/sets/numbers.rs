//! The numbers of sets. Those of forgotten sets are never used again, and any other gap among them is a lost set,
//! unless a claim shows that its writer never came to use it.
//! A receipt shows that a number was used, so that the loss of the newest set leaves a gap too.

use std::collections::{BTreeMap, BTreeSet};

use crate::archive::format::ForgottenRecord;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::{Object, Objects, claims};
use crate::error::Result;

/// At most this many lost sets are named, the newest.
const MOST_GAPS: usize = 10_000;

#[derive(Debug, Default)]
pub struct Forgotten {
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

    /// A set is recorded before it is deleted, so this must be read after the sets are listed.
    pub fn read(objects: &Objects) -> Result<Self> {
        let (mut forgotten, mut seen) = (Self::default(), BTreeSet::new());
        // An object that vanishes has been merged into a newer one.
        loop {
            let mut has_vanished = false;
            for object in objects.list("forgotten/")?.iter().filter(|object| seen.insert(object.name)) {
                let Some((body, _)) = objects.fetch(object)? else {
                    has_vanished = true;
                    continue;
                };
                let record = objects.open_record::<ForgottenRecord>(object.name, b"", body);
                forgotten.is_broken |= record.is_none();
                forgotten.add(record.unwrap_or_default());
                forgotten.objects.push(object.name);
            }
            if !has_vanished {
                return Ok(forgotten);
            }
        }
    }

    /// The runs of numbers up to `newest` or the highest known that are neither `present` nor forgotten, highest first.
    fn gap_runs(&self, present: &BTreeSet<u64>, newest: u64) -> Vec<(u64, u64)> {
        let mut known = Self { runs: self.runs.clone(), ..Self::default() };
        known.add(present.iter().map(|&number| (number, number)).chain([(0, 0)]));
        let mut gaps = Vec::from_iter(known.runs.windows(2).map(|pair| (pair[0].1 + 1, pair[1].0 - 1)));
        if let Some(&(_, highest)) = known.runs.last().filter(|run| run.1 < newest) {
            gaps.push((highest + 1, newest));
        }
        gaps.reverse();
        gaps
    }

    /// The numbers of the sets that are gone and were not forgotten.
    fn gaps(&self, present: &BTreeSet<u64>, newest: u64) -> Vec<u64> {
        let runs = if self.is_broken { Vec::new() } else { self.gap_runs(present, newest) };
        runs.into_iter().flat_map(|(first, last)| (first..=last).rev()).take(MOST_GAPS).collect()
    }
}

/// What listing an archive shows of its sets, without reading any.
pub struct Numbers {
    /// The sets, the spares and the receipts.
    objects: BTreeMap<Name, Object>,
    /// The sets of which either copy is there.
    pub present: BTreeSet<u64>,
    pub forgotten: Forgotten,
    /// The numbers that have a claim. They are listed only if there is a gap.
    claimed: BTreeSet<u64>,
}

impl Numbers {
    pub fn read(objects: &Objects) -> Result<Self> {
        let mut numbers = Self::list(objects, &["receipts/", "sets/", "spares/"])?;
        // The listings are made side by side, so a new set's receipt may be seen without it.
        let newest = numbers.newest_receipt();
        if numbers.present.last() < Some(&newest) && newest > 0 && objects.abilities.is_remote {
            let later = Self::list(objects, &["sets/"])?;
            numbers.objects.extend(later.objects);
            numbers.present.extend(later.present);
        }
        numbers.forgotten = Forgotten::read(objects)?;
        if objects.version >= 2 && !numbers.forgotten.gap_runs(&numbers.present, newest).is_empty() {
            numbers.claimed = claims::numbers(objects)?;
        }
        Ok(numbers)
    }

    fn list(objects: &Objects, prefixes: &[&str]) -> Result<Self> {
        let listed = objects.together(prefixes, |prefix| objects.list(prefix))?.into_iter().flatten();
        let objects: BTreeMap<Name, Object> = listed.map(|object| (object.name, object)).collect();
        let present = objects.keys().filter_map(|name| name.set_number()).collect();
        Ok(Self { objects, present, forgotten: Forgotten::default(), claimed: BTreeSet::new() })
    }

    pub fn has(&self, name: Name) -> bool {
        self.objects.contains_key(&name)
    }

    pub fn object(&self, name: Name) -> Object {
        self.objects.get(&name).cloned().unwrap_or(Object::unlisted(name))
    }

    fn receipts(&self) -> impl DoubleEndedIterator<Item = u64> + '_ {
        self.objects.keys().filter_map(|name| if let Name::Receipt(number) = *name { Some(number) } else { None })
    }

    /// 0 if there is none. The others are not needed.
    pub fn newest_receipt(&self) -> u64 {
        self.receipts().next_back().unwrap_or(0)
    }

    /// The highest number that a set has or had; 0 if none was ever made.
    pub fn highest(&self) -> u64 {
        let of_sets = self.forgotten.runs.last().map(|run| run.1).max(self.present.last().copied());
        of_sets.unwrap_or(0).max(self.newest_receipt())
    }

    /// The numbers of the sets that are there, and of those that are gone without having been forgotten.
    pub fn known(&self) -> BTreeSet<u64> {
        let mut known = self.present.clone();
        let gaps = self.forgotten.gaps(&self.present, self.newest_receipt());
        known.extend(gaps.into_iter().filter(|number| !self.claimed.contains(number)));
        // A receipt is deleted before its set, so it shows a loss even where the forgotten numbers cannot be read.
        known.extend(self.receipts().filter(|&number| !self.forgotten.contains(number)).take(MOST_GAPS));
        known
    }

    /// The objects that go when these sets do. A receipt goes with its set, or once there is a newer one.
    pub fn objects_of(&self, sets: &BTreeSet<u64>) -> Vec<Object> {
        let newest = self.newest_receipt();
        let goes = |object: &&Object| match object.name {
            Name::Receipt(number) => !sets.is_empty() && (number < newest || sets.contains(&number)),
            name => name.set_number().is_some_and(|number| sets.contains(&number)),
        };
        self.objects.values().filter(goes).cloned().collect()
    }

    /// Adds to the forgotten numbers, in one object that takes the place of the earlier ones.
    pub fn record_forgotten(self, objects: &Objects, numbers: &[u64], parity: u8) -> Result<()> {
        let newest = self.newest_receipt();
        let mut forgotten = self.forgotten;
        let assumed = if forgotten.is_broken { forgotten.gap_runs(&self.present, newest) } else { Vec::new() };
        forgotten.add(numbers.iter().map(|&number| (number, number)).chain(assumed));
        let name = Name::Forgotten(ObjectId::random());
        let put = |parity| objects.put(name, objects.seal_record(name, b"", &forgotten.runs)?, parity);
        match put(parity) {
            // Nothing can be freed before this is written, and without parity it takes one block.
            Err(error) if error.is_disk_full() => put(0),
            other => other,
        }?;
        objects.delete(forgotten.objects)
    }
}

/// Writes the receipt for a set that is durable, where one is needed. Only its name means anything.
pub fn put_receipt(objects: &Objects, number: u64, parity: u8) -> Result<()> {
    if objects.version >= 2 && !objects.abilities.knows_newest_set {
        objects.put(Name::Receipt(number), Vec::new(), parity)?;
    }
    Ok(())
}

/// Deletes the claims that decide nothing any more: a spare is written only once its writer is sure of the number.
pub fn clear_claims(objects: &Objects) -> Result<()> {
    let listed = if objects.version >= 2 { objects.list("claims/")? } else { Vec::new() };
    if listed.is_empty() {
        return Ok(());
    }
    let numbers = Numbers::read(objects)?;
    let is_settled = |number| match number {
        claims::OF_CONFIG => numbers.has(Name::SpareConfig),
        _ => numbers.has(Name::SpareSet(number)) || numbers.forgotten.contains(number),
    };
    objects.delete(listed.iter().map(|object| object.name).filter(|name| name.claimed_number().is_some_and(is_settled)))
}

/// Forgets sets. The spares go first, which on a full disk makes room for the record.
pub fn remove(objects: &Objects, sets: &[u64], parity: u8) -> Result<()> {
    if sets.is_empty() {
        return Ok(());
    }
    let numbers = Numbers::read(objects)?;
    let going = numbers.objects_of(&sets.iter().copied().collect());
    let spares = || sets.iter().copied().map(Name::SpareSet);
    objects.delete(spares().filter(|spare| spare.twin().is_some_and(|twin| numbers.has(twin))))?;
    numbers.record_forgotten(objects, sets, parity)?;
    // All spares again: a slow backup that takes no lock may have written one since.
    let receipts = going.iter().map(|object| object.name).filter(|name| matches!(name, Name::Receipt(_)));
    objects.delete(spares().chain(receipts))?;
    objects.delete(sets.iter().copied().map(Name::Set))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_a_number_that_is_neither_present_nor_forgotten() {
        let mut forgotten = Forgotten::default();
        forgotten.add([(9, 9), (2, 2), (3, 4), (3, 3)]);
        assert_eq!(forgotten.runs, [(2, 4), (9, 9)]);
        assert_eq!(forgotten.gaps(&BTreeSet::from([4, 6]), 6), [8, 7, 5, 1]);
        assert_eq!(forgotten.gaps(&BTreeSet::from([4, 6]), 11), [11, 10, 8, 7, 5, 1]);
        assert_eq!(forgotten.gaps(&BTreeSet::from([1 << 60]), 0).len(), MOST_GAPS);
        assert_eq!([1, 2, 4, 5].map(|number| forgotten.contains(number)), [false, true, true, false]);
    }
}
