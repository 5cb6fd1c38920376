//! Bases that only deltas still need. They can go once those deltas are stored whole, which pays if the bases and the
//! deltas together take clearly more room than the whole blobs will. Nothing here writes.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::usage::{BlockUsage, Usage};
use crate::archive::blobs::index::{Index, Inventory, Place, Route};
use crate::content::ContentId;
use crate::error::Result;
use crate::memory;

/// What is freed must be this many times what is written. With less, a nightly `forget` would rewrite too often.
const WORTH_REWRITING: f64 = 1.15;
/// What an id takes in a pack's table and in the index.
const PER_ID: u64 = 70;

/// Deltas that sets name, with the spare bases that they share. One that stayed a delta would keep those alive.
#[derive(Default)]
struct Family {
    /// Each with whether it is a part of a file list.
    deltas: Vec<(ContentId, bool)>,
    /// Where the deltas and the bases lie, each with about the bytes that it takes there.
    places: Vec<(Place, u64)>,
    /// About what the deltas will take once they are whole.
    cost: u64,
}

/// The deltas that are worth storing whole.
#[derive(Default)]
pub struct Rewrites {
    pub deltas: Vec<(ContentId, bool)>,
    /// The highest zstd level of the packs that this frees.
    pub level: u8,
    /// About how much smaller the archive gets by it.
    pub gain: u64,
}

/// No more than `room` bytes are to be written.
pub fn rewrites(index: &Index, usage: &Usage, mut room: u64) -> Result<Rewrites> {
    let inventory = index.inventory();
    let pays = |family: &Family, is_freed: &dyn Fn(Place) -> bool| {
        let freed: u64 = family.places.iter().filter(|(place, _)| is_freed(*place)).map(|(_, bytes)| bytes).sum();
        freed as f64 >= WORTH_REWRITING * family.cost as f64
    };
    let mut families = Vec::new();
    for family in all_families(index, usage)? {
        if pays(&family, &|_| true) && family.cost <= room {
            room -= family.cost;
            families.push(family);
        }
    }
    // A base is freed only if its pack is rewritten, and that depends on which other families are.
    loop {
        let mut blocks = usage.blocks.clone();
        families.iter().flat_map(|family| &family.places).for_each(|&(place, _)| blocks.release(place));
        let (gains, before) = (pack_gains(inventory, &blocks), families.len());
        families.retain(|family| pays(family, &|place| gains[inventory.block_of(place).pack as usize] > 0));
        if families.len() == before {
            let otherwise: u64 = pack_gains(inventory, &usage.blocks).iter().sum();
            let cost: u64 = families.iter().map(|family| family.cost).sum();
            let places = families.iter().flat_map(|family| &family.places);
            return Ok(Rewrites {
                level: places.map(|&(place, _)| inventory.pack_of(place).level).max().unwrap_or(0),
                gain: gains.iter().sum::<u64>().saturating_sub(otherwise + cost),
                deltas: families.into_iter().flat_map(|family| family.deltas).collect(),
            });
        }
    }
}

/// What each pack gives back; 0 if it stays.
fn pack_gains(inventory: &Inventory, blocks: &BlockUsage) -> Vec<u64> {
    let remains = inventory.packs.iter().map(|pack| (pack.is_live, blocks.remains(inventory, pack)));
    remains.map(|(is_live, remains)| if is_live && remains.is_wasteful { remains.gain } else { 0 }).collect()
}

fn all_families(index: &Index, usage: &Usage) -> Result<Vec<Family>> {
    let inventory = index.inventory();
    let mut finder =
        FamilyFinder { inventory, usage, families: Vec::new(), merged_into: Vec::new(), of_bases: HashMap::new() };
    index.for_each_table(inventory.packs_with_deltas(), |pack, table| {
        for (member, place) in inventory.blobs_of(pack, &table) {
            if member.delta.is_some()
                && usage.named.has(place)
                && let Some(route) = index.route_of(member.id, place, &|_| true)?
            {
                finder.add(&route);
            }
        }
        Ok(())
    })?;
    Ok(finder.families.into_iter().filter(|family| !family.deltas.is_empty()).collect())
}

/// Sorts deltas into families.
struct FamilyFinder<'a> {
    inventory: &'a Inventory,
    usage: &'a Usage,
    families: Vec<Family>,
    /// For each family the one that has taken it in, or else itself.
    merged_into: Vec<usize>,
    /// The family of each spare base, by its number.
    of_bases: HashMap<u32, usize>,
}

impl FamilyFinder<'_> {
    fn add(&mut self, delta: &Route) {
        let is_spare = |route: &Route| self.usage.marks.has(route.place) && !self.usage.named.has(route.place);
        let mut bases = Vec::from_iter(delta.bases.iter().filter(|base| is_spare(base)));
        // Past a batch of them, further families wait for a later run.
        let has_relatives = || delta.steps().iter().any(|step| self.of_bases.contains_key(&step.place.number));
        if bases.is_empty() || self.families.len() >= memory::batch_entries() && !has_relatives() {
            return;
        }
        let (inventory, own) = (self.inventory, self.families.len());
        let packed = |length: u32, beside| (f64::from(length) * inventory.block_of(beside).ratio().min(2.0)) as u64;
        let taken = |it: &Route| (it.place, packed(it.place.length, it.place) + PER_ID * (1 + it.bases.len() as u64));
        let mut family = Family {
            deltas: vec![(delta.id, inventory.block_of(delta.place).list)],
            places: vec![taken(delta)],
            cost: packed(delta.length, delta.anchor()) + PER_ID,
        };
        let mut relatives = Vec::new();
        while let Some(base) = bases.pop() {
            match self.of_bases.entry(base.place.number) {
                Entry::Occupied(known) => relatives.push(*known.get()),
                Entry::Vacant(slot) => {
                    slot.insert(own);
                    family.places.push(taken(base));
                    bases.extend(base.bases.iter().filter(|base| is_spare(base)));
                }
            }
        }
        self.families.push(family);
        self.merged_into.push(own);
        relatives.into_iter().for_each(|other| self.merge(own, other));
    }

    /// The smaller joins the larger, so that no way to the current family is long.
    fn merge(&mut self, one: usize, other: usize) {
        let mut both = [one, other].map(|mut family| {
            while self.merged_into[family] != family {
                family = self.merged_into[family];
            }
            family
        });
        both.sort_by_key(|&family| self.families[family].deltas.len());
        let [smaller, larger] = both;
        if smaller != larger {
            let Family { deltas, places, cost } = std::mem::take(&mut self.families[smaller]);
            let family = &mut self.families[larger];
            family.deltas.extend(deltas);
            family.places.extend(places);
            family.cost += cost;
            self.merged_into[smaller] = larger;
        }
    }
}
