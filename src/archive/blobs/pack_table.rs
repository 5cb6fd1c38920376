//! A pack's table: which blobs its blocks hold, whole or as deltas, and the sketches of some of them.

use std::ops::Range;

use crate::archive::format::envelope::MAX_BODY;
use crate::archive::format::name::ObjectId;
use crate::archive::format::{
    self, BlobRecord, DeltaRecord, MAX_BASES, MAX_DECODED, MAX_TIER, Sketch, TableExtras, TableRecord,
};
use crate::content::{ContentId, MAX_CHUNK};

pub const MAX_LEVEL: i32 = 19;
/// The length of a pack's first two numbers.
pub const PREAMBLE: u32 = 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PackTable {
    pub record: TableRecord,
    pub extras: TableExtras,
}

/// A block, which has either whole blobs or deltas.
pub struct TableBlock<'a> {
    /// Its bytes in the pack's body.
    pub within: Range<u32>,
    pub list: bool,
    pub blobs: &'a [BlobRecord],
    pub deltas: &'a [DeltaRecord],
}

/// A blob in a pack.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub id: ContentId,
    /// Which of the pack's blocks it is in, and its bytes there once that is decoded.
    pub block: u32,
    pub offset: u32,
    pub length: u32,
    pub delta: Option<&'a DeltaRecord>,
    pub sketch: Option<Sketch>,
}

impl<'a> TableBlock<'a> {
    pub fn len(&self) -> usize {
        self.blobs.len() + self.deltas.len()
    }

    /// Only of a table that is plausible.
    pub fn decoded_length(&self) -> u32 {
        self.contents().map(|(_, length, _)| length).sum()
    }

    /// Each blob's id, and the length of what the block has of it.
    fn contents(&self) -> impl Iterator<Item = (ContentId, u32, Option<&'a DeltaRecord>)> + use<'a> {
        let whole = self.blobs.iter().map(|&(id, length)| (ContentId(id), length, None));
        whole.chain(self.deltas.iter().map(|delta| (ContentId(delta.blob.0), delta.stored, Some(delta))))
    }
}

impl PackTable {
    /// One without blocks. In an index, that retires the pack.
    pub fn new(pack: ObjectId, time: i64, level: u8) -> Self {
        Self { record: TableRecord { id: pack.0, time, level, blocks: Vec::new() }, extras: TableExtras::default() }
    }

    pub fn retiring(pack: ObjectId) -> Self {
        Self::new(pack, 0, 0)
    }

    pub fn retires(&self) -> bool {
        self.record.blocks.is_empty()
    }

    pub fn id(&self) -> ObjectId {
        ObjectId(self.record.id)
    }

    /// How many ids it has: of blobs, and of their bases.
    pub fn weight(&self) -> usize {
        let whole: usize = self.record.blocks.iter().map(|block| block.blobs.len()).sum();
        whole + self.extras.deltas.iter().flatten().map(|delta| 1 + delta.bases.len()).sum::<usize>()
    }

    /// Whether its sizes are within the format's limits.
    pub fn is_plausible(&self) -> bool {
        let decoded = |block: TableBlock| block.contents().map(|(_, length, _)| u64::from(length)).sum::<u64>();
        let is_within = |delta: &DeltaRecord| {
            delta.blob.1 as usize <= MAX_CHUNK && delta.tier <= MAX_TIER && (1..=MAX_BASES).contains(&delta.bases.len())
        };
        i32::from(self.record.level) <= MAX_LEVEL
            && self.record.blocks.iter().map(|block| u64::from(block.stored)).sum::<u64>() <= MAX_BODY as u64
            && self.blocks().all(|block| decoded(block) <= MAX_DECODED as u64)
            && self.extras.deltas.iter().flatten().all(is_within)
    }

    /// Whether it says of every block what that holds.
    pub fn is_complete(&self) -> bool {
        self.blocks().all(|block| block.len() > 0)
    }

    /// Equal for tables that put the same blobs in the same places. Sketches are only hints, and do not count.
    pub fn fingerprint(&self) -> [u8; 16] {
        let hash = blake3::hash(&format::encoded(&(&self.record, &self.extras.deltas)));
        std::array::from_fn(|at| hash.as_bytes()[at])
    }

    pub fn blocks(&self) -> impl Iterator<Item = TableBlock<'_>> {
        let (mut end, mut deltas) = (PREAMBLE, self.extras.deltas.iter());
        self.record.blocks.iter().map(move |block| {
            end += block.stored;
            let own = if block.blobs.is_empty() { deltas.next() } else { None };
            let deltas = own.map_or(&[][..], Vec::as_slice);
            TableBlock { within: end - block.stored..end, list: block.list, blobs: &block.blobs, deltas }
        })
    }

    /// All blobs, in the order of the pack.
    pub fn members(&self) -> impl Iterator<Item = Member<'_>> {
        let mut sketches = self.extras.sketches.iter().peekable();
        let unsketched = self.blocks().zip(0..).flat_map(|(own, block)| {
            let mut end = 0;
            own.contents().map(move |(id, length, delta)| {
                end += length;
                Member { id, block, offset: end - length, length, delta, sketch: None }
            })
        });
        unsketched.zip(0..).map(move |(member, position)| {
            let sketch = sketches.next_if(|(of, _)| *of == position).map(|&(_, sketch)| sketch);
            Member { sketch, ..member }
        })
    }
}
