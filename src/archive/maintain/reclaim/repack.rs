//! The writing that gives space back: copies of what is still used, and whole blobs in the place of deltas.

use std::collections::BTreeSet;
use std::sync::Mutex;

use super::fence::{self, Fence};
use super::plan::{Plan, Timing};
use crate::archive::blobs::delta::Delta;
use crate::archive::blobs::index::{Place, list_packs};
use crate::archive::blobs::{self, Blobs, Encoding, Writer, copy_blobs, each_stored};
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::format::{DeltaRecord, Sketch};
use crate::content::ContentId;
use crate::error::Result;
use crate::memory;
use crate::parallel::{lock, unshare};

/// Stores the plan's deltas whole, if the disk has room. It is for the next plan to find their bases unused.
pub fn rewrite_deltas(blobs: &Blobs, plan: &Plan) -> Result<()> {
    blobs.objects.monitor.phase("rewriting deltas", None);
    let level = blobs::DEFAULT_LEVEL.max(plan.rewrites.level.into());
    let written = blobs::write(blobs, Encoding::whole(level, plan.parity), |writer| {
        // One that cannot be read stays a delta, and keeps its bases.
        let mut batches = plan.rewrites.deltas.chunks(memory::batch_entries());
        batches.try_for_each(|some| copy_blobs(blobs, writer, some.to_vec()).map(drop))
    });
    match written {
        Err(error) if error.is_disk_full() => take_back(blobs, plan),
        other => other.map(drop),
    }
}

/// Deletes the packs of a rewrite that filled the disk: half of one frees little, and repacking needs the room.
fn take_back(blobs: &Blobs, plan: &Plan) -> Result<()> {
    let objects = &blobs.objects;
    // Another `forget` may count on new packs while it carries out a condemnation.
    if plan.timing != Timing::AtOnce || !objects.is_alone() && !plan.served.is_empty() {
        return Ok(());
    }
    let inventory = plan.index.inventory();
    let old = BTreeSet::from_iter(
        inventory.packs.iter().map(|pack| &pack.id).chain(&inventory.unreadable).chain(inventory.retired.keys()),
    );
    let new = Vec::from_iter(list_packs(objects)?.into_keys().filter(|id| !old.contains(id)));
    match fence::raise(objects, plan, &new.iter().copied().collect(), &new)? {
        Fence::Stands(own) => objects.delete(new.into_iter().map(Name::Pack)).and_then(|()| objects.delete(own)),
        Fence::Overtaken => Ok(()),
    }
}

/// Copies the used blobs of these packs into new ones. False if another `forget` has deleted one of them with its
/// table, which can only happen where others may be writing.
pub fn repack(blobs: &Blobs, plan: &Plan, packs: &BTreeSet<ObjectId>) -> Result<bool> {
    if packs.is_empty() {
        return Ok(true);
    }
    let (objects, inventory) = (&blobs.objects, plan.index.inventory());
    let mut tables = 0;
    let (has_all, _) = blobs::write(blobs, Encoding::whole(plan.level, plan.parity), |writer| {
        let (mut used, mut has_all) = (Used::default(), true);
        plan.index.for_each_table(inventory.live_packs().filter(|pack| packs.contains(&pack.id)), |pack, table| {
            for (member, place) in inventory.blobs_of(pack, &table).filter(|&(_, place)| plan.used.has(place)) {
                let is_list = inventory.block_of(place).list;
                match member.delta {
                    Some(record) => {
                        let described = Described { record: record.clone(), sketch: member.sketch, is_list };
                        used.deltas.push((member.id, place, described));
                    }
                    None => used.whole.push((member.id, is_list)),
                }
            }
            if used.whole.len() + 2 * used.deltas.len() >= memory::batch_entries() {
                has_all &= std::mem::take(&mut used).copy(blobs, plan, writer)?;
            }
            tables += 1;
            Ok(())
        })?;
        has_all &= tables == packs.len() || !objects.is_alone();
        Ok(used.copy(blobs, plan, writer)? && has_all)
    })?;
    if has_all {
        return Ok(tables == packs.len());
    }
    objects.require_present()?;
    Err(objects.damaged("data that the remaining sets need cannot be read"))
}

/// What a table says of a delta.
struct Described {
    record: DeltaRecord,
    sketch: Option<Sketch>,
    is_list: bool,
}

#[derive(Default)]
struct Used {
    whole: Vec<(ContentId, bool)>,
    deltas: Vec<(ContentId, Place, Described)>,
}

impl Used {
    /// A delta is copied as it is. If its block is damaged, its blob is stored whole. Says whether all could be read.
    fn copy(self, blobs: &Blobs, plan: &Plan, writer: &Writer) -> Result<bool> {
        let whole = Mutex::new(self.whole);
        each_stored(blobs, &plan.index, self.deltas, |Described { record, sketch, is_list }, stored| {
            let Some(bytes) = stored else {
                lock(&whole).push((ContentId(record.blob.0), *is_list));
                return Ok(());
            };
            blobs.objects.monitor.advance(bytes.len() as u64);
            writer.store_delta(Delta { record: record.clone(), bytes: bytes.into(), sketch: *sketch }, *is_list)
        })?;
        copy_blobs(blobs, writer, unshare(whole))
    }
}
