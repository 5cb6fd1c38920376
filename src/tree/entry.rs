//! One name in a tree, with everything that a set keeps about it.

use std::ffi::OsStr;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::fs::StatxTimestamp;

use crate::content::{Digest, Hole, MAX_CHUNK, Piece};

const NANOS: i128 = 1_000_000_000;

/// A time since 1970, of any sign. Packed, because a tree holds two for each entry.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(C, packed(4))]
pub struct Time {
    pub seconds: i64,
    /// Below one billion, and always counted forwards.
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() }
    }

    pub fn as_nanos(self) -> i128 {
        i128::from(self.seconds) * NANOS + i128::from(self.nanos)
    }

    pub fn from_nanos(nanos: i128) -> Option<Self> {
        Some(Self { seconds: nanos.div_euclid(NANOS).try_into().ok()?, nanos: nanos.rem_euclid(NANOS) as u32 })
    }

    /// Whether a file system that rounds times, as FAT does to two seconds, could have made one of these the other.
    pub fn is_near(self, other: Time) -> bool {
        (self.as_nanos() - other.as_nanos()).abs() <= 2 * NANOS
    }

    /// Whether a change made after `moment` must have got a later timestamp than this one. The kernel stamps files
    /// from a clock that ticks every 10 ms at worst, and a file system without fractions may round by two seconds.
    pub fn is_clearly_before(self, moment: Time) -> bool {
        let margin = if self.nanos == 0 { 2 * NANOS } else { 0 } + NANOS / 40;
        self.as_nanos() + margin < moment.as_nanos()
    }
}

impl From<StatxTimestamp> for Time {
    fn from(time: StatxTimestamp) -> Self {
        Self { seconds: time.tv_sec, nanos: time.tv_nsec }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Xattr {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

/// What a user can set on an inode.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Meta {
    /// Permissions with setuid, setgid and sticky; no type bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub mtime: Time,
    /// In order of name.
    pub xattrs: Box<[Xattr]>,
}

/// What tells an inode from others, and from its own past.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stamp {
    pub device: u64,
    pub inode: u64,
    pub ctime: Time,
    /// The number of names. A set keeps only whether there is more than one.
    pub names: u32,
}

impl Stamp {
    pub fn identity(&self) -> (u64, u64) {
        (self.device, self.inode)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

/// A regular file's content, and how it is laid out.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileData {
    pub size: u64,
    pub digest: Digest,
    /// Boxed, because most files are small and dense and have none.
    layout: Option<Box<(Vec<Hole>, Vec<Piece>)>>,
}

impl FileData {
    /// `chunks` is empty unless the file is [chunked](Self::is_chunked).
    pub fn new(size: u64, digest: Digest, holes: Vec<Hole>, chunks: Vec<Piece>) -> Self {
        Self { size, digest, layout: (!holes.is_empty() || !chunks.is_empty()).then(|| Box::new((holes, chunks))) }
    }

    pub fn unread(size: u64) -> Self {
        Self { size, digest: Digest::UNREAD, layout: None }
    }

    pub fn is_chunked(&self) -> bool {
        self.size > MAX_CHUNK as u64
    }

    pub fn holes(&self) -> &[Hole] {
        self.layout.as_ref().map_or(&[], |layout| &layout.0)
    }

    pub fn chunks(&self) -> &[Piece] {
        self.layout.as_ref().map_or(&[], |layout| &layout.1)
    }

    /// What an archive must hold to give this content back: its chunks, or the whole of a small one.
    pub fn pieces(&self) -> impl Iterator<Item = Piece> + '_ {
        let whole = Piece { offset: 0, length: self.size as u32, id: self.digest.id };
        (self.size > 0 && !self.is_chunked()).then_some(whole).into_iter().chain(self.chunks().iter().copied())
    }

    /// The stretches that no piece covers. They are zeros, whether the file had storage there or not.
    pub fn gaps(&self) -> Vec<Hole> {
        let ends = [0].into_iter().chain(self.pieces().map(|piece| piece.range().end));
        let starts = self.pieces().map(|piece| piece.offset).chain([self.size]);
        ends.zip(starts).map(|(end, start)| end..start).filter(|gap| !gap.is_empty()).collect()
    }

    pub fn with_gaps_as_holes(self) -> Self {
        let holes = self.gaps();
        Self::new(self.size, self.digest, holes, self.layout.map(|layout| layout.1).unwrap_or_default())
    }

    /// Equal for entries that claim the same of the same chunks.
    pub fn fingerprint(&self) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.size.to_le_bytes()).update(&self.digest.id.0).update(&self.digest.signature.0);
        for chunk in self.chunks() {
            hasher.update(&chunk.offset.to_le_bytes()).update(&chunk.length.to_le_bytes()).update(&chunk.id.0);
        }
        hasher.finalize()
    }

    /// The bytes that are not in holes.
    pub fn dense_size(&self) -> u64 {
        self.size - self.holes().iter().map(|hole| hole.end - hole.start).sum::<u64>()
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Kind {
    Directory,
    File(FileData),
    Symlink(Box<OsStr>),
    Fifo,
    CharDevice(Device),
    BlockDevice(Device),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    /// One path component; empty for the root.
    pub name: Box<OsStr>,
    pub kind: Kind,
    pub meta: Meta,
    pub stamp: Stamp,
}

impl Entry {
    pub fn is_directory(&self) -> bool {
        matches!(self.kind, Kind::Directory)
    }

    pub fn file(&self) -> Option<&FileData> {
        match &self.kind {
            Kind::File(file) => Some(file),
            _ => None,
        }
    }

    /// The size of a regular file; 0 for all else.
    pub fn size(&self) -> u64 {
        self.file().map_or(0, |file| file.size)
    }

    /// Whether both are of one type and hold the same, whatever their metadata and their holes.
    pub fn has_content_of(&self, other: &Entry) -> bool {
        match (&self.kind, &other.kind) {
            (Kind::File(own), Kind::File(other)) => (own.size, own.digest) == (other.size, other.digest),
            (own, other) => own == other,
        }
    }

    /// About how many bytes of memory it takes in a tree; for an unread file, once that has been read.
    pub fn footprint(&self) -> u64 {
        let xattrs: usize = self.meta.xattrs.iter().map(|xattr| 96 + xattr.name.len() + xattr.value.len()).sum();
        let of_kind = match &self.kind {
            Kind::File(file) if file.is_chunked() && file.digest == Digest::UNREAD => {
                (file.size / (MAX_CHUNK as u64 / 4)) as usize * size_of::<Piece>()
            }
            Kind::File(file) => size_of_val(file.holes()) + size_of_val(file.chunks()),
            Kind::Symlink(target) => target.len(),
            _ => 0,
        };
        (size_of::<Self>() + 32 + self.name.len() + xattrs + of_kind) as u64
    }

    /// What the names of one hard-linked inode have in common.
    pub fn hard_link_group(&self) -> Option<(u64, u64)> {
        (self.stamp.names > 1 && !self.is_directory()).then(|| self.stamp.identity())
    }
}
