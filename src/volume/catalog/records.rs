//! What the catalog records of store files and links.

use std::collections::HashMap;
use std::path::PathBuf;

use super::directories::DirectoryEntry;
use crate::tree::{Status, Time};
use crate::volume::stored::Stored;
use crate::volume::{FileKey, LinkId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Backpointer {
    pub link: LinkId,
    pub stored: Stored,
    /// The mark that the file had when it was last known to be a link.
    pub mark: Option<Mark>,
    /// One name that the link had. It is a hint: nothing tells the catalog when a clone is renamed.
    pub entry: DirectoryEntry,
}

/// What the catalog keeps of a file's size and times, to tell later whether it changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mark(pub i64);

impl Mark {
    pub fn new(size: u64, mtime: Time, ctime: Time) -> Self {
        let parts = [size, mtime.as_nanos() as u64, ctime.as_nanos() as u64];
        Self(parts.into_iter().fold(0, |mix: u64, part| mix.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ part) as i64)
    }

    pub fn of(status: &Status) -> Self {
        Self::new(status.size, status.meta.mtime, status.stamp.ctime)
    }

    /// Returns the mark of a status that was just read. Returns `None` if a write within the same tick of the clock
    /// could leave the mark unchanged.
    pub fn if_reliable(status: &Status) -> Option<Self> {
        let now = Time::now();
        (status.stamp.ctime.is_clearly_before(now) || status.meta.mtime.is_clearly_before(now))
            .then(|| Self::of(status))
    }
}

/// What the catalog says of one file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkRecord {
    NoBackpointer,
    /// The file has a backpointer without a mark, so it may have changed since it was a link.
    Unmarked,
    /// The file was a link when it had this mark.
    Marked(Mark),
}

/// A link, or a directory, that got another path.
pub struct Rename {
    pub file: FileKey,
    pub from: PathBuf,
    pub to: PathBuf,
}

/// Every link that has a mark, in little memory.
#[derive(Default)]
pub struct KnownLinks {
    /// The links are in order of key, and each has the number of its content.
    pub(super) links: Vec<(FileKey, Mark, i64)>,
    pub(super) contents: HashMap<i64, Stored>,
}

impl KnownLinks {
    /// Returns the content of a file that has not changed since it was known to be a link.
    pub fn get(&self, file: FileKey, mark: Mark) -> Option<Stored> {
        let (_, known, number) = self.links[self.links.binary_search_by_key(&file, |link| link.0).ok()?];
        self.contents.get(&number).copied().filter(|_| known == mark)
    }
}
