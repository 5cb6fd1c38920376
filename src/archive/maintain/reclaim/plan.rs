//! Which packs are to go, and what must first be copied out of them. Nothing here writes.

use std::collections::{BTreeMap, BTreeSet};

use crate::archive::blobs::index::{Index, Inventory, Marks, Pack};
use crate::archive::blobs::{Blobs, DEFAULT_LEVEL, condemned};
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Objects;
use crate::archive::sets::list::{Sight, Survey};
use crate::archive::sets::numbers::Numbers;
use crate::archive::sets::{Set, Sets};
use crate::content::ContentId;
use crate::error::Result;
use crate::tree::Time;

/// A pack is rewritten once this share of it is unused.
const WORTH_REPACKING: f64 = 0.1;

/// Whether a deleted pack makes room for the next copy.
pub fn frees_in_steps(objects: &Objects) -> bool {
    objects.abilities.locks && !objects.abilities.rewrites_whole
}

/// What is still used of a pack that goes.
#[derive(Debug, Default)]
pub struct Remains {
    /// Of its blobs, decoded.
    pub used_bytes: u64,
    pub is_empty: bool,
    /// About what they will take in their new pack, and what is gained by that.
    pub bytes: u64,
    pub gain: u64,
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
    /// The copy of each needed blob that is to stay.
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
}

/// What some sets use.
struct Usage {
    marks: Marks,
    /// For each block, how many of its blobs and of its decoded bytes.
    of_blocks: Vec<(u32, u32)>,
    /// Packs with the used copy of a blob, each with a pack that has another copy.
    rivals: BTreeSet<(ObjectId, ObjectId)>,
    has_loss: bool,
}

impl Usage {
    fn of(blobs: &Blobs, index: &Index, sets: &[Set]) -> Result<Self> {
        let inventory = index.inventory();
        let of_blocks = vec![(0, 0); inventory.blocks.len()];
        let mut usage = Self { marks: Marks::new(inventory), of_blocks, rivals: BTreeSet::new(), has_loss: false };
        blobs.fetch_lists_ahead()?;
        let mut survey = Survey::new(blobs);
        for set in sets {
            survey.add_whole(set, |sight| match sight {
                Sight::Blob((id, _)) => usage.mark(index, ContentId(id)),
                Sight::File(file, _) => file.pieces().try_for_each(|piece| usage.mark(index, piece.id)),
            })?;
        }
        Ok(usage)
    }

    fn mark(&mut self, index: &Index, id: ContentId) -> Result<()> {
        match index.places(id)?.split_first() {
            None => self.has_loss = true,
            Some((&first, others)) if self.marks.mark(first) => {
                let (blobs, bytes) = &mut self.of_blocks[first.block as usize];
                *blobs += 1;
                *bytes += first.length;
                let pack = |place| index.inventory().pack_of(place).id;
                self.rivals.extend(others.iter().map(|&other| (pack(first), pack(other))));
            }
            Some(_) => {}
        }
        Ok(())
    }

    /// What is used of a pack, and which share of it that is, from 0 to 1.
    fn remains(&self, inventory: &Inventory, pack: &Pack) -> (Remains, f64) {
        let (mut remains, mut used, mut all) = (Remains { is_empty: true, ..Remains::default() }, 0.0, 0.0);
        for at in pack.blocks.clone().map(|at| at as usize) {
            let (block, (blobs, bytes)) = (&inventory.blocks[at], self.of_blocks[at]);
            used += block.within.len() as f64 * f64::from(bytes) / f64::from(block.decoded.max(1));
            all += block.within.len() as f64;
            remains.used_bytes += u64::from(bytes);
            remains.is_empty &= blobs == 0;
        }
        remains.gain = (pack.length as f64 * (1.0 - used / all)) as u64;
        remains.bytes = pack.length.saturating_sub(remains.gain);
        (remains, used / all)
    }
}

impl<'a> Plan<'a> {
    /// Without the `remaining` sets, all sets are read, once the condemnations have been. `grace` is in seconds.
    pub fn new(blobs: &'a Blobs<'a>, remaining: Option<&Sets>, parity: u8, grace: i64) -> Result<Self> {
        let (objects, locks) = (&blobs.objects, blobs.objects.abilities.locks);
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
        plan.is_index_stale = !inventory.missing.is_empty() && !usage.has_loss;
        for pack in inventory.live_packs() {
            let (remains, share) = usage.remains(inventory, pack);
            plan.is_index_stale |= !remains.is_empty && !pack.is_indexed();
            // A young pack that no index has may belong to a backup that is still running.
            let is_wasteful = 1.0 - share >= WORTH_REPACKING && (pack.is_indexed() || is_old(pack.time));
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
        for (pack, rival) in usage.rivals {
            // The other copy may go before this one has been read.
            let is_read_first = plan.going.contains_key(&pack) && !frees_in_steps(objects);
            if !is_read_first && plan.delete.contains(&rival) {
                plan.verify.insert(pack);
            }
        }
        Ok(Self { used: usage.marks, ..plan })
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
