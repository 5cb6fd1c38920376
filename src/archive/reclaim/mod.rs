//! Giving back the space of blobs that no set uses. What is still used of a pack is copied out, and read back, before
//! the pack goes. A directory does that a few packs at a time, so that it needs little room. On a shared home a pack is
//! first condemned; it is deleted after a grace period, by a run that read the sets after it saw the condemnation.

mod plan;

use std::collections::BTreeSet;
use std::sync::Mutex;

use plan::Remains;
pub(super) use plan::{Gain, Plan};

use super::envelope::State;
use super::format::{Condemnation, PackTable};
use super::index::{Index, IndexWriter};
use super::name::{Name, ObjectId};
use super::pack::Role;
use super::{Archive, Writer};
use crate::content::ContentId;
use crate::error::Result;
use crate::parallel::{self, lock};
use crate::tree::Time;

/// The most that is copied before any pack is deleted, however much room there is.
const LARGEST_STEP: u64 = 1 << 30;

/// How much is copied in one step. It is never less than what is used of one pack.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    /// Half of what the disk says is free.
    ByFreeSpace,
    /// Half of what the steps so far have freed, for a disk that was full though it said otherwise.
    ByFreedSpace,
}

impl Archive<'_> {
    /// Stores blobs anew. Returns those that are lost.
    pub(super) fn copy_blobs(&self, writer: &Writer, blobs: Vec<ContentId>) -> Result<Vec<ContentId>> {
        let (index, lost) = (self.index()?, Mutex::new(Vec::new()));
        self.each_blob(blobs.into_iter().map(|id| (id, id)), |(): &mut (), &id, blob| {
            let Some(blob) = blob else {
                lock(&lost).push(id);
                return Ok(());
            };
            self.monitor().advance(blob.bytes.len() as u64);
            let is_list = index.places(id).any(|place| index.blocks[place.block as usize].list);
            writer.store_again(id, blob.bytes, Role::of(blob.bytes, is_list))
        })?;
        Ok(parallel::unshare(lost))
    }

    /// Whether a deleted pack makes room for the next copy.
    pub(super) fn frees_in_steps(&self) -> bool {
        !self.location().is_shared() && !self.objects.home.rewrites_whole()
    }

    /// Carries out the plan that was made last.
    pub(super) fn reclaim(&self, plan: Plan, pace: Pace) -> Result<Gain> {
        let copies_nothing = plan.going.values().all(|it| it.blobs.is_empty());
        if plan.delete.is_empty() && plan.condemn.is_empty() && copies_nothing && !plan.has_unindexed {
            return self.objects.delete(plan.served).map(|()| plan.gain);
        }
        self.verify_survivors(&plan)?;
        let index = self.index()?;
        let places = plan.going.values().flat_map(|it| &it.blobs).filter_map(|&id| index.places(id).next());
        self.monitor().phase("repacking", Some(places.map(|place| u64::from(place.length)).sum()));
        if self.frees_in_steps() {
            self.repack_in_steps(&plan, pace)?;
        } else {
            self.repack(&plan, plan.going.values())?;
        }
        self.delete_packs(&index, &plan.delete, plan.parity)?;
        self.objects.delete(plan.served)?;
        self.condemn(&plan.condemn, plan.parity).map(|()| plan.gain)
    }

    /// Fails if a pack is damaged that is about to hold the only copy of a blob.
    pub(super) fn verify_survivors(&self, plan: &Plan) -> Result<()> {
        for &pack in &plan.verify {
            if self.objects.get(Name::Pack(pack))?.is_none_or(|(_, state)| state == State::Broken) {
                return Err(self.objects.damaged(format!("{} is damaged", Name::Pack(pack))));
            }
        }
        Ok(())
    }

    /// The packs with the least to copy go first. Meanwhile the index names packs that are gone, which does no harm.
    fn repack_in_steps(&self, plan: &Plan, pace: Pace) -> Result<()> {
        let mut waiting = Vec::from_iter(plan.going.iter().filter(|(_, remains)| !remains.blobs.is_empty()));
        waiting.sort_by_key(|(_, remains)| remains.bytes);
        self.delete_unused(plan)?;
        let mut freed: u64 = plan.going.values().filter(|it| it.blobs.is_empty()).map(|it| it.gain).sum();
        while !waiting.is_empty() {
            let room = if pace == Pace::ByFreeSpace { self.objects.home.free_space() } else { Some(freed) };
            let limit = room.map_or(LARGEST_STEP, |room| LARGEST_STEP.min(room / 2));
            let mut bytes = 0;
            let fits = |(_, remains): &&(_, &Remains)| {
                bytes += remains.bytes;
                bytes <= limit
            };
            let packs = waiting.iter().take_while(fits).count().max(1);
            let step: Vec<_> = waiting.drain(..packs).collect();
            self.repack(plan, step.iter().map(|&(_, remains)| remains))?;
            self.objects.delete(step.iter().map(|&(&pack, _)| Name::Pack(pack)))?;
            // Some file systems give the space back only once the deletion is on the disk.
            self.objects.sync()?;
            freed += step.iter().map(|(_, remains)| remains.gain).sum::<u64>();
        }
        Ok(())
    }

    fn repack<'p>(&self, plan: &Plan, packs: impl Iterator<Item = &'p Remains>) -> Result<()> {
        let blobs = packs.flat_map(|remains| remains.blobs.iter().copied()).collect();
        let (lost, _) = self.write(plan.level, plan.parity, |writer| self.copy_blobs(writer, blobs))?;
        if lost.is_empty() {
            return Ok(());
        }
        self.objects.require_present()?;
        Err(self.objects.damaged("data that the remaining sets need cannot be read"))
    }

    pub(super) fn condemn(&self, packs: &BTreeSet<ObjectId>, parity: u8) -> Result<()> {
        if packs.is_empty() {
            return Ok(());
        }
        let name = Name::Condemned(ObjectId::random());
        let condemnation = Condemnation { time: Time::now().seconds, packs: packs.iter().map(|id| id.0).collect() };
        self.objects.put(name, self.seal_record(name, &condemnation)?, parity).map(drop)
    }

    /// Frees what can be freed without writing anything.
    pub(super) fn delete_unused(&self, plan: &Plan) -> Result<()> {
        let unused = plan.going.iter().filter(|(pack, remains)| remains.blobs.is_empty() && plan.delete.contains(pack));
        self.objects.delete(unused.map(|(&pack, _)| Name::Pack(pack)))
    }

    /// Writes `index` anew without these packs, then deletes its old objects, then the packs.
    pub(super) fn delete_packs(&self, index: &Index, packs: &BTreeSet<ObjectId>, parity: u8) -> Result<()> {
        let (mut writer, by_place) = (IndexWriter::new(self, parity), index.by_place());
        for pack in index.live_packs().filter(|pack| !packs.contains(&pack.id)) {
            writer.add(index.table(pack, &by_place), pack.length)?;
        }
        for (&id, &length) in index.retired.iter().filter(|(id, _)| !packs.contains(id)) {
            writer.add(PackTable::retiring(id), length)?;
        }
        writer.flush()?;
        self.objects.delete(index.objects.iter().map(|&(name, _)| name))?;
        self.objects.delete(packs.iter().copied().map(Name::Pack))
    }
}
