//! Which packs are to go, and what must first be copied out of them. Nothing here writes.

use std::collections::{BTreeMap, BTreeSet};

use super::spare_bases::{self, Rewrites};
use super::usage::{Remains, Usage};
use crate::archive::blobs::index::{Index, Inventory, Marks};
use crate::archive::blobs::{Blobs, DEFAULT_LEVEL, condemned};
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Objects;
use crate::archive::sets::Sets;
use crate::archive::sets::numbers::Numbers;
use crate::error::Result;
use crate::tree::Time;

/// Whether a deleted pack makes room for the next copy.
pub fn frees_in_steps(objects: &Objects) -> bool {
    objects.abilities.has_lock && !objects.abilities.rewrites_whole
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
    /// The copy of each needed blob that is to stay, and of each base of those.
    pub used: Marks,
    pub delete: BTreeSet<ObjectId>,
    /// Only where writers take no lock: to be deleted by a later run.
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
    /// Without the `remaining` sets, all sets are read, once the condemnations have been. `grace` is in seconds.
    pub fn new(blobs: &'a Blobs<'a>, remaining: Option<&Sets>, parity: u8, grace: i64) -> Result<Self> {
        let (objects, locks) = (&blobs.objects, blobs.objects.abilities.has_lock);
        let is_old = |time: i64| locks || grace == 0 || time.saturating_add(grace) <= Time::now().seconds;
        let due = Vec::from_iter(condemned::all(objects)?.into_iter().filter(|(_, it)| is_old(it.time)));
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
        let mut plan = Self::empty(&index, sets.sound.iter().map(|set| set.parity).fold(parity, u8::max));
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
            let is_wasteful = remains.is_wasteful && (pack.is_indexed() || is_old(pack.time));
            if is_wasteful || pack.is_condemned || plan.delete.contains(&pack.id) {
                plan.let_go(pack.id, remains.gain, locks, pack.is_condemned);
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
                plan.let_go(id, length, locks, inventory.condemned.contains(&id));
            }
        }
        if inventory.packs_with_deltas().next().is_some() {
            plan.rewrites = spare_bases::rewrites(&index, &usage, room_to_rewrite(objects)?)?;
        }
        for (pack, rival) in usage.rivals {
            // The other copy may go before this one has been read.
            let is_read_first = plan.going.contains_key(&pack) && !frees_in_steps(objects);
            if !is_read_first && plan.delete.contains(&rival) {
                plan.verify.insert(pack);
            }
        }
        Ok(Self { used: usage.marks, ..plan })
    }

    /// What this plan gains together with its rewrites.
    pub fn full_gain(&self, objects: &Objects) -> Gain {
        let mut gain = self.gain;
        if objects.abilities.has_lock {
            gain.freed_bytes += self.rewrites.gain;
        } else {
            gain.waiting_bytes += self.rewrites.gain;
        }
        gain
    }

    fn empty(index: &Index<'a>, parity: u8) -> Self {
        Self {
            index: index.clone(),
            used: Marks::new(index.inventory()),
            delete: BTreeSet::new(),
            condemn: BTreeSet::new(),
            served: Vec::new(),
            going: BTreeMap::new(),
            verify: BTreeSet::new(),
            is_index_stale: false,
            level: DEFAULT_LEVEL,
            parity,
            gain: Gain::default(),
            rewrites: Rewrites::default(),
        }
    }

    fn let_go(&mut self, pack: ObjectId, bytes: u64, locks: bool, is_condemned: bool) {
        if locks {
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
