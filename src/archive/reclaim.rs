//! Giving back the space of blobs that no set uses. What is still used of a pack is copied out, and read back, before
//! the pack goes. A directory does that a few packs at a time, so that it needs little room. On a shared home a pack is
//! first condemned; it is deleted after a grace period, by a run that read the sets after it saw the condemnation.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Mutex;

use super::envelope::State;
use super::format::{Condemnation, PackTable};
use super::index::{Index, IndexWriter, Pack};
use super::name::{Name, ObjectId};
use super::pack::Role;
use super::set::Sets;
use super::{Archive, DEFAULT_LEVEL, Set, Writer};
use crate::content::ContentId;
use crate::error::Result;
use crate::parallel::{self, lock};
use crate::tree::Time;

/// A pack is rewritten once this share of it is unused.
const WORTH_REPACKING: f64 = 0.1;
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

/// What is still used of a pack that goes.
#[derive(Debug, Default)]
struct Remains {
    blobs: Vec<ContentId>,
    /// About what they will take in their new pack, and what is gained by that.
    bytes: u64,
    gain: u64,
}

/// What giving back space would do.
#[derive(Debug, Default)]
pub(super) struct Plan {
    delete: BTreeSet<ObjectId>,
    /// Only on a shared home: to be deleted by a later run.
    condemn: BTreeSet<ObjectId>,
    /// Condemnations that this carries out.
    served: Vec<Name>,
    /// The packs that go, now or later.
    going: BTreeMap<ObjectId, Remains>,
    /// Packs that will have the only copy of a blob which had several.
    verify: BTreeSet<ObjectId>,
    /// Whether a used pack is in no index, as after a run that failed between writing the two.
    has_unindexed: bool,
    level: i32,
    parity: u8,
    pub gain: Gain,
}

/// Estimates, as blobs compress differently among other neighbours.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Gain {
    pub freed_bytes: u64,
    pub waiting_bytes: u64,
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

    /// Marks the first place of each blob that the sets use. Also says whether any is lost.
    fn used_blobs(&self, index: &Index, sets: &[Set]) -> Result<(Vec<bool>, bool)> {
        let (mut used, mut has_loss) = (vec![false; index.blobs.len()], false);
        let mut mark = |id| match index.position(id) {
            Some(at) => used[at] = true,
            None => has_loss = true,
        };
        let mut seen = HashSet::new();
        for set in sets.iter().filter(|set| seen.insert(&set.list.blobs)) {
            self.list_levels(set)?.iter().flatten().for_each(|&(id, _)| mark(ContentId(id)));
            self.visit(set, |_, entry| {
                entry.file().into_iter().flat_map(|file| file.pieces()).for_each(|piece| mark(piece.id))
            })?;
        }
        Ok((used, has_loss))
    }

    /// `remaining` gives the sets that stay, and is called once the condemnations have been read. `grace` is in seconds.
    pub(super) fn plan_reclaim(&self, remaining: &dyn Fn() -> Result<Sets>, grace: i64) -> Result<Plan> {
        let is_shared = self.location().is_shared();
        let is_old = |time: i64| !is_shared || grace == 0 || time.saturating_add(grace) <= Time::now().seconds;
        let mut plan = Plan { level: DEFAULT_LEVEL, ..Plan::default() };
        for (name, condemnation) in self.condemnations()?.into_iter().filter(|(_, it)| is_old(it.time)) {
            plan.served.push(name);
            plan.delete.extend(condemnation.packs.into_iter().map(ObjectId));
        }
        let sets = remaining()?;
        if let Some(number) = sets.damaged.first() {
            return Err(self.objects.damaged(format!("set {number} is lost, so what it needs is unknown")));
        }
        if sets.sound.is_empty() && self.forgotten()?.highest(&BTreeSet::new()) == 0 {
            // No set was ever forgotten, and none is listed. Either none was made yet, or they are out of sight, as on
            // a pool that lacks a disk. That must not cost every pack.
            return Ok(Plan::default());
        }
        plan.parity = sets.sound.iter().map(|set| set.parity).fold(self.config.settings.parity, u8::max);
        self.refresh();
        let index = self.index()?;
        if let Some(pack) = index.live_packs().find(|pack| pack.is_resized) {
            return Err(self.objects.damaged(format!("{} has the wrong length", Name::Pack(pack.id))));
        }
        let (used, has_loss) = self.used_blobs(&index, &sets.sound)?;
        let used_blobs = || index.blobs.iter().zip(&used).filter_map(|(blob, &is_used)| is_used.then_some(*blob));
        let mut used_bytes = vec![0; index.blocks.len()];
        used_blobs().for_each(|(_, place)| used_bytes[place.block as usize] += place.length);

        for pack in index.live_packs() {
            let kept = used_share(&index, pack, &used_bytes);
            let waste = 1.0 - kept;
            // A young pack that no index has may belong to a backup that is still running.
            if pack.is_condemned || waste >= WORTH_REPACKING && (pack.is_indexed || is_old(pack.time)) {
                let gain = (pack.length as f64 * waste) as u64;
                plan.going
                    .insert(pack.id, Remains { blobs: Vec::new(), bytes: pack.length.saturating_sub(gain), gain });
                plan.let_go(pack.id, gain, is_shared, pack.is_condemned);
                if kept > 0.0 {
                    plan.level = plan.level.max(pack.level.into());
                }
            }
        }
        for (&id, &length) in &index.retired {
            if has_loss {
                // It may yet give up what is lost.
                plan.delete.remove(&id);
            } else {
                plan.let_go(id, length, is_shared, index.condemned.contains(&id));
            }
        }
        for (id, place) in used_blobs() {
            let pack = index.pack_of(place).id;
            plan.has_unindexed |= !index.pack_of(place).is_indexed;
            if let Some(remains) = plan.going.get_mut(&pack) {
                remains.blobs.push(id);
            }
            // Another copy may go before this one has been read.
            let is_read_first = plan.going.contains_key(&pack) && !self.frees_in_steps();
            if !is_read_first && index.places(id).skip(1).any(|other| plan.delete.contains(&index.pack_of(other).id)) {
                plan.verify.insert(pack);
            }
        }
        Ok(plan)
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
        for &pack in &plan.verify {
            if self.objects.get(Name::Pack(pack))?.is_none_or(|(_, state)| state == State::Broken) {
                return Err(self.objects.damaged(format!("{} is damaged", Name::Pack(pack))));
            }
        }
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

    /// The packs with the least to copy go first. Until the end the index names packs that are gone, which does no harm.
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

/// How much of a pack is used, from 0 to 1. `used_bytes` has the decoded bytes that are used of each block.
fn used_share(index: &Index, pack: &Pack, used_bytes: &[u32]) -> f64 {
    let (mut used, mut all) = (0.0, 0.0);
    for at in pack.blocks.clone().map(|at| at as usize) {
        let (stored, decoded) = (index.blocks[at].within.len() as f64, index.blocks[at].decoded.max(1));
        used += stored * f64::from(used_bytes[at]) / f64::from(decoded);
        all += stored;
    }
    used / all
}

impl Plan {
    fn let_go(&mut self, pack: ObjectId, bytes: u64, is_shared: bool, is_condemned: bool) {
        if !is_shared {
            self.delete.insert(pack);
        } else if !is_condemned {
            self.condemn.insert(pack);
        }
        if self.delete.contains(&pack) {
            self.gain.freed_bytes += bytes;
        } else {
            self.gain.waiting_bytes += bytes;
        }
    }
}
