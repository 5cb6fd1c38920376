//! Where each blob is. Index objects are only a cache of the packs' own tables: a pack that none of them covers has
//! its table read, and a pack that the home does not list has no blobs.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Mutex;

use super::Archive;
use super::format::{BlockRecord, Condemnation, IndexRecord, PackTable};
use super::name::{Name, ObjectId};
use super::pack::{PACK_BLOBS, PREAMBLE};
use crate::content::{ContentId, Piece};
use crate::error::Result;
use crate::parallel::{self, lock};
use crate::tree::FileData;

#[derive(Debug)]
pub struct Pack {
    pub id: ObjectId,
    pub time: i64,
    pub level: u8,
    /// Of its object.
    pub length: u64,
    pub is_indexed: bool,
    /// Whether the object is longer or shorter than it was.
    pub is_resized: bool,
    /// Whether it is going to be deleted from a shared home.
    pub is_condemned: bool,
    pub blocks: Range<u32>,
}

#[derive(Debug)]
pub struct Block {
    /// Its place in [`Index::packs`].
    pub pack: u32,
    pub within: Range<u32>,
    pub decoded: u32,
    pub list: bool,
}

/// A blob's bytes in a decoded block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place {
    /// Its place in [`Index::blocks`].
    pub block: u32,
    pub offset: u32,
    pub length: u32,
}

impl Place {
    pub fn bytes(self, block: &[u8]) -> Option<&[u8]> {
        block.get(self.offset as usize..)?.get(..self.length as usize)
    }
}

#[derive(Debug, Default)]
pub struct Index {
    pub(super) packs: Vec<Pack>,
    pub(super) blocks: Vec<Block>,
    /// In order of id. A blob may have several places.
    pub(super) blobs: Vec<(ContentId, Place)>,
    /// Where in `blobs` each of some equal spans of ids starts, and the last one ends. Ids are spread evenly, so this
    /// saves most steps of a search, each of which misses the CPU's cache in a large index.
    spans: Vec<usize>,
    /// The index objects, and whether each could be read.
    pub(super) objects: Vec<(Name, bool)>,
    /// Packs that an index object names and the home lacks.
    pub(super) missing: Vec<ObjectId>,
    pub(super) condemned: HashSet<ObjectId>,
    /// Packs of which no table can be read.
    pub(super) unreadable: Vec<ObjectId>,
    /// Damaged packs whose sound blobs have been copied out, with their lengths. They stay while anything is lost.
    pub(super) retired: BTreeMap<ObjectId, u64>,
}

impl Index {
    pub(super) fn read(archive: &Archive) -> Result<Self> {
        let objects = &archive.objects;
        let threads = objects.home.parallelism();
        // In this order, what is deleted meanwhile is seen either as condemned or as gone.
        let condemned = archive.condemned()?;
        let names = objects.list("index/")?;
        let listed = archive.packs()?;
        let shared = Mutex::new((Self::default(), listed.clone()));
        let add = |table: PackTable, length: u64, is_indexed| {
            let (index, unseen) = &mut *lock(&shared);
            let id = ObjectId(table.id);
            match listed.get(&id) {
                None if table.blocks.is_empty() => {}
                None => index.missing.push(id),
                Some(&actual) if table.blocks.is_empty() => {
                    index.retired.insert(id, actual);
                    unseen.remove(&id);
                }
                Some(&actual) if unseen.remove(&id).is_some() => {
                    let (is_resized, is_condemned) = (actual != length, condemned.contains(&id));
                    index.add(
                        Pack {
                            id,
                            time: table.time,
                            level: table.level,
                            length: actual,
                            is_indexed,
                            is_resized,
                            is_condemned,
                            blocks: 0..0,
                        },
                        table,
                    );
                }
                Some(_) => {}
            }
        };
        parallel::for_each_on(threads, names, |(): &mut (), (name, _)| {
            let Some((body, _)) = objects.get_or_do_without(name, &mut None)? else { return Ok(()) };
            let record = archive.open_record::<IndexRecord>(name, body);
            let record = record.filter(|record| record.packs.iter().all(|(table, _)| table.is_plausible()));
            lock(&shared).0.objects.push((name, record.is_some()));
            record.into_iter().flat_map(|record| record.packs).for_each(|(table, length)| add(table, length, true));
            Ok(())
        })?;
        let unindexed = lock(&shared).1.clone();
        parallel::for_each_on(threads, unindexed, |(): &mut (), (id, length)| {
            match archive.read_table(id)? {
                Some(table) => add(table, length, false),
                None => lock(&shared).0.unreadable.push(id),
            }
            Ok(())
        })?;
        let Self { packs, blocks, mut blobs, objects, mut missing, unreadable, retired, .. } =
            parallel::unshare(shared).0;
        let pack = |place: &Place| &packs[blocks[place.block as usize].pack as usize];
        if !retired.is_empty() {
            blobs.retain(|(_, place)| !retired.contains_key(&pack(place).id));
        }
        blobs.sort_unstable_by_key(|(id, _)| id.prefix());
        for alike in blobs.chunk_by_mut(|a, b| a.0.prefix() == b.0.prefix()) {
            alike.sort_unstable_by_key(|(id, place)| (*id, pack(place).rank()));
        }
        blobs.shrink_to_fit();
        missing.sort();
        missing.dedup();
        let spans = spans(&blobs);
        Ok(Self { packs, blocks, blobs, spans, objects, missing, condemned, unreadable, retired })
    }

    fn add(&mut self, mut pack: Pack, table: PackTable) {
        let (first, mut start) = (self.blocks.len() as u32, PREAMBLE);
        for BlockRecord { stored, list, blobs } in table.blocks {
            let (block, mut decoded) = (self.blocks.len() as u32, 0);
            for (id, length) in blobs {
                self.blobs.push((ContentId(id), Place { block, offset: decoded, length }));
                decoded += length;
            }
            self.blocks.push(Block { pack: self.packs.len() as u32, within: start..start + stored, decoded, list });
            start += stored;
        }
        pack.blocks = first..self.blocks.len() as u32;
        self.packs.push(pack);
    }

    /// The places of a blob, the most dependable first.
    pub(super) fn places(&self, id: ContentId) -> impl Iterator<Item = Place> + '_ {
        self.blobs[self.position(id).unwrap_or(self.blobs.len())..]
            .iter()
            .take_while(move |(other, _)| *other == id)
            .map(|&(_, place)| place)
    }

    /// Where in [`blobs`](Self::blobs) the first place of a blob is.
    pub(super) fn position(&self, id: ContentId) -> Option<usize> {
        let &[start, end] = self.spans[span_of(id, self.spans.len().saturating_sub(1))..].first_chunk()?;
        let at = start + self.blobs[start..end].partition_point(|(other, _)| *other < id);
        self.blobs.get(at).is_some_and(|(other, _)| *other == id).then_some(at)
    }

    pub(super) fn pack_of(&self, place: Place) -> &Pack {
        &self.packs[self.blocks[place.block as usize].pack as usize]
    }

    /// The packs that are in use.
    pub(super) fn live_packs(&self) -> impl Iterator<Item = &Pack> {
        self.packs.iter().filter(|pack| !self.retired.contains_key(&pack.id))
    }

    /// Whether a new set can rely on this blob.
    pub fn has(&self, id: ContentId) -> bool {
        self.places(id).next().is_some_and(|place| self.pack_of(place).is_dependable())
    }

    pub fn has_all(&self, file: &FileData) -> bool {
        file.pieces().all(|piece| self.has(piece.id))
    }

    /// Reading pieces in the order of this key decodes each block once.
    pub fn order(&self, piece: &Piece) -> Option<(u32, u32)> {
        self.places(piece.id).next().map(|place| (place.block, place.offset))
    }

    /// Every blob, in order of place.
    pub(super) fn by_place(&self) -> Vec<&(ContentId, Place)> {
        let mut blobs: Vec<_> = self.blobs.iter().collect();
        blobs.sort_unstable_by_key(|(_, place)| *place);
        blobs
    }

    /// The blobs of one block, out of [`by_place`](Self::by_place).
    pub(super) fn in_block<'a>(by_place: &'a [&'a (ContentId, Place)], block: u32) -> &'a [&'a (ContentId, Place)] {
        let start = |block| by_place.partition_point(|(_, place)| place.block < block);
        &by_place[start(block)..start(block + 1)]
    }

    /// A pack's table, as the index has it.
    pub(super) fn table(&self, pack: &Pack, by_place: &[&(ContentId, Place)]) -> PackTable {
        let record = |number: u32| {
            let block = &self.blocks[number as usize];
            let blobs = Self::in_block(by_place, number).iter().map(|(id, place)| (id.0, place.length)).collect();
            BlockRecord { stored: block.within.len() as u32, list: block.list, blobs }
        };
        PackTable {
            id: pack.id.0,
            time: pack.time,
            level: pack.level,
            blocks: pack.blocks.clone().map(record).collect(),
        }
    }
}

fn span_of(id: ContentId, spans: usize) -> usize {
    ((u128::from(id.prefix()) * spans as u128) >> 64) as usize
}

fn spans(blobs: &[(ContentId, Place)]) -> Vec<usize> {
    let (count, mut starts) = (blobs.len() / 8 + 1, Vec::new());
    for (at, &(id, _)) in blobs.iter().enumerate() {
        starts.resize(span_of(id, count) + 1, at);
    }
    starts.resize(count + 1, blobs.len());
    starts
}

impl Pack {
    pub fn is_dependable(&self) -> bool {
        !self.is_condemned && !self.is_resized
    }

    /// Of two copies of a blob the newer is preferred: it may have been stored because the older is damaged.
    fn rank(&self) -> impl Ord + use<> {
        (!self.is_dependable(), std::cmp::Reverse(self.time), self.id)
    }
}

/// Gathers pack tables into index objects of a bounded size.
pub(super) struct IndexWriter<'a> {
    archive: &'a Archive<'a>,
    parity: u8,
    packs: Vec<(PackTable, u64)>,
    blobs: usize,
}

impl<'a> IndexWriter<'a> {
    pub fn new(archive: &'a Archive<'a>, parity: u8) -> Self {
        Self { archive, parity, packs: Vec::new(), blobs: 0 }
    }

    pub fn add(&mut self, table: PackTable, length: u64) -> Result<()> {
        self.blobs += table.blobs() + table.blocks.len() + 1;
        self.packs.push((table, length));
        if self.blobs >= PACK_BLOBS { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        if !self.packs.is_empty() {
            let name = Name::Index(ObjectId::random());
            let body = self.archive.seal_record(name, &IndexRecord { packs: std::mem::take(&mut self.packs) })?;
            self.blobs = 0;
            self.archive.objects.barrier()?;
            self.archive.objects.put(name, body, self.parity)?;
        }
        Ok(())
    }
}

impl Archive<'_> {
    /// The packs that the home has now, with their lengths.
    pub(super) fn packs(&self) -> Result<BTreeMap<ObjectId, u64>> {
        let id = |(name, length)| if let Name::Pack(id) = name { Some((id, length)) } else { None };
        Ok(self.objects.list("packs/")?.into_iter().filter_map(id).collect())
    }

    pub(super) fn condemned(&self) -> Result<HashSet<ObjectId>> {
        Ok(self.condemnations()?.into_iter().flat_map(|(_, it)| it.packs).map(ObjectId).collect())
    }

    /// One that cannot be read is ignored by all alike, and so deletes nothing.
    pub(super) fn condemnations(&self) -> Result<Vec<(Name, Condemnation)>> {
        let mut found = Vec::new();
        for (name, _) in self.objects.list("condemned/")? {
            found.extend(self.objects.get(name)?.and_then(|(body, _)| Some((name, self.open_record(name, body)?))));
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_blob_is_found_however_its_id_falls() {
        let id = |byte: u8, last: u8| ContentId(std::array::from_fn(|at| if at == 31 { last } else { byte }));
        // Crowded at both ends, with empty spans between.
        let ids = [0, 1, 200, 255].into_iter().flat_map(|byte| (0..20).map(move |last| id(byte, 2 * last)));
        let blobs = Vec::from_iter(ids.map(|id| (id, Place { block: 0, offset: 0, length: 0 })));
        let index = Index { spans: spans(&blobs), blobs, ..Index::default() };
        for (at, &(id, _)) in index.blobs.iter().enumerate() {
            assert_eq!(index.position(id), Some(at));
        }
        assert_eq!([id(0, 1), id(100, 0), id(255, 255)].map(|id| index.position(id)), [None; 3]);
        assert_eq!(Index::default().position(id(0, 0)), None);
    }
}
