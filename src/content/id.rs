//! Content ids and signatures.

use std::fmt;

use super::{CELL, is_zero};
use crate::text;

/// Up to this size a content id is the plain BLAKE3 hash.
pub(super) const PLAIN_LIMIT: u64 = 1 << 30;
pub(super) const LARGE_CONTEXT: &str = "sis 2026-12 content id above 1 GiB";

/// The universal name of a content or a chunk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ContentId(pub [u8; 32]);

impl ContentId {
    /// The id of a chunk, or of a content that is in memory whole.
    pub fn of(bytes: &[u8]) -> Self {
        Digest::of(bytes).id
    }

    /// The first eight bytes, as a number that sorts as they do.
    pub fn prefix(&self) -> u64 {
        u64::from_be_bytes(*self.0.first_chunk().unwrap_or(&[0; 8]))
    }
}

impl std::hash::Hash for ContentId {
    /// Half of a cryptographic hash spreads as well as all of it.
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(&self.0[..16]);
    }
}

impl fmt::Display for ContentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text::hex(&self.0))
    }
}

impl fmt::Debug for ContentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Proves knowledge of a content, which its id alone does not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Signature(pub [u8; 8]);

/// A content's id and signature.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest {
    pub id: ContentId,
    pub signature: Signature,
}

impl Digest {
    /// Stands in for the digest of a file that has not been read yet.
    pub const UNREAD: Self = Self { id: ContentId([0; 32]), signature: Signature([0; 8]) };

    pub fn of(bytes: &[u8]) -> Self {
        let mut hasher = Hasher::new(bytes.len() as u64);
        hasher.update(0, bytes);
        hasher.finish()
    }

    pub(super) fn from_output(mut output: blake3::OutputReader) -> Self {
        let mut digest = Self::UNREAD;
        output.fill(&mut digest.id.0);
        output.fill(&mut digest.signature.0);
        digest
    }
}

/// What a content above 1 GiB hashes of a window: the offset and the hash of each cell that is not zeros.
pub(super) fn cell_records(offset: u64, window: &[u8]) -> impl Iterator<Item = [u8; 40]> {
    (offset..).step_by(CELL).zip(window.chunks(CELL)).filter(|(_, cell)| !is_zero(cell)).map(|(at, cell)| {
        let mut record = [0; 40];
        record[..8].copy_from_slice(&at.to_le_bytes());
        record[8..].copy_from_slice(blake3::hash(cell).as_bytes());
        record
    })
}

/// Computes the digest of a content of known size from its windows, as [`scan`](super::scan) gives them.
pub struct Hasher {
    state: blake3::Hasher,
    size: u64,
    position: u64,
}

impl Hasher {
    pub fn new(size: u64) -> Self {
        let mut state = blake3::Hasher::new();
        if size > PLAIN_LIMIT {
            state = blake3::Hasher::new_derive_key(LARGE_CONTEXT);
            state.update(&size.to_le_bytes());
        }
        Self { state, size, position: 0 }
    }

    /// Windows come in order and start on a cell boundary. What they skip is zeros.
    pub fn update(&mut self, offset: u64, window: &[u8]) {
        debug_assert!(offset.is_multiple_of(CELL as u64) && offset >= self.position);
        if self.size > PLAIN_LIMIT {
            for record in cell_records(offset, window) {
                self.state.update(&record);
            }
        } else {
            self.zeros_until(offset);
            self.state.update(window);
        }
        self.position = offset + window.len() as u64;
    }

    fn zeros_until(&mut self, end: u64) {
        for run in super::zeros(end.saturating_sub(self.position)) {
            self.state.update(run);
            self.position += run.len() as u64;
        }
    }

    pub fn finish(mut self) -> Digest {
        if self.size <= PLAIN_LIMIT {
            self.zeros_until(self.size);
        }
        Digest::from_output(self.state.finalize_xof())
    }
}

/// As [`Hasher`], for pieces that start and end anywhere.
pub struct PieceHasher {
    hasher: Hasher,
    /// The bytes so far of a cell that is not complete, and where it starts.
    cell: Vec<u8>,
    start: u64,
}

impl PieceHasher {
    pub fn new(size: u64) -> Self {
        Self { hasher: Hasher::new(size), cell: Vec::new(), start: 0 }
    }

    /// Pieces come in order, apart and within the size. What they skip is zeros.
    pub fn update(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let within = (offset % CELL as u64) as usize;
            if offset - within as u64 != self.start {
                self.end_cell();
                self.start = offset - within as u64;
            }
            let whole_cells = if within == 0 { bytes.len() - bytes.len() % CELL } else { 0 };
            let (part, rest) =
                bytes.split_at(if whole_cells > 0 { whole_cells } else { bytes.len().min(CELL - within) });
            if whole_cells > 0 {
                self.hasher.update(offset, part);
            } else {
                self.cell.resize(within, 0);
                self.cell.extend_from_slice(part);
            }
            offset += part.len() as u64;
            bytes = rest;
        }
    }

    fn end_cell(&mut self) {
        if !self.cell.is_empty() {
            self.cell.resize((self.hasher.size - self.start).min(CELL as u64) as usize, 0);
            self.hasher.update(self.start, &self.cell);
            self.cell.clear();
        }
    }

    pub fn finish(mut self) -> Digest {
        self.end_cell();
        self.hasher.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_id_and_signature_of_nothing_are_blake3s_published_vector() {
        let digest = Digest::of(b"");
        assert_eq!(digest.id.to_string(), "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262");
        assert_eq!(text::hex(&digest.signature.0), "e00f03e7b69af26b");
    }

    #[test]
    fn skipped_zeros_hash_as_written_ones() {
        for size in [4 * CELL as u64 + 7, PLAIN_LIMIT + 1] {
            let digest = |windows: &[(usize, u8)]| {
                let mut hasher = Hasher::new(size);
                for &(cell, byte) in windows {
                    hasher.update((cell * CELL) as u64, &[byte; CELL]);
                }
                hasher.finish()
            };
            assert_eq!(digest(&[(1, 9)]), digest(&[(0, 0), (1, 9), (2, 0)]));
            assert_ne!(digest(&[(1, 9)]), digest(&[(2, 9)]));
        }
    }

    #[test]
    fn pieces_give_the_digest_of_their_content_wherever_they_are_cut() {
        let cell = CELL as u64;
        let ranges = [3..10, 10..cell + 5, cell + 9..4 * cell, 4 * cell..6 * cell + 1, 9 * cell + 7..10 * cell + 70];
        let mut start = vec![0; 11 * CELL];
        for range in &ranges {
            range.clone().for_each(|at| start[at as usize] = (at % 251) as u8 + 1);
        }
        for size in [10 * cell + 70, 10 * cell + 99, PLAIN_LIMIT + 1] {
            let (mut whole, mut pieces) = (Hasher::new(size), PieceHasher::new(size));
            whole.update(0, &start[..start.len().min(size as usize)]);
            ranges.iter().for_each(|it| pieces.update(it.start, &start[it.start as usize..it.end as usize]));
            assert_eq!(pieces.finish(), whole.finish(), "{size}");
        }
    }
}
