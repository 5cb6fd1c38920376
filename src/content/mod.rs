//! The bytes of files: their names (content ids), their holes, and how large ones are cut into chunks.
//! Ids and cuts depend on the bytes alone, never on where the holes are.

mod chunk;
mod cutter;
mod id;
mod read_ahead;
mod sparse;
mod stream_id;

pub use chunk::{Chunker, Cuts, MAX_CHUNK, Piece};
pub use cutter::{Cutter, StreamCutter, Stretch};
pub use id::{ContentId, Digest, Hasher, PieceHasher, Signature};
pub use read_ahead::ReadAhead;
pub use sparse::{Hole, data_ranges, digest, digest_file, digest_file_while, find_holes, read_around_holes, scan};
pub use stream_id::StreamHasher;

/// Runs of zeros are recognised in aligned cells of this size, both for ids and for cuts.
pub const CELL: usize = 64 << 10;

/// That many zeros, in runs of a cell at most.
pub fn zeros(length: u64) -> impl Iterator<Item = &'static [u8]> {
    static ZEROS: [u8; CELL] = [0; CELL];
    (0..length).step_by(CELL).map(move |at| &ZEROS[..(length - at).min(CELL as u64) as usize])
}

pub fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; _];
    bytes.chunks(ZEROS.len()).all(|run| *run == ZEROS[..run.len()])
}
