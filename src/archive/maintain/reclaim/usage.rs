//! Which copies of blobs some sets use. Each blob is followed to a whole one, so it can be rebuilt from these alone.

use std::collections::BTreeSet;

use crate::archive::blobs::Blobs;
use crate::archive::blobs::index::{Index, Inventory, LONGEST_LINEAGE, Marks, Pack, Place, Route};
use crate::archive::format::name::ObjectId;
use crate::archive::sets::Set;
use crate::archive::sets::list::{Sight, Survey};
use crate::content::ContentId;
use crate::error::Result;

/// A pack is rewritten once this share of it is unused.
const WORTH_REPACKING: f64 = 0.1;

pub struct Usage {
    pub marks: Marks,
    /// Those of them that a set names. The others are only bases.
    pub named: Marks,
    pub blocks: BlockUsage,
    /// Packs that the used copy of a blob needs, each with a pack that another copy may need; `None` for any.
    pub rivals: BTreeSet<(ObjectId, Option<ObjectId>)>,
    pub has_loss: bool,
}

/// For each block, how many of its blobs and of its decoded bytes are used.
#[derive(Clone)]
pub struct BlockUsage(Vec<(u32, u32)>);

/// What is still used of a pack.
#[derive(Debug, Default)]
pub struct Remains {
    /// Of its blobs, decoded.
    pub used_bytes: u64,
    pub is_empty: bool,
    pub is_wasteful: bool,
    /// About what they would take in a new pack, and what is gained by that.
    pub bytes: u64,
    pub gain: u64,
}

impl Usage {
    pub fn of(blobs: &Blobs, index: &Index, sets: &[Set]) -> Result<Self> {
        let inventory = index.inventory();
        let mut usage = Self {
            marks: Marks::new(inventory),
            named: Marks::new(inventory),
            blocks: BlockUsage(vec![(0, 0); inventory.blocks.len()]),
            rivals: BTreeSet::new(),
            has_loss: false,
        };
        blobs.fetch_lists_ahead()?;
        let mut survey = Survey::new(blobs);
        for set in sets {
            survey.add_whole(set, |sight| match sight {
                Sight::Blob((id, _)) => usage.add(index, ContentId(id)),
                Sight::File(file, _) => file.pieces().try_for_each(|piece| usage.add(index, piece.id)),
            })?;
        }
        Ok(usage)
    }

    fn add(&mut self, index: &Index, id: ContentId) -> Result<()> {
        if let [only] = index.places(id)?[..] {
            if self.named.has(only) {
                return Ok(());
            } else if !index.inventory().block_of(only).has_deltas {
                self.named.mark(only);
                self.mark(only);
                return Ok(());
            }
        }
        let Some(route) = index.route(id)? else {
            self.has_loss = true;
            return Ok(());
        };
        self.named.mark(route.place);
        for step in route.steps() {
            if self.mark(step.place) {
                self.add_rivals(index, step)?;
            }
        }
        Ok(())
    }

    fn mark(&mut self, place: Place) -> bool {
        let is_new = self.marks.mark(place);
        if is_new {
            let (blobs, bytes) = &mut self.blocks.0[place.block as usize];
            *blobs += 1;
            *bytes += place.length;
        }
        is_new
    }

    fn add_rivals(&mut self, index: &Index, used: &Route) -> Result<()> {
        let pack_of = |place| index.inventory().pack_of(place).id;
        for place in index.places(used.id)?.into_iter().filter(|&place| place != used.place) {
            // The shortest routes to its bases may share the damage of the used copy, so all of their copies count.
            let mut rivals = BTreeSet::from([Some(pack_of(place))]);
            for base in index.bases(used.id, place)? {
                let lineage = index.lineage(base)?;
                rivals.extend((lineage.len() >= LONGEST_LINEAGE).then_some(None));
                rivals.extend(lineage.into_iter().flat_map(|(_, places)| places).map(|place| Some(pack_of(place))));
            }
            for pack in used.steps().into_iter().map(|step| pack_of(step.place)) {
                self.rivals.extend(rivals.iter().map(|&rival| (pack, rival)));
            }
        }
        Ok(())
    }
}

impl BlockUsage {
    /// Takes back a place that was marked.
    pub fn release(&mut self, place: Place) {
        let (blobs, bytes) = &mut self.0[place.block as usize];
        *blobs -= 1;
        *bytes -= place.length;
    }

    pub fn remains(&self, inventory: &Inventory, pack: &Pack) -> Remains {
        let (mut remains, mut used, mut all) = (Remains { is_empty: true, ..Remains::default() }, 0.0, 0.0);
        for at in pack.blocks.clone().map(|at| at as usize) {
            let (block, (blobs, bytes)) = (&inventory.blocks[at], self.0[at]);
            used += f64::from(bytes) * block.ratio();
            all += block.within.len() as f64;
            remains.used_bytes += u64::from(bytes);
            remains.is_empty &= blobs == 0;
        }
        remains.is_wasteful = 1.0 - used / all >= WORTH_REPACKING;
        remains.gain = (pack.length as f64 * (1.0 - used / all)) as u64;
        remains.bytes = pack.length.saturating_sub(remains.gain);
        remains
    }
}
