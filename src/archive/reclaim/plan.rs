//! Which packs are to go, and what must first be copied out of them. Nothing here writes.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::archive::index::{Index, Pack};
use crate::archive::name::{Name, ObjectId};
use crate::archive::set::Sets;
use crate::archive::{Archive, DEFAULT_LEVEL, Set};
use crate::content::ContentId;
use crate::error::Result;
use crate::tree::Time;

/// A pack is rewritten once this share of it is unused.
const WORTH_REPACKING: f64 = 0.1;

/// What is still used of a pack that goes.
#[derive(Debug, Default)]
pub(super) struct Remains {
    pub(super) blobs: Vec<ContentId>,
    /// About what they will take in their new pack, and what is gained by that.
    pub(super) bytes: u64,
    pub(super) gain: u64,
}

/// What giving back space would do.
#[derive(Debug, Default)]
pub struct Plan {
    pub(super) delete: BTreeSet<ObjectId>,
    /// Only on a shared home: to be deleted by a later run.
    pub(super) condemn: BTreeSet<ObjectId>,
    /// Condemnations that this carries out.
    pub(super) served: Vec<Name>,
    /// The packs that go, now or later.
    pub(super) going: BTreeMap<ObjectId, Remains>,
    /// Packs that will have the only copy of a blob which had several.
    pub(super) verify: BTreeSet<ObjectId>,
    /// Whether a used pack is in no index, as after a run that failed between writing the two.
    pub(super) has_unindexed: bool,
    pub(super) level: i32,
    pub(super) parity: u8,
    pub gain: Gain,
}

/// Estimates, as blobs compress differently among other neighbours.
#[derive(Debug, Default, Clone, Copy)]
pub struct Gain {
    pub freed_bytes: u64,
    pub waiting_bytes: u64,
}

impl Archive<'_> {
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
    pub(in crate::archive) fn plan_reclaim(&self, remaining: &dyn Fn() -> Result<Sets>, grace: i64) -> Result<Plan> {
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
        if sets.sound.is_empty() && self.set_numbers()?.is_empty() && self.forgotten()?.highest(&BTreeSet::new()) == 0 {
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
