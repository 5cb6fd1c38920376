//! Questions to the index: where a blob is, what it takes to rebuild it, what resembles it, and which blobs a pack has.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError};

use super::inventory::{Inventory, Pack, Place};
use super::load::Loaded;
use super::route::{self, Copies, Route};
use super::rows::{self, Recipe};
use super::{object, saved};
use crate::archive::blobs::pack;
use crate::archive::blobs::pack_table::PackTable;
use crate::archive::blobs::table::{Corrupt, Record, Sorted, Sorter};
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Objects;
use crate::content::ContentId;
use crate::error::{Context, Result};
use crate::spill::spool_directory;
use crate::tree::FileData;

/// How many blobs with one feature are looked at. Every version of a file may have it, or every file of a type.
const RESEMBLING: usize = 16;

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

    /// The places of a blob, the most dependable first. A delta among them is of no use without its bases.
    pub fn places(&self, id: ContentId) -> Result<Vec<Place>> {
        let inventory = self.inventory();
        let records = self.find(|table, found| table.find(id, found))?;
        let mut places: Vec<Place> = records.iter().filter_map(|record| rows::place(inventory, record)).collect();
        places.retain(|&place| inventory.pack_of(place).is_live);
        places.sort_by_key(|&place| inventory.pack_of(place).rank());
        Ok(places)
    }

    /// The shortest way to a blob's bytes. `None` if it is missing, or a base is, or its chain is past the limits.
    pub fn route(&self, id: ContentId) -> Result<Option<Arc<Route>>> {
        self.route_through(id, &|_| true)
    }

    /// As [`route`](Self::route), through the places that are `usable`.
    pub fn route_through(&self, id: ContentId, usable: &dyn Fn(Place) -> bool) -> Result<Option<Arc<Route>>> {
        route::shortest(self, id, usable)
    }

    /// The way to one particular copy.
    pub fn route_of(&self, id: ContentId, place: Place, usable: &dyn Fn(Place) -> bool) -> Result<Option<Arc<Route>>> {
        route::of_copy(self, id, place, usable)
    }

    /// A route that a new set can rely on.
    pub fn dependable_route(&self, id: ContentId) -> Result<Option<Arc<Route>>> {
        self.route_through(id, &|place| self.inventory().pack_of(place).is_dependable())
    }

    /// The bases of one copy, which has none if it is whole.
    pub fn bases(&self, id: ContentId, place: Place) -> Result<Vec<ContentId>> {
        Ok(self.recipe(id, place)?.map_or(Vec::new(), |recipe| recipe.bases))
    }

    /// A blob and all that any copy of it may need, each with its places. One that is missing has none.
    pub fn lineage(&self, id: ContentId) -> Result<Vec<(ContentId, Vec<Place>)>> {
        route::lineage(self, id)
    }

    /// The newest few blobs that have this feature in their sketches, the newest first.
    pub fn resembling(&self, feature: [u8; 4]) -> Result<Vec<ContentId>> {
        let mut records = self.find(|table, found| table.find_first(rows::feature_keys(feature), RESEMBLING, found))?;
        Record::sort(&mut records);
        Ok(records.iter().filter_map(rows::sketched).take(RESEMBLING).collect())
    }

    /// Whether a new set can rely on this blob.
    pub fn has(&self, id: ContentId) -> Result<bool> {
        Ok(self.dependable_route(id)?.is_some())
    }

    pub fn has_all(&self, file: &FileData) -> Result<bool> {
        for piece in file.pieces() {
            if !self.has(piece.id)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn find(&self, search: impl Fn(&Sorted, &mut Vec<Record>) -> Result<(), Corrupt>) -> Result<Vec<Record>> {
        let find = |tables: &[Sorted]| {
            let mut found = Vec::new();
            tables.iter().try_for_each(|table| search(table, &mut found)).map(|()| found)
        };
        let found = find(&self.loaded.tables.read().unwrap_or_else(PoisonError::into_inner));
        found.or_else(|Corrupt| self.find_in_new_tables(find))
    }

    /// Sorts all blobs anew from the archive, unless another thread has just done that. Their numbers stay.
    fn find_in_new_tables(&self, find: impl Fn(&[Sorted]) -> Result<Vec<Record>, Corrupt>) -> Result<Vec<Record>> {
        let mut tables = self.loaded.tables.write().unwrap_or_else(PoisonError::into_inner);
        if let Ok(found) = find(&tables) {
            return Ok(found);
        }
        saved::discard(self.objects);
        let (inventory, mut sorter) = (self.inventory(), Sorter::new(&self.objects.sealer));
        self.for_each_table(inventory.live_packs(), |pack, table| {
            rows::add(inventory, pack, &table, &mut sorter).context("keep a table in", spool_directory())
        })?;
        *tables = vec![sorter.finish().context("keep a table in", spool_directory())?];
        find(&tables).context("keep a table in", spool_directory())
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
        let tables = opened.into_iter().flat_map(|opened| opened.tables);
        Ok(tables.filter(|(table, _)| !table.retires()).map(|(table, _)| (table.id(), table)).collect())
    }
}

impl Copies for Index<'_> {
    fn places(&self, id: ContentId) -> Result<Vec<Place>> {
        Index::places(self, id)
    }

    fn is_delta(&self, place: Place) -> bool {
        self.inventory().block_of(place).has_deltas
    }

    fn recipe(&self, id: ContentId, place: Place) -> Result<Option<Recipe>> {
        Ok(rows::recipe(self.find(|table, found| table.find_first(rows::recipe_keys(id, place), usize::MAX, found))?))
    }
}
