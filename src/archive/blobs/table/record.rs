//! A row of a table.

use crate::content::ContentId;
use crate::memory;

/// An id, and three numbers whose meaning is the table's own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Record {
    pub id: ContentId,
    pub values: [u32; 3],
}

impl Record {
    pub const BYTES: usize = 44;

    /// How many a table keeps in memory.
    pub fn most_in_memory() -> usize {
        2 * memory::batch_entries()
    }

    /// For a table of one wide number and one narrow one.
    pub fn wide(id: ContentId, wide: u64, narrow: u32) -> Self {
        Self { id, values: [(wide >> 32) as u32, wide as u32, narrow] }
    }

    pub fn as_wide(&self) -> (u64, u32) {
        (u64::from(self.values[0]) << 32 | u64::from(self.values[1]), self.values[2])
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.id.0);
        out.extend_from_slice(self.values.map(u32::to_le_bytes).as_flattened());
    }

    pub fn read(bytes: &[u8; Self::BYTES]) -> Self {
        let value = |number: usize| u32::from_le_bytes(std::array::from_fn(|at| bytes[32 + 4 * number + at]));
        Self { id: ContentId(std::array::from_fn(|at| bytes[at])), values: [0, 1, 2].map(value) }
    }

    /// Comparing the prefixes as numbers nearly always decides, and is much quicker than comparing ids.
    pub fn sort(records: &mut [Self]) {
        records.sort_unstable_by(|a, b| a.id.prefix().cmp(&b.id.prefix()).then_with(|| a.cmp(b)));
    }
}
