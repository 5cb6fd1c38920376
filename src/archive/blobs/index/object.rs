//! Index objects. In format 2 each begins with the ids of its packs in the clear, so that a missing pack is noticed
//! without the key. One that retires packs never does, so that a server without the key can refuse it.

use crate::archive::blobs::pack::PACK_BLOBS;
use crate::archive::blobs::pack_table::PackTable;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::format::{self, Extended, INDEX_MAGIC, IndexRecord, TableExtras};
use crate::archive::objects::Objects;
use crate::error::Result;

/// An index object is closed once its [`weight`] reaches this.
pub const FULL: usize = PACK_BLOBS;

/// How much of an index object a table fills.
pub fn weight(table: &PackTable) -> usize {
    table.weight() + table.record.blocks.len() + 1
}

pub struct IndexBody {
    /// Each with the length of its pack's object.
    pub tables: Vec<(PackTable, u64)>,
    /// The packs that it names in the clear; `None` in format 1.
    pub roll: Option<Vec<ObjectId>>,
}

/// The packs that a body names in the clear, and the length of that part. `None` in format 1.
pub fn roll(body: &[u8]) -> Option<(Vec<ObjectId>, usize)> {
    let (ids, rest) = format::split_first::<Vec<[u8; 16]>>(body.strip_prefix(INDEX_MAGIC)?)?;
    Some((ids.into_iter().map(ObjectId).collect(), body.len() - rest.len()))
}

pub fn open(objects: &Objects, name: Name, mut body: Vec<u8>) -> Option<IndexBody> {
    let (roll, clear) = roll(&body).unzip();
    if roll.is_none() && body.starts_with(INDEX_MAGIC) {
        return None;
    }
    let sealed = body.split_off(clear.unwrap_or(0));
    let Extended::<_, Vec<TableExtras>>(IndexRecord { packs }, extras) = objects.open_record(name, &body, sealed)?;
    let extras = extras.into_iter().chain(std::iter::repeat_with(TableExtras::default));
    let join = |((record, length), extras)| (PackTable { record, extras }, length);
    let tables = Vec::from_iter(packs.into_iter().zip(extras).map(join));
    let is_allowed = |table: &PackTable| table.is_plausible() && !(table.retires() && roll.is_some());
    tables.iter().all(|(table, _)| is_allowed(table)).then_some(IndexBody { tables, roll })
}

/// Writes an object with these tables, which in format 2 names the packs of `roll` in the clear.
pub fn put(objects: &Objects, roll: &[ObjectId], tables: Vec<(PackTable, u64)>, parity: u8) -> Result<()> {
    let (name, mut body) = (Name::Index(ObjectId::random()), Vec::new());
    if objects.version >= 2 && !tables.iter().any(|(table, _)| table.retires()) {
        body.extend(INDEX_MAGIC);
        format::encode(&Vec::from_iter(roll.iter().map(|id| id.0)), &mut body);
    }
    let split = |(PackTable { record, extras }, length)| ((record, length), extras);
    let (packs, mut extras): (_, Vec<TableExtras>) = tables.into_iter().map(split).unzip();
    if extras.iter().all(|extras| *extras == TableExtras::default()) {
        extras.clear();
    }
    body.extend(objects.seal_record(name, &body, &Extended(&IndexRecord { packs }, &extras))?);
    objects.barrier()?;
    objects.put(name, body, parity).map(drop)
}

/// Gathers pack tables into index objects of a bounded size.
pub struct IndexWriter<'a> {
    objects: &'a Objects<'a>,
    parity: u8,
    tables: Vec<(PackTable, u64)>,
    weight: usize,
}

impl<'a> IndexWriter<'a> {
    pub fn new(objects: &'a Objects<'a>, parity: u8) -> Self {
        Self { objects, parity, tables: Vec::new(), weight: 0 }
    }

    pub fn add(&mut self, table: PackTable, length: u64) -> Result<()> {
        self.weight += weight(&table);
        self.tables.push((table, length));
        if self.weight >= FULL { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.tables.is_empty() {
            return Ok(());
        }
        self.weight = 0;
        let (retiring, in_use): (Vec<_>, Vec<_>) = self.tables.drain(..).partition(|(table, _)| table.retires());
        let roll = Vec::from_iter(in_use.iter().map(|(table, _)| table.id()));
        let mut filled = [in_use, retiring].into_iter().filter(|tables| !tables.is_empty());
        filled.try_for_each(|tables| put(self.objects, &roll, tables, self.parity))
    }
}
