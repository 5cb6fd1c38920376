//! Questions to the index: where a blob is, and which blobs a pack has.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError};

use super::inventory::{Inventory, Pack, Place};
use super::load::Loaded;
use super::{object, saved};
use crate::archive::blobs::pack;
use crate::archive::blobs::table::{Corrupt, Record, Sorted, Sorter};
use crate::archive::format::PackTable;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Objects;
use crate::content::ContentId;
use crate::error::{Context, Result};
use crate::spill::spool_directory;
use crate::tree::FileData;

#[derive(Clone)]
pub struct Index<'a> {
    objects: &'a Objects<'a>,
    loaded: Arc<Loaded>,
}

impl<'a> Index<'a> {
    pub fn new(objects: &'a Objects<'a>, loaded: Arc<Loaded>) -> Self {
        Self { objects, loaded }
    }

    pub fn inventory(&self) -> &Inventory {
        &self.loaded.inventory
    }

    /// Whether both were read at the same moment.
    pub fn is_same_as(&self, other: &Index) -> bool {
        Arc::ptr_eq(&self.loaded, &other.loaded)
    }

    /// The places of a blob, the most dependable first.
    pub fn places(&self, id: ContentId) -> Result<Vec<Place>> {
        let found = find(&self.loaded.tables.read().unwrap_or_else(PoisonError::into_inner), id);
        let records = found.or_else(|Corrupt| self.find_in_new_tables(id))?;
        let inventory = self.inventory();
        let mut places: Vec<Place> = records.iter().filter_map(|record| inventory.place(record)).collect();
        places.retain(|&place| inventory.pack_of(place).is_live);
        places.sort_by_key(|&place| inventory.pack_of(place).rank());
        Ok(places)
    }

    /// The place that a reader tries first.
    pub fn place(&self, id: ContentId) -> Result<Option<Place>> {
        Ok(self.places(id)?.first().copied())
    }

    /// Whether a new set can rely on this blob.
    pub fn has(&self, id: ContentId) -> Result<bool> {
        Ok(self.place(id)?.is_some_and(|place| self.inventory().pack_of(place).is_dependable()))
    }

    pub fn has_all(&self, file: &FileData) -> Result<bool> {
        for piece in file.pieces() {
            if !self.has(piece.id)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Sorts all blobs anew from the archive, unless another thread has just done that. Their numbers stay.
    fn find_in_new_tables(&self, id: ContentId) -> Result<Vec<Record>> {
        let mut tables = self.loaded.tables.write().unwrap_or_else(PoisonError::into_inner);
        if let Ok(found) = find(&tables, id) {
            return Ok(found);
        }
        saved::discard(self.objects);
        let (inventory, mut sorter) = (self.inventory(), Sorter::new(&self.objects.sealer));
        self.for_each_table(inventory.live_packs(), |pack, table| {
            let mut records = inventory.blobs_of(pack, &table).map(Inventory::record);
            records.try_for_each(|record| sorter.push(record)).context("keep a table in", spool_directory())
        })?;
        *tables = vec![sorter.finish().context("keep a table in", spool_directory())?];
        find(&tables, id).context("keep a table in", spool_directory())
    }

    /// Reads the tables of these packs again, each index object once. A pack that has been deleted since the index was
    /// read is passed over.
    pub fn for_each_table<'p>(
        &self,
        packs: impl IntoIterator<Item = &'p Pack>,
        mut visit: impl FnMut(&'p Pack, PackTable) -> Result<()>,
    ) -> Result<()> {
        let mut packs = Vec::from_iter(packs);
        packs.sort_by_key(|pack| pack.source);
        for of_one_source in packs.chunk_by(|a, b| a.source == b.source) {
            let mut tables = self.tables_in(of_one_source[0].source)?;
            for &pack in of_one_source {
                let is_right = |table: &PackTable| table.fingerprint() == pack.fingerprint;
                let table = match tables.remove(&pack.id).filter(is_right) {
                    Some(table) => Some(table),
                    None => pack::read_table(self.objects, pack.id)?.filter(is_right),
                };
                let name = Name::Pack(pack.id);
                match table {
                    Some(table) => visit(pack, table)?,
                    None if self.objects.range(name, 0..1)?.is_none() => self.objects.require_present()?,
                    None => return Err(self.objects.damaged(format!("the table of {name} cannot be read"))),
                }
            }
        }
        Ok(())
    }

    fn tables_in(&self, source: Option<u32>) -> Result<HashMap<ObjectId, PackTable>> {
        let Some(source) = source else { return Ok(HashMap::new()) };
        let listed = self.inventory().objects[source as usize].object();
        let opened = self.objects.fetch(&listed)?.and_then(|(body, _)| object::open(self.objects, listed.name, body));
        // Of two tables for one pack, the first counts.
        let tables = opened.into_iter().flat_map(|opened| opened.tables).rev();
        Ok(tables.filter(|(table, _)| !table.blocks.is_empty()).map(|(table, _)| (ObjectId(table.id), table)).collect())
    }
}

fn find(tables: &[Sorted], id: ContentId) -> Result<Vec<Record>, Corrupt> {
    let mut found = Vec::new();
    tables.iter().try_for_each(|table| table.find(id, &mut found))?;
    Ok(found)
}
