//! What is known of an archive's packs, their blocks and its index objects. It has nothing for single blobs.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use crate::archive::blobs::pack_table::{Member, PackTable};
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::format::{Decode, Encode};
use crate::archive::objects::Object;

#[derive(Debug, Clone, Encode, Decode)]
pub struct Pack {
    pub id: ObjectId,
    pub time: i64,
    pub level: u8,
    /// The [`PackTable::fingerprint`] of its table.
    pub fingerprint: [u8; 16],
    /// Its part of [`Inventory::blocks`].
    pub blocks: Range<u32>,
    /// The place in [`Inventory::objects`] of an index object that has its table.
    pub source: Option<u32>,
    /// The length that its object should have.
    pub written_length: u64,
    /// The rest is what the back end shows now.
    pub length: u64,
    pub tag: Option<String>,
    /// Whether it is there, and not retired.
    pub is_live: bool,
    /// Whether it is going to be deleted.
    pub is_condemned: bool,
}

impl Pack {
    pub fn is_indexed(&self) -> bool {
        self.source.is_some()
    }

    /// Whether its object is longer or shorter than it was.
    pub fn is_resized(&self) -> bool {
        self.length != self.written_length
    }

    /// Whether a new set can rely on it.
    pub fn is_dependable(&self) -> bool {
        !self.is_condemned && !self.is_resized()
    }

    /// Of two copies of a blob the newer is preferred: it may have been stored because the older is damaged.
    pub fn rank(&self) -> impl Ord + use<> {
        (!self.is_dependable(), std::cmp::Reverse(self.time), self.id)
    }

    pub fn object(&self) -> Object {
        Object { name: Name::Pack(self.id), length: self.length, tag: self.tag.clone() }
    }
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct Block {
    /// Its pack's place in [`Inventory::packs`].
    pub pack: u32,
    pub within: Range<u32>,
    pub decoded: u32,
    /// The [`Place::number`] of its first blob.
    pub first_blob: u32,
    pub list: bool,
    /// Whether its blobs are stored as deltas. If not, they are all whole.
    pub has_deltas: bool,
}

impl Block {
    /// How much of the pack each of its decoded bytes takes.
    pub fn ratio(&self) -> f64 {
        self.within.len() as f64 / f64::from(self.decoded.max(1))
    }
}

/// One copy of a blob.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place {
    /// Counts all copies of all blobs, in the order of the blocks.
    pub number: u32,
    /// Its block's place in [`Inventory::blocks`].
    pub block: u32,
    /// Its bytes in the decoded block; of a delta, those of the difference.
    pub offset: u32,
    pub length: u32,
}

impl Place {
    pub fn bytes(self, block: &[u8]) -> Option<&[u8]> {
        block.get(self.offset as usize..)?.get(..self.length as usize)
    }
}

/// What one index object holds.
#[derive(Debug, Clone, Encode, Decode)]
pub struct IndexObject {
    pub id: ObjectId,
    pub length: u64,
    pub tag: Option<String>,
    /// The packs that it has a table of, or names in the clear.
    pub packs: Vec<ObjectId>,
    pub retires: Vec<ObjectId>,
    pub weight: usize,
    pub has_roll: bool,
}

impl IndexObject {
    pub fn object(&self) -> Object {
        Object { name: Name::Index(self.id), length: self.length, tag: self.tag.clone() }
    }
}

#[derive(Debug, Default)]
pub struct Inventory {
    /// Also those that are gone or retired, since the numbers of blobs must not depend on that.
    pub packs: Vec<Pack>,
    pub blocks: Vec<Block>,
    /// How many copies of blobs there are.
    pub blobs: u32,
    /// The index objects that can be read, and those that cannot.
    pub objects: Vec<IndexObject>,
    pub broken: Vec<Name>,
    /// Packs that an index object names and the back end lacks.
    pub missing: Vec<ObjectId>,
    pub condemned: HashSet<ObjectId>,
    /// Packs of which no table can be read.
    pub unreadable: Vec<ObjectId>,
    /// Damaged packs whose sound blobs have been copied out, with their lengths. They stay while anything is lost.
    pub retired: BTreeMap<ObjectId, u64>,
}

impl Inventory {
    /// Takes in a pack. `None` if its blobs cannot be numbered any more.
    pub fn add(&mut self, table: &PackTable, length: u64, source: Option<u32>) -> Option<&Pack> {
        let first = self.blocks.len() as u32;
        for block in table.blocks() {
            self.blocks.push(Block {
                pack: self.packs.len() as u32,
                within: block.within.clone(),
                decoded: block.decoded_length(),
                first_blob: self.blobs,
                list: block.list,
                has_deltas: !block.deltas.is_empty(),
            });
            self.blobs = self.blobs.checked_add(block.len() as u32)?;
        }
        self.packs.push(Pack {
            id: table.id(),
            time: table.record.time,
            level: table.record.level,
            fingerprint: table.fingerprint(),
            blocks: first..self.blocks.len() as u32,
            source,
            written_length: length,
            length,
            tag: None,
            is_live: false,
            is_condemned: false,
        });
        self.packs.last()
    }

    /// The blobs of a pack, given its table.
    pub fn blobs_of<'a>(
        &self,
        pack: &Pack,
        table: &'a PackTable,
    ) -> impl Iterator<Item = (Member<'a>, Place)> + use<'a> {
        let first_block = pack.blocks.start;
        let first_blob = self.blocks.get(first_block as usize).map_or(0, |block| block.first_blob);
        table.members().zip(0..).map(move |(member, position)| {
            let Member { block, offset, length, .. } = member;
            (member, Place { number: first_blob + position, block: first_block + block, offset, length })
        })
    }

    /// The copy with this number, and with these bytes of its block.
    pub fn place(&self, number: u32, offset: u32, length: u32) -> Option<Place> {
        let block = self.blocks.partition_point(|block| block.first_blob <= number).checked_sub(1)?;
        (number < self.blobs).then_some(Place { number, block: block as u32, offset, length })
    }

    pub fn block_of(&self, place: Place) -> &Block {
        &self.blocks[place.block as usize]
    }

    pub fn pack_of(&self, place: Place) -> &Pack {
        &self.packs[self.block_of(place).pack as usize]
    }

    /// The packs that are in use.
    pub fn live_packs(&self) -> impl Iterator<Item = &Pack> {
        self.packs.iter().filter(|pack| pack.is_live)
    }

    /// The packs in use that hold any delta.
    pub fn packs_with_deltas(&self) -> impl Iterator<Item = &Pack> {
        self.live_packs().filter(|pack| pack.blocks.clone().any(|at| self.blocks[at as usize].has_deltas))
    }
}

/// A bit for each copy of a blob.
pub struct Marks(Vec<u64>);

impl Marks {
    pub fn new(inventory: &Inventory) -> Self {
        Self(vec![0; inventory.blobs.div_ceil(64) as usize])
    }

    pub fn has(&self, place: Place) -> bool {
        self.0[place.number as usize / 64] >> (place.number % 64) & 1 == 1
    }

    /// Says whether it was not marked before.
    pub fn mark(&mut self, place: Place) -> bool {
        let is_new = !self.has(place);
        self.0[place.number as usize / 64] |= 1 << (place.number % 64);
        is_new
    }
}
