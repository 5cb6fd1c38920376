//! The bytes of a file list to its entries. The list is untrusted: whatever this lets through is a real tree, with
//! plain names that differ within each directory, and children under directories only.

use std::ffi::{OsStr, OsString};
use std::io::{BufReader, Read};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::Fault;
use crate::archive::format::{self, ChunkRecord, EntryRecord, HoleRecord, KindRecord, XattrRecord};
use crate::content::{ContentId, Digest, MAX_CHUNK, Piece, Signature};
use crate::tree::{Device, Entry, FileData, Kind, MAX_DEPTH, MAX_PATH, Meta, Stamp, Time, Xattr};

struct Decoder<R> {
    list: BufReader<R>,
    entries_left: u64,
    /// The memory that the rest of the tree may take.
    budget: u64,
    mtime: i128,
    ctime: i128,
    inode: u64,
}

fn require(condition: bool, otherwise: &'static str) -> Result<(), Fault> {
    if condition { Ok(()) } else { Err(Fault::Malformed(otherwise)) }
}

/// Reads a list of exactly `entries` entries, which may take `budget` bytes of memory together.
pub fn decode<S>(
    list: impl Read,
    entries: u64,
    budget: u64,
    mut visit: impl FnMut(Option<&S>, Entry) -> S,
) -> Result<(), Fault> {
    let mut decoder =
        Decoder { list: BufReader::new(list), entries_left: entries, budget, mtime: 0, ctime: 0, inode: 0 };
    let root = decoder.entry()?;
    require(root.is_directory() && root.name.is_empty(), "has no root")?;
    let mut pending = vec![(visit(None, root), 0, 0)];
    let mut last = Vec::new();
    while let Some((parent, depth, path_length)) = pending.pop() {
        let first = pending.len();
        last.clear();
        for _ in 0..decoder.record::<u64>()? {
            let entry = decoder.entry()?;
            let name = entry.name.as_bytes();
            let is_plain = name != b"." && name != b".." && !name.contains(&b'/') && !name.contains(&0);
            require(is_plain && !name.is_empty(), "has a name that could lead outside the tree")?;
            require(name > &last[..], "has names that repeat or are out of order")?;
            last.clear();
            last.extend_from_slice(name);
            let path_length = path_length + name.len() + usize::from(depth > 0);
            require(path_length <= MAX_PATH, "has a path longer than the limit of 1 MiB")?;
            let is_directory = entry.is_directory();
            require(!is_directory || depth < MAX_DEPTH, "goes deeper than the limit of 4,096 directory levels")?;
            let state = visit(Some(&parent), entry);
            pending.extend(is_directory.then_some((state, depth + 1, path_length)));
        }
        pending[first..].reverse();
    }
    require(decoder.entries_left == 0, "has fewer entries than its set says")
}

impl<R: Read> Decoder<R> {
    fn record<T: bincode::Decode<()>>(&mut self) -> Result<T, Fault> {
        format::decode_next(&mut self.list)
            .ok_or(Fault::Malformed("has a record that is malformed or past the limit of 4 MiB"))
    }

    fn spend(&mut self, bytes: usize) -> Result<(), Fault> {
        self.budget = self.budget.checked_sub(bytes as u64).ok_or(Fault::TooLarge)?;
        Ok(())
    }

    /// Charges for `count` items before any is read, with the room that a growing vector wastes.
    fn many<T>(&mut self, count: u64, mut item: impl FnMut(&mut Self) -> Result<T, Fault>) -> Result<Vec<T>, Fault> {
        self.spend((count as usize).saturating_mul(2 * size_of::<T>()))?;
        (0..count).map(|_| item(self)).collect()
    }

    fn entry(&mut self) -> Result<Entry, Fault> {
        require(self.entries_left > 0, "has more entries than its set says")?;
        self.entries_left -= 1;
        let record: EntryRecord = self.record()?;
        self.spend(size_of::<Entry>() + 64 + record.name.len())?;
        (self.mtime, self.ctime) = (self.mtime.wrapping_add(record.mtime), self.ctime.wrapping_add(record.ctime));
        self.inode = self.inode.wrapping_add(record.inode as u64);
        let times = Time::from_nanos(self.mtime).zip(Time::from_nanos(self.ctime));
        let (mtime, ctime) = times.ok_or(Fault::Malformed("has a time out of range"))?;
        require(record.mode <= 0o7777, "has a mode out of range")?;
        let xattrs = self.many(record.xattrs.into(), |decoder| {
            let (name, value): XattrRecord = decoder.record()?;
            decoder.spend(name.len() + value.len() + 64).map(|()| Xattr { name, value })
        })?;
        let kind = match record.kind {
            KindRecord::Directory => Kind::Directory,
            KindRecord::File { size, id, signature, holes, chunks } => Kind::File(self.file(
                size,
                Digest { id: ContentId(id), signature: Signature(signature) },
                holes,
                chunks,
            )?),
            KindRecord::Symlink(target) => {
                self.spend(target.len())?;
                Kind::Symlink(OsString::from_vec(target).into())
            }
            KindRecord::Fifo => Kind::Fifo,
            KindRecord::CharDevice(major, minor) => Kind::CharDevice(Device { major, minor }),
            KindRecord::BlockDevice(major, minor) => Kind::BlockDevice(Device { major, minor }),
        };
        Ok(Entry {
            name: Box::<OsStr>::from(OsString::from_vec(record.name)),
            kind,
            meta: Meta { mode: record.mode, uid: record.uid, gid: record.gid, mtime, xattrs: xattrs.into() },
            stamp: Stamp {
                device: record.device.into(),
                inode: self.inode,
                ctime,
                names: 1 + u32::from(record.linked),
            },
        })
    }

    fn file(&mut self, size: u64, digest: Digest, holes: u64, chunks: u64) -> Result<FileData, Fault> {
        require(size <= i64::MAX as u64 && (chunks == 0 || size > MAX_CHUNK as u64), "has a size out of range")?;
        let next = |end: &mut u64, gap: u64, length: u64| -> Result<Range<u64>, Fault> {
            let start = end.saturating_add(gap);
            *end = start.saturating_add(length);
            require(length > 0 && *end <= size, "has a hole or a chunk outside its file").map(|()| start..*end)
        };
        let mut end = 0;
        let holes = self.many(holes, |decoder| {
            decoder.record().and_then(|(gap, length): HoleRecord| next(&mut end, gap, length))
        })?;
        end = 0;
        let chunks = self.many(chunks, |decoder| {
            let (gap, (id, length)): ChunkRecord = decoder.record()?;
            require(length as usize <= MAX_CHUNK, "has a chunk past the limit of 2 MiB")?;
            Ok(Piece { offset: next(&mut end, gap, length.into())?.start, length, id: ContentId(id) })
        })?;
        Ok(FileData::new(size, digest, holes, chunks))
    }
}
