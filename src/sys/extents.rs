//! Sharing blocks between files, and seeing which are shared.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

const FIEMAP: Opcode = opcode::read_write::<[u64; 4]>(b'f', 11);
const FIDEDUPERANGE: Opcode = opcode::read_write::<[u64; 3]>(0x94, 54);

const SYNC_FIRST: u32 = 0x1;
const LAST: u32 = 0x1;
/// These flags mark an extent as unknown, delayed, unaligned, inline or packed. Its physical address then means
/// nothing.
const UNPLACED: u32 = 0x2 | 0x4 | 0x100 | 0x200 | 0x400;
const ENCODED: u32 = 0x8;
const UNWRITTEN: u32 = 0x800;
const SHARED: u32 = 0x2000;
const AT_ONCE: usize = 32;

/// `struct fiemap_extent`
#[repr(C)]
#[derive(Default, Clone, Copy)]
struct RawExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

/// `struct fiemap` with its array
#[repr(C)]
#[derive(Default)]
struct RawMap {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    capacity: u32,
    reserved: u32,
    extents: [RawExtent; AT_ONCE],
}

/// `struct file_dedupe_range` with one destination
#[repr(C)]
#[derive(Default)]
struct RawDedupe {
    source_offset: u64,
    length: u64,
    destinations: u16,
    reserved16: u16,
    reserved32: u32,
    descriptor: i64,
    offset: u64,
    done: u64,
    status: i32,
    reserved: u32,
}

/// Written bytes of a file that lie side by side on the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Run {
    logical: u64,
    physical: u64,
    length: u64,
    /// Whether the run is compressed, so that only its start has an address.
    encoded: bool,
}

/// Where on the disk a file's bytes are.
#[derive(Debug, Clone, Default)]
pub struct Extents {
    runs: Vec<Run>,
    /// Some bytes have no blocks to share, as in a small file on btrfs.
    pub unplaced: bool,
    /// The bytes of storage that no other file uses.
    pub exclusive: u64,
}

impl Extents {
    /// Reads a file's extents. Dirty pages are written first, so that the map describes what a read would give.
    pub fn of(file: &File, size: u64) -> io::Result<Self> {
        let mut extents = Self::default();
        let mut start = 0;
        while start < size {
            let mut map = RawMap {
                start,
                length: size - start,
                flags: SYNC_FIRST,
                capacity: AT_ONCE as u32,
                ..RawMap::default()
            };
            // SAFETY: `RawMap` has the layout of `struct fiemap`, followed by room for `capacity` extents.
            unsafe { ioctl(file, Updater::<FIEMAP, RawMap>::new(&mut map)) }?;
            let found = &map.extents[..AT_ONCE.min(map.mapped as usize)];
            found.iter().for_each(|extent| extents.push(extent));
            match found.last() {
                Some(last) if last.flags & LAST == 0 && found.len() == AT_ONCE => start = last.logical + last.length,
                _ => break,
            }
        }
        Ok(extents)
    }

    fn push(&mut self, extent: &RawExtent) {
        let RawExtent { logical, physical, length, flags, .. } = *extent;
        self.unplaced |= flags & UNPLACED != 0;
        if flags & (SHARED | UNPLACED) == 0 {
            self.exclusive += length;
        }
        if flags & (UNWRITTEN | UNPLACED) != 0 {
            return;
        }
        let encoded = flags & ENCODED != 0;
        // The kernel splits a run wherever its sharing changes, which differs from one moment to the next.
        match self.runs.last_mut() {
            Some(last)
                if !encoded
                    && !last.encoded
                    && (last.logical + last.length, last.physical + last.length) == (logical, physical) =>
            {
                last.length += length;
            }
            _ => self.runs.push(Run { logical, physical, length, encoded }),
        }
    }

    /// Returns a hash that is equal for files whose whole maps agree, or `None` if there are no blocks to compare.
    pub fn fingerprint(&self) -> Option<[u8; 16]> {
        let mut hasher = blake3::Hasher::new();
        for run in &self.runs {
            hasher.update([run.logical, run.physical, run.length].map(u64::to_le_bytes).as_flattened());
        }
        hasher.finalize().as_bytes().first_chunk().copied().filter(|_| !self.unplaced && !self.runs.is_empty())
    }

    /// Returns whether two files of one size have blocks, and have all of them in common.
    pub fn same_as(&self, other: &Self) -> bool {
        !self.unplaced && !other.unplaced && !self.runs.is_empty() && self.runs == other.runs
    }

    /// Returns the ranges in which both files use the same blocks at the same offsets.
    pub fn in_common(&self, other: &Self) -> Vec<Range<u64>> {
        let mut common = Vec::new();
        for run in &self.runs {
            let end = run.logical + run.length;
            let first = other.runs.partition_point(|theirs| theirs.logical + theirs.length <= run.logical);
            for theirs in other.runs[first..].iter().take_while(|theirs| theirs.logical < end) {
                let aligned = run.physical.wrapping_sub(run.logical) == theirs.physical.wrapping_sub(theirs.logical);
                let is_shared = if run.encoded || theirs.encoded { run.physical == theirs.physical } else { aligned };
                if is_shared {
                    common.push(run.logical.max(theirs.logical)..end.min(theirs.logical + theirs.length));
                }
            }
        }
        common
    }
}

/// Makes `file` use the blocks of `source` in a range, if the kernel finds their bytes equal. No timestamp changes.
pub fn share(source: &File, file: &File, range: Range<u64>) -> io::Result<bool> {
    let mut offset = range.start;
    while offset < range.end {
        let mut request = RawDedupe {
            source_offset: offset,
            length: range.end - offset,
            destinations: 1,
            descriptor: file.as_raw_fd().into(),
            offset,
            ..RawDedupe::default()
        };
        // SAFETY: `RawDedupe` has the layout of `struct file_dedupe_range`, followed by the one destination that it
        // counts, and the borrow keeps that descriptor open.
        unsafe { ioctl(source, Updater::<FIDEDUPERANGE, RawDedupe>::new(&mut request)) }?;
        match request.status {
            0 if request.done > 0 => offset += request.done,
            0 => return Err(io::ErrorKind::Unsupported.into()),
            errno if errno < 0 => return Err(io::Error::from_raw_os_error(-errno)),
            _ => return Ok(false),
        }
    }
    Ok(true)
}
