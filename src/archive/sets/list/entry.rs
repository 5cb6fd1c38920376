//! One entry of a file list, in either format. A list is untrusted: what the rules here let through is a real tree, with
//! plain names that differ within each directory. A writer is held to the same rules and the same budget of memory.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::joined::Joined;
use crate::archive::format::{self, ChunkRecord, Decode, EntryRecord, HoleRecord, KindRecord, Reader, XattrRecord};
use crate::archive::objects::Objects;
use crate::content::{ContentId, Digest, Hole, MAX_CHUNK, Piece, Signature};
use crate::error::{ArchiveError, Error};
use crate::tree::{Device, Entry, FileData, Kind, MAX_DEPTH, MAX_PATH, Meta, Stamp, Time, Xattr};

/// Why a part of a file list cannot be read.
#[derive(Debug)]
pub enum Fault {
    /// Says what is wrong with it.
    Malformed(&'static str),
    Lost,
    TooLarge,
    Failed(Error),
}

impl Fault {
    /// The true cause of a fault that was met while reading from `joined`.
    pub fn behind(self, joined: &mut Joined) -> Self {
        match joined.failure.take() {
            Some(failure) => Self::Failed(failure),
            None if joined.is_cut => Self::Lost,
            None => self,
        }
    }

    pub fn into_error(self, objects: &Objects, set: u64) -> Error {
        match self {
            Self::Malformed(how) => objects.damaged(format!("the file list of set {set} {how}")),
            Self::Lost => objects.damaged(format!("part of the file list of set {set} is lost")),
            Self::TooLarge => {
                objects.error(ArchiveError::TooLarge(format!("set {set} does not fit in this machine's memory")))
            }
            Self::Failed(error) => error,
        }
    }
}

pub fn require(condition: bool, otherwise: &'static str) -> Result<(), Fault> {
    if condition { Ok(()) } else { Err(Fault::Malformed(otherwise)) }
}

/// Fails unless an entry may lie at this depth, after its sibling `before`, in a directory with a path of this length.
/// Returns the length of its own path.
pub fn require_place(entry: &Entry, depth: usize, before: &OsStr, directory_path: usize) -> Result<usize, Fault> {
    let name = entry.name.as_bytes();
    if depth == 0 {
        return require(entry.is_directory() && name.is_empty(), "has no root").map(|()| 0);
    }
    let is_plain = !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0);
    require(is_plain, "has a name that could lead outside the tree")?;
    require(name > before.as_bytes(), "has names that repeat or are out of order")?;
    let path = directory_path + name.len() + usize::from(depth > 1);
    require(path <= MAX_PATH, "has a path longer than the limit of 1 MiB")?;
    require(!entry.is_directory() || depth <= MAX_DEPTH, "goes deeper than the limit of 4,096 directory levels")?;
    Ok(path)
}

/// Fails if [`read_entry`] would refuse the numbers of this entry.
pub fn require_in_range(entry: &Entry) -> Result<(), Fault> {
    require(entry.meta.mode <= 0o7777, "has a mode out of range")?;
    let Some(file) = entry.file() else { return Ok(()) };
    let (size, chunks) = (file.size, file.chunks());
    require(size <= i64::MAX as u64 && (chunks.is_empty() || file.is_chunked()), "has a size out of range")?;
    require(chunks.iter().all(|chunk| chunk.length as usize <= MAX_CHUNK), "has a chunk past the limit of 2 MiB")?;
    let follow =
        |end, range: Range<u64>| (end <= range.start && !range.is_empty() && range.end <= size).then_some(range.end);
    let holes_fit = file.holes().iter().cloned().try_fold(0, follow).is_some();
    let chunks_fit = chunks.iter().map(|chunk| chunk.range()).try_fold(0, follow).is_some();
    require(holes_fit && chunks_fit, "has a hole or a chunk outside its file")
}

const PER_ENTRY: usize = size_of::<Entry>() + 64;
const PER_XATTR: usize = 2 * size_of::<Xattr>() + 64;

/// The memory that the entries which a reader holds at once may take.
pub struct Budget(pub u64);

impl Budget {
    pub fn of_this_machine() -> Self {
        Self(crate::memory::limit() / 2)
    }

    /// What reading an entry spends. It counts the room that a growing vector wastes.
    pub fn cost(entry: &Entry) -> u64 {
        let xattrs: usize = entry.meta.xattrs.iter().map(|it| PER_XATTR + it.name.len() + it.value.len()).sum();
        let of_kind = match &entry.kind {
            Kind::File(file) => 2 * (size_of_val(file.holes()) + size_of_val(file.chunks())),
            Kind::Symlink(target) => target.len(),
            _ => 0,
        };
        (PER_ENTRY + entry.name.len() + xattrs + of_kind) as u64
    }

    pub fn spend(&mut self, bytes: u64) -> Result<(), Fault> {
        self.0 = self.0.checked_sub(bytes).ok_or(Fault::TooLarge)?;
        Ok(())
    }
}

/// The times and the inode of the entry before. Those of an entry are stored as differences from them.
#[derive(Default, Clone)]
pub struct EntryBefore {
    mtime: i128,
    ctime: i128,
    inode: i64,
}

impl EntryBefore {
    pub fn subtract_from(&mut self, record: &mut EntryRecord) {
        let own = Self { mtime: record.mtime, ctime: record.ctime, inode: record.inode };
        record.mtime -= self.mtime;
        record.ctime -= self.ctime;
        record.inode = record.inode.wrapping_sub(self.inode);
        *self = own;
    }

    /// Returns the differences that the record had.
    pub fn add_to(&mut self, record: &mut EntryRecord) -> Self {
        let step = Self { mtime: record.mtime, ctime: record.ctime, inode: record.inode };
        self.advance(&step);
        record.mtime = self.mtime;
        record.ctime = self.ctime;
        record.inode = self.inode;
        step
    }

    /// Goes past an entry with these differences.
    pub fn advance(&mut self, step: &Self) {
        self.mtime = self.mtime.wrapping_add(step.mtime);
        self.ctime = self.ctime.wrapping_add(step.ctime);
        self.inode = self.inode.wrapping_add(step.inode);
    }
}

/// Numbers file systems as a list meets them, since their real numbers change between boots.
#[derive(Default)]
pub struct DeviceNumbers(HashMap<u64, u32>);

impl DeviceNumbers {
    pub fn number(&mut self, device: u64) -> u32 {
        let next = self.0.len() as u32;
        *self.0.entry(device).or_insert(next)
    }
}

/// An entry's record, with its own times and inode and not yet their differences.
pub fn record_of(entry: &Entry, device: u32) -> EntryRecord {
    let Entry { name, kind, meta, stamp } = entry;
    let kind = match kind {
        Kind::Directory => KindRecord::Directory,
        Kind::File(file) => KindRecord::File {
            size: file.size,
            id: file.digest.id.0,
            signature: file.digest.signature.0,
            holes: file.holes().len() as u64,
            chunks: file.chunks().len() as u64,
        },
        Kind::Symlink(target) => KindRecord::Symlink(target.as_bytes().to_vec()),
        Kind::Fifo => KindRecord::Fifo,
        Kind::CharDevice(device) => KindRecord::CharDevice(device.major, device.minor),
        Kind::BlockDevice(device) => KindRecord::BlockDevice(device.major, device.minor),
    };
    EntryRecord {
        name: name.as_bytes().to_vec(),
        kind,
        mode: meta.mode,
        uid: meta.uid,
        gid: meta.gid,
        mtime: meta.mtime.as_nanos(),
        ctime: stamp.ctime.as_nanos(),
        device,
        inode: stamp.inode as i64,
        linked: entry.hard_link_group().is_some(),
        xattrs: meta.xattrs.len() as u32,
    }
}

/// Adds an entry's tail to `out`: its xattrs, holes and chunks.
pub fn write_tail(entry: &Entry, out: &mut Vec<u8>) {
    for xattr in &entry.meta.xattrs {
        format::encode(&(&xattr.name, &xattr.value), out);
    }
    let Some(file) = entry.file() else { return };
    let mut end = 0;
    for hole in file.holes() {
        format::encode(&((hole.start - end, hole.end - hole.start) as HoleRecord), out);
        end = hole.end;
    }
    end = 0;
    for chunk in file.chunks() {
        format::encode(&((chunk.offset - end, (chunk.id.0, chunk.length)) as ChunkRecord), out);
        end = chunk.range().end;
    }
}

pub fn next_record<T: Decode<()>>(list: &mut impl Reader) -> Result<T, Fault> {
    format::decode_next(list).ok_or(Fault::Malformed("has a record that is malformed or past the limit of 4 MiB"))
}

/// Makes an entry of its record and its tail. Memory is charged before it is taken.
pub fn read_entry(record: EntryRecord, tail: &mut impl Reader, budget: &mut Budget) -> Result<Entry, Fault> {
    budget.spend((PER_ENTRY + record.name.len()) as u64 + u64::from(record.xattrs) * PER_XATTR as u64)?;
    let times = Time::from_nanos(record.mtime).zip(Time::from_nanos(record.ctime));
    let (mtime, ctime) = times.ok_or(Fault::Malformed("has a time out of range"))?;
    require(record.mode <= 0o7777, "has a mode out of range")?;
    let mut xattrs = Vec::new();
    for _ in 0..record.xattrs {
        let (name, value): XattrRecord = next_record(tail)?;
        budget.spend((name.len() + value.len()) as u64)?;
        xattrs.push(Xattr { name, value });
    }
    let kind = match record.kind {
        KindRecord::Directory => Kind::Directory,
        KindRecord::File { size, id, signature, holes, chunks } => {
            budget.spend(holes.saturating_mul(2 * size_of::<Hole>() as u64))?;
            budget.spend(chunks.saturating_mul(2 * size_of::<Piece>() as u64))?;
            let (holes, chunks) = read_layout(tail, size, holes, chunks)?;
            Kind::File(FileData::new(
                size,
                Digest { id: ContentId(id), signature: Signature(signature) },
                holes,
                chunks,
            ))
        }
        KindRecord::Symlink(target) => {
            budget.spend(target.len() as u64)?;
            Kind::Symlink(OsString::from_vec(target).into())
        }
        KindRecord::Fifo => Kind::Fifo,
        KindRecord::CharDevice(major, minor) => Kind::CharDevice(Device { major, minor }),
        KindRecord::BlockDevice(major, minor) => Kind::BlockDevice(Device { major, minor }),
    };
    let names = 1 + u32::from(record.linked);
    Ok(Entry {
        name: OsString::from_vec(record.name).into(),
        kind,
        meta: Meta { mode: record.mode, uid: record.uid, gid: record.gid, mtime, xattrs: xattrs.into() },
        stamp: Stamp { device: record.device.into(), inode: record.inode as u64, ctime, names },
    })
}

fn read_layout(tail: &mut impl Reader, size: u64, holes: u64, chunks: u64) -> Result<(Vec<Hole>, Vec<Piece>), Fault> {
    require(size <= i64::MAX as u64 && (chunks == 0 || size > MAX_CHUNK as u64), "has a size out of range")?;
    let next = |end: &mut u64, gap: u64, length: u64| -> Result<Range<u64>, Fault> {
        let start = end.saturating_add(gap);
        *end = start.saturating_add(length);
        require(length > 0 && *end <= size, "has a hole or a chunk outside its file").map(|()| start..*end)
    };
    let (mut layout, mut end) = ((Vec::new(), Vec::new()), 0);
    for _ in 0..holes {
        let (gap, length): HoleRecord = next_record(tail)?;
        layout.0.push(next(&mut end, gap, length)?);
    }
    end = 0;
    for _ in 0..chunks {
        let (gap, (id, length)): ChunkRecord = next_record(tail)?;
        require(length as usize <= MAX_CHUNK, "has a chunk past the limit of 2 MiB")?;
        layout.1.push(Piece { offset: next(&mut end, gap, length.into())?.start, length, id: ContentId(id) });
    }
    Ok(layout)
}
