//! Names and helpers that every part of a volume needs.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::io::Errno;

use crate::tree::{Root, list_directory};

/// Where below `PRIVATE` a stub volume keeps the user's tree.
pub const TREE: &str = "tree";

/// Up to this many files are synced one by one, which spares other users of the disk a `syncfs`.
pub const SYNC_SINGLY: usize = 16;

/// Returns the names in a directory, in order.
pub fn names(directory: &Root) -> io::Result<Vec<OsString>> {
    let mut names = list_directory(directory.read(Path::new(""))?.as_fd())?;
    names.sort();
    Ok(names)
}

/// Makes the error that says why a link cannot be read.
pub fn damage(cause: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

/// Returns whether opening failed because nothing of the wanted kind has that name.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP))
}
