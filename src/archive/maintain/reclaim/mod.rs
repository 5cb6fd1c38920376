//! Giving back the space of blobs that no set uses. What is still used of a pack is copied out, and read back, before
//! the pack goes. A directory does that a few packs at a time, so that it needs little room. Where writers take no lock
//! a pack is first condemned; it is deleted after a grace period, by a run that read the sets after it saw that.

mod plan;
mod repack;
mod spare_bases;
mod usage;

pub use plan::{Gain, Plan, frees_in_steps};
use repack::repack;
pub use repack::rewrite_deltas;
use usage::Remains;

use super::reindex::{has_many_small_objects, reindex};
use crate::archive::blobs::Blobs;
use crate::archive::blobs::condemned::condemn;
use crate::archive::format::envelope::State;
use crate::archive::format::name::Name;
use crate::archive::objects::Objects;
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
    verify_survivors(objects, &plan)?;
    objects.monitor.phase("repacking", Some(plan.going.values().map(|remains| remains.used_bytes).sum()));
    if frees_in_steps(objects) {
        plan.served.extend(announce_steps(objects, &plan)?);
        repack_in_steps(blobs, &plan, pace)?;
    } else {
        let in_use = plan.going.iter().filter(|(_, it)| !it.is_empty).map(|(&pack, _)| pack).collect();
        if !repack(blobs, &plan, &in_use)? {
            // What was to be copied may now be only in packs that this plan deletes. The next run plans anew.
            return Ok(Gain { freed_bytes: 0, waiting_bytes: plan.gain.freed_bytes + plan.gain.waiting_bytes });
        }
    }
    reindex(objects, &plan.index, &plan.delete, plan.parity)?;
    objects.delete(plan.delete.iter().copied().map(Name::Pack))?;
    objects.delete(plan.served)?;
    condemn(objects, &plan.condemn, plan.parity).map(|_| plan.gain)
}

/// Fails if a pack is damaged that is about to hold the only copy of a blob.
pub fn verify_survivors(objects: &Objects, plan: &Plan) -> Result<()> {
    let packs = Vec::from_iter(plan.verify.iter().copied().map(Name::Pack));
    objects.fetch_each(
        &packs,
        |_| u64::MAX,
        |&pack| match objects.get(pack)? {
            None | Some((_, State::Broken)) => Err(objects.damaged(format!("{pack} is damaged"))),
            Some(_) => Ok(()),
        },
    )
}

/// Frees what can be freed without writing anything.
pub fn delete_unused(objects: &Objects, plan: &Plan) -> Result<()> {
    let unused = plan.going.iter().filter(|(pack, remains)| remains.is_empty && plan.delete.contains(pack));
    objects.delete(unused.map(|(&pack, _)| Name::Pack(pack)))
}

/// Between the steps the index names packs that are gone. A condemnation tells a check without the key that they are not
/// lost. A full disk must be freed even without one.
fn announce_steps(objects: &Objects, plan: &Plan) -> Result<Option<Name>> {
    if objects.version == 1 || !objects.sealer.encrypts() {
        return Ok(None);
    }
    match condemn(objects, &plan.going.keys().copied().collect(), plan.parity) {
        Err(error) if error.is_disk_full() => Ok(None),
        other => other,
    }
}

/// The packs with the least to copy go first.
fn repack_in_steps(blobs: &Blobs, plan: &Plan, pace: Pace) -> Result<()> {
    let objects = &blobs.objects;
    let mut waiting = Vec::from_iter(plan.going.iter().filter(|(_, remains)| !remains.is_empty));
    waiting.sort_by_key(|(_, remains)| remains.bytes);
    delete_unused(objects, plan)?;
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
        repack(blobs, plan, &step.iter().map(|&(&pack, _)| pack).collect())?;
        objects.delete(step.iter().map(|&(&pack, _)| Name::Pack(pack)))?;
        // Some file systems give the space back only once the deletion is on the disk.
        objects.sync()?;
        freed += step.iter().map(|(_, remains)| remains.gain).sum::<u64>();
    }
    Ok(())
}
