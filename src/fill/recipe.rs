//! Where a content comes from, and in which pieces.

use std::ops::Range;

use crate::content::{Piece, data_ranges, is_zero};
use crate::tree::FileData;
use crate::volume::fill::Origin;

/// How an archive has cut a content.
#[derive(PartialEq)]
pub struct Recipe {
    pub origin: Origin,
    pub data: FileData,
}

impl Recipe {
    /// Returns the pieces that have any byte in a range.
    pub fn pieces_in(&self, range: Range<u64>) -> impl Iterator<Item = Piece> + '_ {
        let chunks = self.data.chunks();
        let first = chunks.partition_point(|chunk| chunk.range().end <= range.start);
        let whole = self.data.pieces().take(usize::from(!self.data.is_chunked() && range.start < self.data.size));
        whole.chain(chunks[first..].iter().copied()).take_while(move |piece| piece.offset < range.end)
    }

    /// Holes are not written, so a set that is wrong about them would have other bytes read.
    pub fn has_zeros_in_holes(&self, piece: Piece, bytes: &[u8]) -> bool {
        let data = Vec::from_iter(data_ranges(self.data.holes(), piece.range()));
        let within = |hole: Range<u64>| (hole.start - piece.offset) as usize..(hole.end - piece.offset) as usize;
        data_ranges(&data, piece.range()).all(|hole| is_zero(&bytes[within(hole)]))
    }

    /// Returns the number of a piece, if it is one of these.
    pub fn position(&self, piece: Piece) -> Option<usize> {
        let at = self.data.chunks().partition_point(|chunk| chunk.offset < piece.offset);
        let own = if self.data.is_chunked() { self.data.chunks().get(at).copied() } else { self.data.pieces().next() };
        (own == Some(piece)).then_some(at)
    }
}
