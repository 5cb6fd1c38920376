//! Which packs are to go, and what must first be copied out of them. Nothing here writes.

use std::collections::{BTreeMap, BTreeSet};

use super::spare_bases::{self, Rewrites};
use super::usage::{Remains, Usage};
use crate::archive::blobs::index::{Index, Inventory, Marks};
use crate::archive::blobs::{Blobs, DEFAULT_LEVEL, condemned};
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Objects;
use crate::archive::sets::numbers::Numbers;
use crate::archive::sets::{Set, Sets};
use crate::error::Result;
use crate::tree::Time;

/// When the packs that are to go are deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    /// By the run that finds them, which has the lock.
    AtOnce,
    /// By a run that finds them condemned for so many seconds.
    AfterGrace(i64),
}

impl Timing {
    /// Whether a deleted pack makes room for the next copy.
    pub fn frees_in_steps(self, objects: &Objects) -> bool {
        self == Self::AtOnce && !objects.abilities.rewrites_whole
    }

    fn is_over(self, since: i64) -> bool {
        match self {
            Self::AtOnce | Self::AfterGrace(0) => true,
            Self::AfterGrace(seconds) => since.saturating_add(seconds) <= Time::now().seconds,
        }
    }
}

/// A pack that is in no index may show that an index object has gone missing, together with packs of deltas.
fn may_have_deltas(objects: &Objects, inventory: &Inventory) -> bool {
    let has_strays = inventory.live_packs().any(|pack| !pack.is_indexed());
    objects.version >= 2 && (has_strays || inventory.blocks.iter().any(|block| block.has_deltas))
}

/// Half of what the disk has to spare, so that the packs can still be copied afterwards.
fn room_to_rewrite(objects: &Objects) -> Result<u64> {
    let Some(free) = objects.backend.free_space() else { return Ok(u64::MAX) };
    Ok(free.saturating_sub(if objects.abilities.rewrites_whole { objects.size()? } else { 0 }) / 2)
}

/// Estimates, as blobs compress differently among other neighbours.
#[derive(Debug, Default, Clone, Copy)]
pub struct Gain {
    pub freed_bytes: u64,
    pub waiting_bytes: u64,
}

/// What giving back space would do.
pub struct Plan<'a> {
    pub index: Index<'a>,
    pub timing: Timing,
    /// Those that stay.
    pub sets: Vec<Set>,
    /// Whether the index lacks a blob of theirs.
    pub has_loss: bool,
    /// The copy of each needed blob that is to stay, and of each base of those.
    pub used: Marks,
    pub delete: BTreeSet<ObjectId>,
    /// To be deleted by a later run.
    pub condemn: BTreeSet<ObjectId>,
    /// Condemnations that this carries out.
    pub served: Vec<Name>,
    /// The packs that go, now or later.
    pub going: BTreeMap<ObjectId, Remains>,
    /// Packs that will have the only copy of a blob which had several.
    pub verify: BTreeSet<ObjectId>,
    /// Whether the index lacks a used pack or names one that is gone, as after a run that failed.
    pub is_index_stale: bool,
    pub level: i32,
    pub parity: u8,
    pub gain: Gain,
    /// What would let a later plan free more. All else here holds without it.
    pub rewrites: Rewrites,
}

impl<'a> Plan<'a> {
    /// Without the `remaining` sets, all sets are read, once the condemnations have been.
    pub fn new(blobs: &'a Blobs<'a>, remaining: Option<&Sets>, parity: u8, timing: Timing) -> Result<Self> {
        let objects = &blobs.objects;
        let due = Vec::from_iter(condemned::all(objects)?.into_iter().filter(|(_, it)| timing.is_over(it.time)));
        let sets = match remaining {
            Some(sets) => sets,
            None => &Sets::read(objects, &Numbers::read(objects)?)?,
        };
        if let Some(number) = sets.damaged.first() {
            return Err(objects.damaged(format!("set {number} is lost, so what it needs is unknown")));
        }
        blobs.refresh();
        let index = blobs.index()?;
        let inventory = index.inventory();
        let mut plan = Self::empty(&index, timing, &sets.sound, parity);
        if sets.sound.is_empty() && Numbers::read(objects)?.highest() == 0 {
            // No set was ever forgotten, and none is listed. Either none was made yet, or they are out of sight, as on
            // a pool that lacks a disk. That must not cost every pack.
            return Ok(plan);
        } else if let Some(pack) = inventory.live_packs().find(|pack| pack.is_resized()) {
            return Err(objects.damaged(format!("{} has the wrong length", Name::Pack(pack.id))));
        }
        for (name, condemnation) in due {
            plan.served.push(name);
            plan.delete.extend(condemnation.packs.into_iter().map(ObjectId));
        }
        let usage = Usage::of(blobs, &index, &sets.sound)?;
        if usage.has_loss && may_have_deltas(objects, inventory) {
            // The pack may come back, or one base from elsewhere make a whole chain good again.
            return Err(objects.damaged("some files are lost, so which old data they need as bases is unknown"));
        }
        plan.is_index_stale = !inventory.missing.is_empty() && !usage.has_loss;
        for pack in inventory.live_packs() {
            let remains = usage.blocks.remains(inventory, pack);
            plan.is_index_stale |= !remains.is_empty && !pack.is_indexed();
            // A young pack that no index has may belong to a backup that is still running.
            let is_wasteful = remains.is_wasteful && (pack.is_indexed() || timing.is_over(pack.time));
            if is_wasteful || pack.is_condemned || plan.delete.contains(&pack.id) {
                plan.let_go(pack.id, remains.gain, pack.is_condemned);
                if !remains.is_empty {
                    plan.level = plan.level.max(pack.level.into());
                }
                plan.going.insert(pack.id, remains);
            }
        }
        for (&id, &length) in &inventory.retired {
            if usage.has_loss {
                // It may yet give up what is lost.
                plan.delete.remove(&id);
            } else {
                plan.let_go(id, length, inventory.condemned.contains(&id));
            }
        }
        if inventory.packs_with_deltas().next().is_some() {
            plan.rewrites = spare_bases::rewrites(&index, &usage, room_to_rewrite(objects)?)?;
        }
        let has_deltas = BTreeSet::from_iter(inventory.packs_with_deltas().map(|pack| pack.id));
        for (pack, rival) in usage.rivals {
            // A whole blob is hashed when it is copied, but in steps the other copy may have gone by then.
            let is_hashed_first =
                plan.going.contains_key(&pack) && !has_deltas.contains(&pack) && !timing.frees_in_steps(objects);
            if !is_hashed_first && rival.map_or(!plan.delete.is_empty(), |rival| plan.delete.contains(&rival)) {
                plan.verify.insert(pack);
            }
        }
        Ok(Self { used: usage.marks, has_loss: usage.has_loss, ..plan })
    }

    /// The packs that it deletes and of which nothing is needed, the largest first.
    pub fn unused(&self) -> Vec<ObjectId> {
        let mut unused = Vec::from_iter(self.going.iter().filter(|(id, it)| it.is_empty && self.delete.contains(id)));
        unused.sort_by_key(|(_, remains)| std::cmp::Reverse(remains.gain));
        unused.into_iter().map(|(&id, _)| id).collect()
    }

    /// What it gains if it cannot be carried out, as another writer has come between.
    pub fn gain_put_off(&self) -> Gain {
        Gain { freed_bytes: 0, waiting_bytes: self.gain.freed_bytes + self.gain.waiting_bytes }
    }

    /// What this plan gains together with its rewrites.
    pub fn full_gain(&self) -> Gain {
        let mut gain = self.gain;
        if self.timing == Timing::AtOnce {
            gain.freed_bytes += self.rewrites.gain;
        } else {
            gain.waiting_bytes += self.rewrites.gain;
        }
        gain
    }

    fn empty(index: &Index<'a>, timing: Timing, sets: &[Set], parity: u8) -> Self {
        Self {
            index: index.clone(),
            timing,
            sets: sets.to_vec(),
            has_loss: false,
            used: Marks::new(index.inventory()),
            delete: BTreeSet::new(),
            condemn: BTreeSet::new(),
            served: Vec::new(),
            going: BTreeMap::new(),
            verify: BTreeSet::new(),
            is_index_stale: false,
            level: DEFAULT_LEVEL,
            parity: sets.iter().map(|set| set.parity).fold(parity, u8::max),
            gain: Gain::default(),
            rewrites: Rewrites::default(),
        }
    }

    fn let_go(&mut self, pack: ObjectId, bytes: u64, is_condemned: bool) {
        if self.timing == Timing::AtOnce {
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
