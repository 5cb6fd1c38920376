//! Content-defined cuts (FastCDC), so that an edit to a large content costs only its neighbourhood.

use std::borrow::Cow;
use std::ops::Range;

use fastcdc::v2020::{Normalization, cut_gear, get_gear_with_seed, select_masks};

use super::ContentId;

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
    pub fn of(offset: u64, chunk: &[u8]) -> Self {
        Self { offset, length: chunk.len() as u32, id: ContentId::of(chunk) }
    }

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

    /// The length of the chunk that `bytes` start with, if they are all that there is. It is 0 only if they are empty.
    pub(super) fn first(&self, bytes: &[u8]) -> usize {
        let (strict, loose) = self.masks;
        let (gear, shifted) = &self.gears;
        let shortest = self.average / 2;
        cut_gear(bytes, shortest, self.average, self.longest(), strict, loose, strict << 1, loose << 1, gear, shifted).1
    }

    /// As [`first`](Self::first), unless there is no chunk yet, or the bytes to come could move its end.
    pub(super) fn next(&self, bytes: &[u8], more_follow: bool) -> Option<usize> {
        let length = self.first(bytes);
        // The search goes through pairs of bytes, and looks no further than the pair in which it cuts.
        let is_final = if more_follow { length + 2 <= bytes.len() } else { length > 0 };
        is_final.then_some(length)
    }
}

/// Cuts bytes that are handed over in parts, zeros and all. For a file, see [`Cutter`](super::Cutter).
pub struct Chunker<'a, F> {
    cuts: &'a Cuts,
    store: F,
    /// The bytes that are in no chunk yet.
    pending: Vec<u8>,
}

impl<'a, E, F: FnMut(&[u8]) -> Result<(), E>> Chunker<'a, F> {
    /// `store` gets each chunk as it is cut.
    pub fn new(cuts: &'a Cuts, store: F) -> Self {
        Self { cuts, store, pending: Vec::new() }
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<(), E> {
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= 2 * self.cuts.longest() { self.cut(true) } else { Ok(()) }
    }

    fn cut(&mut self, more_follow: bool) -> Result<(), E> {
        let mut rest = &self.pending[..];
        while let Some(length) = self.cuts.next(rest, more_follow) {
            let chunk;
            (chunk, rest) = rest.split_at(length);
            (self.store)(chunk)?;
        }
        self.pending.drain(..self.pending.len() - rest.len());
        Ok(())
    }

    pub fn finish(mut self) -> Result<(), E> {
        self.cut(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_does_not_depend_on_how_much_has_come() {
        let cuts = Cuts::new(1024, 0);
        let mut noise = vec![0; 60_000];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        noise[..5000].fill(1);
        for bytes in noise.windows(4100).step_by(1000) {
            let whole = cuts.first(bytes);
            assert_eq!(cuts.next(bytes, true), Some(whole));
            for known in 0..bytes.len() {
                assert!(cuts.next(&bytes[..known], true).is_none_or(|length| length == whole));
            }
        }
    }
}
