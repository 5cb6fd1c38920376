//! Content-defined cuts (FastCDC), so that an edit to a large content costs only its neighbourhood.

use std::borrow::Cow;
use std::ops::Range;

use fastcdc::v2020::{Normalization, cut_gear, get_gear_with_seed, select_masks};

use super::{CELL, ContentId, is_zero};

/// No chunk is larger, and a content up to this size is not cut.
pub const MAX_CHUNK: usize = 2 << 20;

/// A chunk at its place in a content. What no piece covers is zeros.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Piece {
    pub offset: u64,
    pub length: u32,
    pub id: ContentId,
}

impl Piece {
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.length)
    }
}

/// Where to cut: the sizes, and a seed that makes the places differ between encrypted archives.
pub struct Cuts {
    average: usize,
    masks: (u64, u64),
    gears: (Cow<'static, [u64]>, Cow<'static, [u64]>),
}

impl Cuts {
    pub fn for_files(seed: u64) -> Self {
        Self::new(MAX_CHUNK / 4, seed)
    }

    /// File lists change in many small places, so their chunks are smaller.
    pub fn for_lists(seed: u64) -> Self {
        Self::new(32 << 10, seed)
    }

    fn new(average: usize, seed: u64) -> Self {
        Self { average, masks: select_masks(average, Normalization::Level1), gears: get_gear_with_seed(seed) }
    }

    fn longest(&self) -> usize {
        self.average * 4
    }

    fn first(&self, bytes: &[u8]) -> usize {
        let (strict, loose) = self.masks;
        let (gear, shifted) = &self.gears;
        let shortest = self.average / 2;
        cut_gear(bytes, shortest, self.average, self.longest(), strict, loose, strict << 1, loose << 1, gear, shifted).1
    }
}

/// Cuts one content, given in windows as by [`scan`](super::scan). Cells of zeros belong to no chunk.
pub struct Chunker<'a, F> {
    cuts: &'a Cuts,
    store: F,
    /// The bytes from `offset` on that are in no chunk yet.
    pending: Vec<u8>,
    offset: u64,
    pieces: Vec<Piece>,
}

impl<'a, E, F: FnMut(Piece, &[u8]) -> Result<(), E>> Chunker<'a, F> {
    /// `store` gets each chunk as it is cut.
    pub fn new(cuts: &'a Cuts, store: F) -> Self {
        Self { cuts, store, pending: Vec::new(), offset: 0, pieces: Vec::new() }
    }

    pub fn update(&mut self, offset: u64, window: &[u8]) -> Result<(), E> {
        for (at, cell) in (offset..).step_by(CELL).zip(window.chunks(CELL)).filter(|(_, cell)| !is_zero(cell)) {
            if at != self.offset + self.pending.len() as u64 {
                self.cut_down_to(0)?;
                self.offset = at;
            }
            self.append(cell)?;
        }
        Ok(())
    }

    /// Adds bytes right after the last ones, zeros or not.
    pub fn append(&mut self, bytes: &[u8]) -> Result<(), E> {
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= 2 * self.cuts.longest() { self.cut_down_to(self.cuts.longest()) } else { Ok(()) }
    }

    /// A cut is final only if a whole longest chunk follows its start, or nothing more will.
    fn cut_down_to(&mut self, keep: usize) -> Result<(), E> {
        let mut rest = &self.pending[..];
        while rest.len() > keep {
            let chunk;
            (chunk, rest) = rest.split_at(self.cuts.first(rest));
            let piece = Piece { offset: self.offset, length: chunk.len() as u32, id: ContentId::of(chunk) };
            (self.store)(piece, chunk)?;
            self.pieces.push(piece);
            self.offset += chunk.len() as u64;
        }
        self.pending.drain(..self.pending.len() - rest.len());
        Ok(())
    }

    pub fn finish(mut self) -> Result<Vec<Piece>, E> {
        self.cut_down_to(0)?;
        Ok(self.pieces)
    }
}
