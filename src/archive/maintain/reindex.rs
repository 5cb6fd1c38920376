//! Writing index objects anew: those that are out of date, and the small ones that each backup leaves, merged.
//! The new objects are written before the old ones are deleted.

use std::collections::BTreeSet;

use crate::archive::blobs::index::object::FULL;
use crate::archive::blobs::index::{Index, IndexObject, IndexWriter, Inventory};
use crate::archive::blobs::pack_table::PackTable;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Objects;
use crate::error::Result;

/// So many small objects are worth merging though nothing else has changed.
const MANY_SMALL: usize = 8;

fn is_small(object: &IndexObject) -> bool {
    object.weight < FULL / 2
}

pub fn has_many_small_objects(inventory: &Inventory) -> bool {
    inventory.objects.iter().filter(|object| is_small(object)).count() >= MANY_SMALL
}

/// Leaves an index that has each pack in use with its present length, and none of those that are `going`.
pub fn reindex(objects: &Objects, index: &Index, going: &BTreeSet<ObjectId>, parity: u8) -> Result<()> {
    let inventory = index.inventory();
    let staying = || inventory.live_packs().filter(|pack| !going.contains(&pack.id));
    let unchanged: BTreeSet<ObjectId> = staying().filter(|pack| !pack.is_resized()).map(|pack| pack.id).collect();
    let stays_retired = |id: &ObjectId| inventory.retired.contains_key(id) && !going.contains(id);
    let is_kept = |object: &&IndexObject| {
        !is_small(object)
            && (object.has_roll || objects.version == 1)
            && object.packs.iter().all(|id| unchanged.contains(id))
            && object.retires.iter().all(stays_retired)
    };
    let old = Vec::from_iter(inventory.objects.iter().filter(|object| !is_kept(object)));
    // Even what a kept object has too is copied: another `forget` may be about to delete that one.
    let moving: BTreeSet<ObjectId> = old.iter().flat_map(|object| &object.packs).copied().collect();
    let retiring: BTreeSet<ObjectId> = old.iter().flat_map(|object| &object.retires).copied().collect();

    let mut writer = IndexWriter::new(objects, parity);
    let packs = staying().filter(|pack| !pack.is_indexed() || moving.contains(&pack.id));
    index.for_each_table(packs, |pack, table| writer.add(table, pack.length))?;
    for id in retiring.into_iter().filter(stays_retired) {
        writer.add(PackTable::retiring(id), inventory.retired[&id])?;
    }
    writer.flush()?;
    objects.delete(old.iter().map(|object| Name::Index(object.id)).chain(inventory.broken.iter().copied()))
}
