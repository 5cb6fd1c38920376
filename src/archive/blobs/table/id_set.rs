//! A set of ids that takes less than two bytes of memory for each, once it is large.

use std::collections::HashSet;
use std::io;

use super::paged::Paged;
use super::record::Record;
use super::scratch::Scratch;
use super::sorter::{FAN_IN, merge};
use crate::archive::objects::Sealer;
use crate::content::ContentId;

/// A Bloom filter in which all the bits of one id lie in one word. It spares about 49 of 50 reads for an absent id.
struct Bloom(Vec<u64>);

impl Bloom {
    fn for_ids(count: u64) -> Self {
        Self(vec![0; (count / 6 + 1) as usize])
    }

    fn bits(&self, id: &ContentId) -> (usize, u64) {
        let word = ((u128::from(id.prefix()) * self.0.len() as u128) >> 64) as usize;
        (word, id.0[8..13].iter().fold(0, |bits, byte| bits | 1 << (byte % 64)))
    }

    fn add(&mut self, id: &ContentId) {
        let (word, bits) = self.bits(id);
        self.0[word] |= bits;
    }

    fn may_have(&self, id: &ContentId) -> bool {
        let (word, bits) = self.bits(id);
        self.0[word] & bits == bits
    }
}

pub struct IdSet {
    sealer: Sealer,
    recent: HashSet<ContentId>,
    /// The longest first.
    runs: Vec<(Paged, Bloom)>,
}

impl IdSet {
    pub fn new(sealer: &Sealer) -> Self {
        Self { sealer: sealer.clone(), recent: HashSet::new(), runs: Vec::new() }
    }

    /// Says whether the id is new.
    pub fn insert(&mut self, id: ContentId) -> io::Result<bool> {
        let mut found = Vec::new();
        for (run, _) in self.runs.iter().filter(|(_, bloom)| bloom.may_have(&id)) {
            run.find(id, &mut found)?;
        }
        if !found.is_empty() || !self.recent.insert(id) {
            return Ok(false);
        }
        // A hash table has room to spare, so it holds half as many as a vector may.
        if 2 * self.recent.len() >= Record::most_in_memory() {
            self.spill()?;
        }
        Ok(true)
    }

    fn spill(&mut self) -> io::Result<()> {
        let mut records = Vec::from_iter(self.recent.drain().map(|id| Record { id, values: [0; 3] }));
        Record::sort(&mut records);
        let mut bloom = Bloom::for_ids(records.len() as u64);
        records.iter().for_each(|record| bloom.add(&record.id));
        self.runs.push((Paged::write(&mut Scratch::new()?, &self.sealer, records.into_iter())?, bloom));
        while let Some(last) = self.runs.last_chunk::<FAN_IN>().filter(|it| it[0].0.len() == it[FAN_IN - 1].0.len()) {
            let runs = last.each_ref().map(|(run, _)| run);
            let mut bloom = Bloom::for_ids(runs.iter().map(|run| run.len()).sum());
            let merged = merge(&runs, &mut Scratch::new()?, &self.sealer, |record| bloom.add(&record.id))??;
            self.runs.truncate(self.runs.len() - FAN_IN);
            self.runs.push((merged, bloom));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_new_only_once_wherever_it_is_kept() {
        let mut set = IdSet::new(&Sealer::new(None));
        let id = |number: u32| ContentId::of(&number.to_le_bytes());
        for number in 0..2005 {
            assert!(set.insert(id(number)).unwrap());
            if number % 50 == 49 {
                set.spill().unwrap();
            }
        }
        assert!(set.runs.len() < FAN_IN);
        assert!((0..2005).all(|number| !set.insert(id(number)).unwrap()));
    }
}
