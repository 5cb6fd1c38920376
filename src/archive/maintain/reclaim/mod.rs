//! Giving back the space of blobs that no set uses. What is still used of a pack is copied out, and read back, before
//! the pack goes. A directory does that a few packs at a time, so that it needs little room. Where others may be
//! writing, a pack is first condemned, and deleted only by a run that has read the sets after that. With the lock, one
//! run does both.

mod fence;
mod plan;
mod repack;
mod spare_bases;
mod survivors;
mod usage;

use fence::Fence;
pub use plan::{Gain, Plan, Timing};
use repack::repack;
pub use repack::rewrite_deltas;
use usage::Remains;

use super::reindex::{has_many_small_objects, reindex};
use crate::archive::blobs::Blobs;
use crate::archive::blobs::condemned::condemn;
use crate::archive::format::name::Name;
use crate::error::Result;

/// The most that is copied before any pack is deleted, however much room there is.
const LARGEST_STEP: u64 = 1 << 30;

/// How much is copied in one step. It is never less than what is used of one pack.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// Half of what the disk says is free.
    ByFreeSpace,
    /// Half of what the steps so far have freed, for a disk that was full though it said otherwise.
    ByFreedSpace,
}

pub fn carry_out(blobs: &Blobs, mut plan: Plan, pace: Pace) -> Result<Gain> {
    let objects = &blobs.objects;
    let copies = plan.going.values().any(|remains| !remains.is_empty);
    // Merging alone is not worth writing a whole archive anew.
    let merges = has_many_small_objects(plan.index.inventory()) && !objects.abilities.rewrites_whole;
    if plan.delete.is_empty() && plan.condemn.is_empty() && !copies && !merges && !plan.is_index_stale {
        return objects.delete(plan.served).map(|()| plan.gain);
    }
    survivors::verify(blobs, &plan)?;
    if plan.timing == Timing::AtOnce {
        let Fence::Stands(own) = fence::raise(objects, &plan, &plan.delete, &plan.unused())? else {
            return Ok(plan.gain_put_off());
        };
        plan.served.extend(own);
    }
    objects.monitor.phase("repacking", Some(plan.going.values().map(|remains| remains.used_bytes).sum()));
    let is_copied = if plan.timing.frees_in_steps(objects) {
        repack_in_steps(blobs, &plan, pace)?
    } else {
        repack(blobs, &plan, &plan.going.iter().filter(|(_, it)| !it.is_empty).map(|(&pack, _)| pack).collect())?
    };
    if !is_copied {
        // What was to be copied may now be only in packs that this plan deletes. The next run plans anew.
        return Ok(plan.gain_put_off());
    }
    reindex(objects, &plan.index, &plan.delete, plan.parity)?;
    objects.delete(plan.delete.iter().copied().map(Name::Pack))?;
    objects.delete(plan.served)?;
    condemn(objects, &plan.condemn, plan.parity).map(|_| plan.gain)
}

/// Frees what can be freed without copying anything. Its condemnation stays until the index has been written anew.
pub fn delete_unused(blobs: &Blobs, plan: &Plan) -> Result<()> {
    survivors::verify(blobs, plan)?;
    let unused = plan.unused();
    match fence::raise(&blobs.objects, plan, &unused.iter().copied().collect(), &unused)? {
        Fence::Stands(_) => blobs.objects.delete(unused.into_iter().map(Name::Pack)),
        Fence::Overtaken => Ok(()),
    }
}

/// The packs with the least to copy go first. False as for [`repack`].
fn repack_in_steps(blobs: &Blobs, plan: &Plan, pace: Pace) -> Result<bool> {
    let objects = &blobs.objects;
    let mut waiting = Vec::from_iter(plan.going.iter().filter(|(_, remains)| !remains.is_empty));
    waiting.sort_by_key(|(_, remains)| remains.bytes);
    objects.delete(plan.unused().into_iter().map(Name::Pack))?;
    let mut freed: u64 = plan.going.values().filter(|it| it.is_empty).map(|it| it.gain).sum();
    while !waiting.is_empty() {
        let room = if pace == Pace::ByFreeSpace { objects.backend.free_space() } else { Some(freed) };
        let limit = room.map_or(LARGEST_STEP, |room| LARGEST_STEP.min(room / 2));
        let mut bytes = 0;
        let fits = |(_, remains): &&(_, &Remains)| {
            bytes += remains.bytes;
            bytes <= limit
        };
        let packs = waiting.iter().take_while(fits).count().max(1);
        let step: Vec<_> = waiting.drain(..packs).collect();
        if !repack(blobs, plan, &step.iter().map(|&(&pack, _)| pack).collect())? {
            return Ok(false);
        }
        objects.delete(step.iter().map(|&(&pack, _)| Name::Pack(pack)))?;
        // Some file systems give the space back only once the deletion is on the disk.
        objects.sync()?;
        freed += step.iter().map(|(_, remains)| remains.gain).sum::<u64>();
    }
    Ok(true)
}
