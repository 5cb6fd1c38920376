//! The digest of a content whose size is known only at its end, in memory that does not grow with it.
//!
//! Above 1 GiB, what is hashed starts with the size. BLAKE3 is a tree over leaves of 1 KiB, and only the first leaf has
//! the size in it. So that leaf is kept back, and its siblings on the way to the root are hashed as their bytes come:
//! the second leaf, the next two, the next four, and so on.

use blake3::CHUNK_LEN;
use blake3::hazmat::{self, ChainingValue, ContextKey, HasherExt, Mode};

use super::id::{LARGE_CONTEXT, PLAIN_LIMIT, cell_records};
use super::{CELL, Digest};

/// Gives what a [`Hasher`](super::Hasher) gives that knows the size. The first GiB is hashed both ways.
#[derive(Default)]
pub struct StreamHasher {
    plain: blake3::Hasher,
    large: SizeLast,
    size: u64,
}

impl StreamHasher {
    /// Each window but the last is of whole cells.
    pub fn update(&mut self, window: &[u8]) {
        debug_assert!(self.size.is_multiple_of(CELL as u64));
        cell_records(self.size, window).for_each(|record| self.large.update(&record));
        self.size += window.len() as u64;
        if self.size <= PLAIN_LIMIT {
            self.plain.update(window);
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn finish(self) -> Digest {
        let is_plain = self.size <= PLAIN_LIMIT;
        Digest::from_output(if is_plain { self.plain.finalize_xof() } else { self.large.finish(self.size) })
    }
}

/// Hashes a size and the bytes that follow it, and is told the size last.
struct SizeLast {
    key: ContextKey,
    /// It starts with room for the size.
    first_leaf: Vec<u8>,
    /// The siblings that are complete, and the one after them with its offset, which is also its full length.
    complete: Vec<ChainingValue>,
    open: Option<(blake3::Hasher, u64)>,
}

impl Default for SizeLast {
    fn default() -> Self {
        let key = hazmat::hash_derive_key_context(LARGE_CONTEXT);
        Self { key, first_leaf: vec![0; size_of::<u64>()], complete: Vec::new(), open: None }
    }
}

impl SizeLast {
    fn update(&mut self, mut bytes: &[u8]) {
        let room = CHUNK_LEN - self.first_leaf.len();
        self.first_leaf.extend(bytes.split_off(..room.min(bytes.len())).unwrap_or_default());
        while !bytes.is_empty() {
            let (sibling, offset) = self.open.get_or_insert_with(|| {
                let offset = (CHUNK_LEN as u64) << self.complete.len();
                let mut sibling = blake3::Hasher::new_from_context_key(&self.key);
                sibling.set_input_offset(offset);
                (sibling, offset)
            });
            let length = (*offset - sibling.count()).min(bytes.len() as u64) as usize;
            sibling.update(bytes.split_off(..length).unwrap_or_default());
            if sibling.count() == *offset {
                self.end_sibling();
            }
        }
    }

    fn end_sibling(&mut self) {
        if let Some((sibling, _)) = self.open.take() {
            self.complete.push(sibling.finalize_non_root());
        }
    }

    fn finish(mut self, size: u64) -> blake3::OutputReader {
        self.end_sibling();
        self.first_leaf[..size_of::<u64>()].copy_from_slice(&size.to_le_bytes());
        let mut first = blake3::Hasher::new_from_context_key(&self.key);
        first.update(&self.first_leaf);
        let Some((last, inner)) = self.complete.split_last() else { return first.finalize_xof() };
        let mode = Mode::DeriveKeyMaterial(&self.key);
        let merge = |left, right| hazmat::merge_subtrees_non_root(&left, right, mode);
        hazmat::merge_subtrees_root_xof(&inner.iter().fold(first.finalize_non_root(), merge), last, mode)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_that_comes_last_hashes_as_one_that_comes_first() {
        let mut noise = vec![0; 70 * CHUNK_LEN];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        let around_leaves = (1..=70).flat_map(|leaves| leaves * CHUNK_LEN - 9..=leaves * CHUNK_LEN - 7);
        for length in around_leaves.chain([0]) {
            let (bytes, size) = (&noise[..length], PLAIN_LIMIT + length as u64);
            let mut late = SizeLast::default();
            bytes.chunks(40).for_each(|record| late.update(record));
            let first =
                blake3::Hasher::new_derive_key(LARGE_CONTEXT).update(&size.to_le_bytes()).update(bytes).finalize_xof();
            assert_eq!(Digest::from_output(late.finish(size)), Digest::from_output(first), "{length}");
        }
    }

    #[test]
    fn a_stream_has_the_digest_of_a_file_on_both_sides_of_the_limit() {
        let window = [7; CELL];
        for last in [CELL, 1] {
            // As after so many zeros, but for the plain hash.
            let skipped = if last == CELL { PLAIN_LIMIT - CELL as u64 } else { PLAIN_LIMIT };
            let mut stream = StreamHasher { size: skipped, ..StreamHasher::default() };
            stream.update(&window[..last]);
            let mut file = crate::content::Hasher::new(PLAIN_LIMIT + 1);
            file.update(skipped, &window[..last]);
            assert_eq!(stream.finish(), if last == CELL { Digest::of(&window) } else { file.finish() });
        }
    }
}
