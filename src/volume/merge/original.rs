//! The two sides of a comparison: a user's file under a lease, and the original that it may equal.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use crate::sys::lease::Leased;
use crate::tree::{EntryId, Status};
use crate::volume::catalog::Stored;
use crate::volume::guard;

/// A file that is under a lease, and has not changed since the scan.
pub struct LeasedFile {
    pub id: EntryId,
    pub path: PathBuf,
    pub file: Leased,
    pub status: Status,
}

/// The copy of a content that equal files are compared and merged with.
pub struct Original {
    pub stored: Option<Stored>,
    pub store_file: Option<File>,
    /// The first of the equal files, for as long as its bytes stand in for the store file's.
    pub first: Option<LeasedFile>,
}

impl Original {
    pub fn file(&self) -> io::Result<&File> {
        self.first.as_ref().map(|first| &*first.file).or(self.store_file.as_ref()).ok_or_else(guard::changed)
    }
}
