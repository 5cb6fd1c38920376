//! Sorting more records than fit in memory: sorted runs go to the disk, and are merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::ops::RangeInclusive;

use super::paged::{Corrupt, Paged};
use super::record::Record;
use super::scratch::Scratch;
use crate::archive::objects::Sealer;
use crate::content::ContentId;

/// This many runs of one size are merged into one, which bounds the number of open files.
pub const FAN_IN: usize = 16;

/// Records in order of id, ready for look-ups.
pub enum Sorted {
    InMemory {
        records: Vec<Record>,
        /// Where each of some equal spans of ids starts, and the last one ends. Ids are spread evenly, so this saves
        /// most steps of a search, each of which would miss the CPU's cache.
        spans: Vec<u32>,
    },
    OnDisk(Paged),
}

impl Sorted {
    fn in_memory(mut records: Vec<Record>) -> Self {
        Record::sort(&mut records);
        records.shrink_to_fit();
        let (count, mut spans) = (records.len() / 8 + 1, Vec::new());
        for (at, record) in records.iter().enumerate() {
            spans.resize(span_of(record.id, count) + 1, at as u32);
        }
        spans.resize(count + 1, records.len() as u32);
        Self::InMemory { records, spans }
    }

    /// Adds the records with this id to `found`.
    pub fn find(&self, id: ContentId, found: &mut Vec<Record>) -> Result<(), Corrupt> {
        match self {
            Self::OnDisk(paged) => return paged.find(id, found),
            Self::InMemory { records, spans } => {
                let span = span_of(id, spans.len() - 1);
                let near = &records[spans[span] as usize..spans[span + 1] as usize];
                let start = near.partition_point(|record| record.id < id);
                found.extend(near[start..].iter().take_while(|record| record.id == id));
            }
        }
        Ok(())
    }

    /// Adds the first `most` records whose ids have one of these prefixes to `found`.
    pub fn find_first(
        &self,
        prefixes: RangeInclusive<u64>,
        most: usize,
        found: &mut Vec<Record>,
    ) -> Result<(), Corrupt> {
        match self {
            Self::OnDisk(paged) => return paged.find_first(prefixes, most, found),
            Self::InMemory { records, .. } => {
                let rest = &records[records.partition_point(|record| record.id.prefix() < *prefixes.start())..];
                found.extend(rest.iter().take_while(|record| prefixes.contains(&record.id.prefix())).take(most));
            }
        }
        Ok(())
    }

    pub fn for_each(&self, mut visit: impl FnMut(&Record)) -> Result<(), Corrupt> {
        match self {
            Self::InMemory { records, .. } => records.iter().for_each(visit),
            Self::OnDisk(paged) => {
                for stretch in paged.stretches() {
                    stretch?.iter().for_each(&mut visit);
                }
            }
        }
        Ok(())
    }
}

fn span_of(id: ContentId, spans: usize) -> usize {
    ((u128::from(id.prefix()) * spans as u128) >> 64) as usize
}

pub struct Sorter {
    sealer: Sealer,
    records: Vec<Record>,
    /// The longest first.
    runs: Vec<Paged>,
}

impl Sorter {
    pub fn new(sealer: &Sealer) -> Self {
        Self { sealer: sealer.clone(), records: Vec::new(), runs: Vec::new() }
    }

    pub fn len(&self) -> u64 {
        self.records.len() as u64 + self.runs.iter().map(Paged::len).sum::<u64>()
    }

    pub fn is_on_disk(&self) -> bool {
        !self.runs.is_empty()
    }

    pub fn push(&mut self, record: Record) -> io::Result<()> {
        if self.records.len() >= Record::most_in_memory() {
            self.spill()?;
        }
        self.records.push(record);
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        Record::sort(&mut self.records);
        self.runs.push(Paged::write(&mut Scratch::new()?, &self.sealer, self.records.drain(..))?);
        while let Some(last) = self.runs.last_chunk::<FAN_IN>().filter(|runs| runs[0].len() == runs[FAN_IN - 1].len()) {
            let merged = merge(&Vec::from_iter(last), &mut Scratch::new()?, &self.sealer, |_| {})??;
            self.runs.truncate(self.runs.len() - FAN_IN);
            self.runs.push(merged);
        }
        Ok(())
    }

    pub fn finish(self) -> io::Result<Sorted> {
        if self.is_on_disk() {
            Ok(Sorted::OnDisk(self.finish_into(&mut Scratch::new()?, None)??))
        } else {
            Ok(Sorted::in_memory(self.records))
        }
    }

    /// Writes all records to `out`, together with those of an `earlier` table.
    pub fn finish_into(mut self, out: &mut Scratch, earlier: Option<&Paged>) -> io::Result<Result<Paged, Corrupt>> {
        self.spill()?;
        self.records = Vec::new();
        merge(&Vec::from_iter(self.runs.iter().chain(earlier)), out, &self.sealer, |_| {})
    }
}

/// Writes the records of all `runs` to `out` in order, and shows each to `look`. The outer error is that of writing.
pub fn merge(
    runs: &[&Paged],
    out: &mut Scratch,
    sealer: &Sealer,
    look: impl FnMut(&Record),
) -> io::Result<Result<Paged, Corrupt>> {
    let mut readers: Vec<_> = runs.iter().map(|run| run.stretches().map_while(Result::ok).flatten()).collect();
    let head = |record: Record, reader: usize| Reverse((record.id.prefix(), record, reader));
    let mut heads: BinaryHeap<_> =
        readers.iter_mut().enumerate().filter_map(|(at, reader)| Some(head(reader.next()?, at))).collect();
    let in_order = std::iter::from_fn(|| {
        let mut least = heads.peek_mut()?;
        let Reverse((_, record, reader)) = *least;
        match readers[reader].next() {
            Some(next) => *least = head(next, reader),
            None => drop(std::collections::binary_heap::PeekMut::pop(least)),
        }
        Some(record)
    });
    let merged = Paged::write(out, sealer, in_order.inspect(look))?;
    // A reader ends early at a corrupt page.
    Ok(if merged.len() == runs.iter().map(|run| run.len()).sum::<u64>() { Ok(merged) } else { Err(Corrupt) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_record_is_found_however_its_id_falls() {
        let id = |byte: u8, last: u8| ContentId(std::array::from_fn(|at| if at == 31 { last } else { byte }));
        // Crowded at both ends, with empty spans between, and with equal prefixes and equal ids across pages.
        let ids = [255, 0, 200, 1].into_iter().flat_map(|byte| (0..21).map(move |last| id(byte, 2 * last)));
        let records = Vec::from_iter(ids.flat_map(|id| [0, 1, 2].map(|copy| Record::wide(id, 1 << 40, copy))));
        let mut on_disk = Sorter::new(&Sealer::new(None));
        for some in records.chunks(5) {
            some.iter().for_each(|&record| on_disk.push(record).unwrap());
            on_disk.spill().unwrap();
        }
        assert!(on_disk.runs.len() < FAN_IN);
        for table in [Sorted::in_memory(records.clone()), on_disk.finish().unwrap()] {
            let find = |id| {
                let mut found = Vec::new();
                table.find(id, &mut found).map(|()| found).unwrap()
            };
            records.chunks(3).for_each(|copies| assert_eq!(find(copies[0].id), copies));
            assert_eq!([id(0, 1), id(100, 0), id(255, 255)].map(|id| find(id).len()), [0; 3]);
            for (bytes, most, expected) in [(1..=199, 99, &records[189..]), (200..=255, 40, &records[126..166])] {
                let mut found = Vec::new();
                table
                    .find_first(id(*bytes.start(), 0).prefix()..=id(*bytes.end(), 0).prefix(), most, &mut found)
                    .unwrap();
                assert_eq!(found, expected);
            }
        }
    }
}
