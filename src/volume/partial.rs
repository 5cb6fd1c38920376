//! Partial links: stubs that were written to. A byte in a clean range is the store file's; any other is the stub's.
//!
//! The ranges are recorded twice. The current ones are right as long as the page cache lives, so a killed filter loses
//! no write. After a reboot the ones of the last sync count, so a write that never reached the disk leaves the old
//! bytes, and not zeros.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

const VERSION: u8 = 1;
const COPY_STEP: u64 = 1 << 20;

/// The start of this boot's random id, or `None` where it cannot be told.
static BOOT: LazyLock<Option<[u8; 8]>> = LazyLock::new(|| {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    crate::text::unhex(id.replace('-', "").get(..16)?)
});

/// The clean ranges of a partial link: in order, not empty, and apart.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Partial {
    clean: Vec<Range<u64>>,
    /// The ranges that were clean at the last sync. They cover all of `clean`.
    synced: Vec<Range<u64>>,
}

impl Partial {
    /// The most clean ranges that can be recorded. It keeps the xattr near 1 kB.
    pub const MAX_RANGES: usize = 32;

    /// Returns the state of a link of this size that nothing has been written to yet.
    pub fn whole(size: u64) -> Self {
        let clean: Vec<_> = std::iter::once(0..size).filter(|all| !all.is_empty()).collect();
        Self { synced: clean.clone(), clean }
    }

    /// Returns the clean ranges. They may reach past the end of a stub that was just cut short, so
    /// [`truncate`](Self::truncate) to its size first.
    pub fn clean(&self) -> &[Range<u64>] {
        &self.clean
    }

    /// Records that the stub now holds this range itself. That adds at most one clean range.
    pub fn mark_dirty(&mut self, dirty: Range<u64>) {
        cut(&mut self.clean, dirty);
    }

    /// Records that nothing of the store file lies past `size`.
    pub fn truncate(&mut self, size: u64) {
        cut(&mut self.clean, size..u64::MAX);
        cut(&mut self.synced, size..u64::MAX);
    }

    /// Records that the stub's own bytes are on disk.
    pub fn mark_synced(&mut self) {
        self.synced.clone_from(&self.clean);
    }

    /// Encodes the version, the boot id, and then the current and the synced ranges. Each list of ranges is a count
    /// byte followed by pairs of little-endian 64-bit start and end.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![VERSION];
        bytes.extend(BOOT.unwrap_or_default());
        for ranges in [&self.clean, &self.synced] {
            bytes.push(ranges.len() as u8);
            bytes.extend(ranges.iter().flat_map(|range| [range.start, range.end]).flat_map(u64::to_le_bytes));
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (boot, mut rest) = bytes.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let current = decode_ranges(&mut rest)?;
        let synced = decode_ranges(&mut rest)?;
        let clean = if *BOOT == Some(*boot) { current } else { synced.clone() };
        rest.is_empty().then_some(Self { clean, synced })
    }

    /// Copies every clean range into the stub. Once that is synced, the stub is a plain file but for its xattr.
    pub fn fill(&self, stub: &File, store: &File) -> io::Result<()> {
        let mut within = self.clone();
        within.truncate(stub.metadata()?.len());
        within.clean.into_iter().try_for_each(|range| Self::copy_in(stub, store, range))
    }

    /// Makes one range of the stub equal to the store file's, holes included.
    pub fn copy_in(stub: &File, store: &File, Range { mut start, end }: Range<u64>) -> io::Result<()> {
        if store.metadata()?.len() < end {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut buffer = vec![0; (end - start).min(COPY_STEP) as usize];
        while start < end {
            let data = match seek(store, SeekFrom::Data(start)) {
                Ok(data) => data.min(end),
                Err(Errno::NXIO) => end,
                Err(_) => start,
            };
            // The stub may hold a write there that was never recorded.
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            if data > start && fallocate(stub, punch, start, data - start).is_ok() {
                start = data;
                continue;
            }
            let hole = seek(store, SeekFrom::Hole(start)).ok().filter(|&hole| hole > start).unwrap_or(end);
            let piece = &mut buffer[..(hole.min(end) - start).min(COPY_STEP) as usize];
            store.read_exact_at(piece, start)?;
            stub.write_all_at(piece, start)?;
            start += piece.len() as u64;
        }
        Ok(())
    }
}

fn cut(ranges: &mut Vec<Range<u64>>, out: Range<u64>) {
    if !out.is_empty() {
        let sides = |range: &Range<u64>| [range.start..range.end.min(out.start), range.start.max(out.end)..range.end];
        *ranges = ranges.iter().flat_map(sides).filter(|side| !side.is_empty()).collect();
    }
}

fn decode_ranges(bytes: &mut &[u8]) -> Option<Vec<Range<u64>>> {
    let count = usize::from(*bytes.split_off_first()?);
    let bounds: Vec<u64> =
        bytes.split_off(..16 * count)?.as_chunks().0.iter().map(|&n| u64::from_le_bytes(n)).collect();
    let sound = count <= Partial::MAX_RANGES && bounds.is_sorted_by(|a, b| a < b);
    sound.then(|| bounds.chunks(2).map(|pair| pair[0]..pair[1]).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written() -> Partial {
        let mut partial = Partial::whole(100);
        partial.mark_dirty(10..20);
        partial.mark_synced();
        partial.mark_dirty(15..30);
        partial.truncate(90);
        partial
    }

    #[test]
    fn unsynced_writes_count_until_the_next_boot() {
        let mut bytes = written().encode();
        assert_eq!(Partial::decode(&bytes).unwrap().clean(), [0..10, 30..90]);
        bytes[1] ^= 1;
        assert_eq!(Partial::decode(&bytes).unwrap().clean(), [0..10, 20..90]);
    }

    #[test]
    fn a_cut_extended_or_disordered_record_is_refused() {
        let bytes = written().encode();
        assert!((0..bytes.len()).all(|length| Partial::decode(&bytes[..length]).is_none()));
        assert_eq!(Partial::decode(&[&bytes[..], &[0]].concat()), None);
        let mut disordered = bytes;
        disordered[10] = 50;
        assert_eq!(Partial::decode(&disordered), None);
    }
}
