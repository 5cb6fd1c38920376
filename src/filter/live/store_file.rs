//! Where an open link has its content from: a store file, or one that the fill is still bringing.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::fill::Coming;

#[derive(Clone)]
pub enum StoreFile {
    Here(Arc<File>),
    Coming(Coming),
}

impl From<File> for StoreFile {
    fn from(file: File) -> Self {
        Self::Here(Arc::new(file))
    }
}

impl StoreFile {
    /// Returns the file in the store, unless that has not arrived.
    pub fn arrived(&self) -> Option<&File> {
        match self {
            Self::Here(file) => Some(file),
            Self::Coming(coming) => coming.store_file(),
        }
    }

    /// Returns whether a range can be read without waiting for an archive.
    pub fn has(&self, range: Range<u64>) -> bool {
        match self {
            Self::Here(_) => true,
            Self::Coming(coming) => coming.has(range),
        }
    }

    /// Returns a file that has the content's bytes in this range. That may wait for an archive.
    pub fn file_with(&self, range: Range<u64>) -> io::Result<Arc<File>> {
        match self {
            Self::Here(file) => Ok(file.clone()),
            Self::Coming(coming) => coming.file_with(range),
        }
    }

    /// Returns the first data, or the first hole, at or after `offset`, as `lseek` would.
    pub fn seek(&self, offset: u64, data: bool) -> rustix::io::Result<u64> {
        match self {
            Self::Here(file) => seek_in(file, offset, data),
            Self::Coming(coming) => coming.seek(offset, data).ok_or(Errno::NXIO),
        }
    }
}

pub fn seek_in(file: &File, offset: u64, data: bool) -> rustix::io::Result<u64> {
    seek(file, if data { SeekFrom::Data(offset) } else { SeekFrom::Hole(offset) })
}
