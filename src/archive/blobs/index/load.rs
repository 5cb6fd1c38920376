//! Reading the index: what the cache has of it, the other index objects, and the tables of packs that none covers.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::{Mutex, RwLock};

use super::inventory::{IndexObject, Inventory};
use super::{object, rows, saved};
use crate::archive::blobs::pack_table::PackTable;
use crate::archive::blobs::table::{Corrupt, Paged, Sorted, Sorter};
use crate::archive::blobs::{condemned, pack};
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::{Object, Objects};
use crate::error::{ArchiveError, Context, Result};
use crate::parallel::{self, lock};
use crate::spill::spool_directory;

/// The index as it was at one moment.
pub struct Loaded {
    pub inventory: Inventory,
    /// Each blob is in one of these. They are replaced if one turns out to be damaged.
    pub tables: RwLock<Vec<Sorted>>,
}

/// The packs that the back end has now.
pub fn list_packs(objects: &Objects) -> Result<BTreeMap<ObjectId, Object>> {
    let by_id = |object: Object| if let Name::Pack(id) = object.name { Some((id, object)) } else { None };
    Ok(objects.list("packs/")?.into_iter().filter_map(by_id).collect())
}

pub fn load(objects: &Objects) -> Result<Loaded> {
    // In this order, what is deleted meanwhile is seen either as condemned or as gone.
    let condemned = condemned::packs(objects)?;
    let listed = objects.list("index/")?;
    let packs = list_packs(objects)?;
    let (mut inventory, mut tables) = read_undisputed(objects, &listed)?;
    for &id in inventory.objects.iter().flat_map(|object| &object.retires) {
        if let Some(object) = packs.get(&id) {
            inventory.retired.insert(id, object.length);
        }
    }
    let (mut inventory, strays) = read_strays(objects, inventory, &packs)?;
    tables.push(strays);
    for pack in &mut inventory.packs {
        if let Some(object) = packs.get(&pack.id) {
            pack.length = object.length;
            pack.tag.clone_from(&object.tag);
            pack.is_live = !inventory.retired.contains_key(&pack.id);
            pack.is_condemned = condemned.contains(&pack.id);
        }
    }
    let named = inventory.objects.iter().flat_map(|object| &object.packs);
    let missing: BTreeSet<ObjectId> = named.filter(|id| !packs.contains_key(id)).copied().collect();
    inventory.missing = Vec::from_iter(missing);
    inventory.condemned = condemned;
    tracing::debug!(packs = inventory.packs.len(), blobs = inventory.blobs, "read the index");
    Ok(Loaded { inventory, tables: RwLock::new(tables) })
}

/// If a pack is given different tables, all index objects that have it count as broken. The packs' own tables decide.
fn read_undisputed(objects: &Objects, listed: &[Object]) -> Result<(Inventory, Vec<Sorted>)> {
    let (mut saved, mut disputed, mut may_retry) = (saved::open(objects, listed), BTreeSet::new(), true);
    loop {
        let trusted = Vec::from_iter(listed.iter().filter(|object| !disputed.contains(&object.name)).cloned());
        match read_objects(objects, &trusted, saved.take())? {
            Read::Whole(mut inventory, tables) => {
                inventory.broken.extend(disputed);
                return Ok((*inventory, tables));
            }
            Read::Disputed(names) => disputed.extend(names),
            Read::CorruptTable if may_retry => may_retry = false,
            Read::CorruptTable => return Err(Corrupt).context("keep a table in", spool_directory()),
        }
        saved::discard(objects);
    }
}

enum Read {
    Whole(Box<Inventory>, Vec<Sorted>),
    Disputed(BTreeSet<Name>),
    /// A table of blobs on the disk is damaged.
    CorruptTable,
}

/// Takes in pack tables, from any thread.
struct Gatherer {
    inventory: Inventory,
    /// Each pack's place in the inventory.
    known: HashMap<ObjectId, usize>,
    /// The packs that have been given different tables.
    disputed: HashSet<ObjectId>,
    blobs: Sorter,
}

impl Gatherer {
    fn new(objects: &Objects, inventory: Inventory) -> Self {
        let known = inventory.packs.iter().map(|pack| pack.id).zip(0..).collect();
        Self { inventory, known, disputed: HashSet::new(), blobs: Sorter::new(&objects.sealer) }
    }

    fn add_table(&mut self, objects: &Objects, table: &PackTable, length: u64, source: Option<u32>) -> Result<()> {
        // The repair of a sis that knows only format 1 drops the extras. Then the pack's own table is read.
        if !table.is_complete() {
            return Ok(());
        } else if let Some(first) = self.known.get(&table.id()).map(|&at| &self.inventory.packs[at]) {
            if first.fingerprint != table.fingerprint() {
                self.disputed.insert(first.id);
            }
            return Ok(());
        }
        self.known.insert(table.id(), self.inventory.packs.len());
        let too_many = || objects.error(ArchiveError::TooLarge("the index has more than 4 billion blobs".into()));
        let pack = self.inventory.add(table, length, source).ok_or_else(too_many)?.clone();
        rows::add(&self.inventory, &pack, table, &mut self.blobs).context("keep a table in", spool_directory())
    }

    fn add_object(
        &mut self,
        objects: &Objects,
        id: ObjectId,
        listed: &Object,
        opened: object::IndexBody,
    ) -> Result<()> {
        let source = Some(self.inventory.objects.len() as u32);
        let has_roll = opened.roll.is_some();
        let (mut packs, mut retires) = (opened.roll.unwrap_or_default(), Vec::new());
        for (table, length) in &opened.tables {
            if table.retires() {
                retires.push(table.id());
            } else {
                packs.push(table.id());
                self.add_table(objects, table, *length, source)?;
            }
        }
        packs.sort_unstable();
        packs.dedup();
        let weight = opened.tables.iter().map(|(table, _)| object::weight(table)).sum();
        let (length, tag) = (listed.length, listed.tag.clone());
        self.inventory.objects.push(IndexObject { id, length, tag, packs, retires, weight, has_roll });
        Ok(())
    }
}

/// Reads the `listed` index objects that the `saved` index lacks.
fn read_objects(objects: &Objects, listed: &[Object], saved: Option<(Inventory, Paged)>) -> Result<Read> {
    let (inventory, earlier) = saved.unzip();
    let inventory = inventory.unwrap_or_default();
    let covered: HashSet<Name> = inventory.objects.iter().map(|object| Name::Index(object.id)).collect();
    let rest: Vec<&Object> = listed.iter().filter(|object| !covered.contains(&object.name)).collect();
    let gatherer = Mutex::new(Gatherer::new(objects, inventory));
    objects.fetch_each(
        &rest,
        |listed| listed.length,
        |listed| {
            let Name::Index(id) = listed.name else { return Ok(()) };
            let Some((body, _)) = objects.fetch_or_do_without(listed, &mut None)? else { return Ok(()) };
            match object::open(objects, listed.name, body) {
                Some(opened) => lock(&gatherer).add_object(objects, id, listed, opened)?,
                None => lock(&gatherer).inventory.broken.push(listed.name),
            }
            Ok(())
        },
    )?;
    let Gatherer { inventory, blobs, disputed, .. } = parallel::unshare(gatherer);
    if !disputed.is_empty() {
        let involved = inventory.objects.iter().filter(|object| object.packs.iter().any(|id| disputed.contains(id)));
        return Ok(Read::Disputed(involved.map(|object| Name::Index(object.id)).collect()));
    }
    let tables = if blobs.is_on_disk() {
        let merged = saved::merge_and_save(objects, &inventory, earlier.as_ref(), blobs);
        let Ok(merged) = merged.context("keep a table in", spool_directory())? else { return Ok(Read::CorruptTable) };
        vec![Sorted::OnDisk(merged)]
    } else {
        let new = blobs.finish().context("keep a table in", spool_directory())?;
        earlier.map(Sorted::OnDisk).into_iter().chain([new]).collect()
    };
    Ok(Read::Whole(inventory.into(), tables))
}

/// Reads the tables of the packs that no index object has, as an interrupted backup leaves them.
fn read_strays(
    objects: &Objects,
    inventory: Inventory,
    packs: &BTreeMap<ObjectId, Object>,
) -> Result<(Inventory, Sorted)> {
    let gatherer = Gatherer::new(objects, inventory);
    let is_stray = |id| !gatherer.known.contains_key(id) && !gatherer.inventory.retired.contains_key(id);
    let strays: Vec<(ObjectId, u64)> =
        packs.iter().filter(|(id, _)| is_stray(id)).map(|(&id, it)| (id, it.length)).collect();
    let gatherer = Mutex::new(gatherer);
    objects.fetch_each(
        &strays,
        |&(_, length)| length,
        |&(id, length)| {
            match pack::read_table(objects, id)? {
                Some(table) => lock(&gatherer).add_table(objects, &table, length, None)?,
                None => lock(&gatherer).inventory.unreadable.push(id),
            }
            Ok(())
        },
    )?;
    let Gatherer { inventory, blobs, .. } = parallel::unshare(gatherer);
    Ok((inventory, blobs.finish().context("keep a table in", spool_directory())?))
}
