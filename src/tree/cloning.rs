//! Whether a file system can share blocks between files. Its type does not say, so it is tried.

use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;

use rustix::fs;

use super::create::Staged;
use crate::sys::extents::{Extents, share};

/// The size of the files that a file system is tried with. btrfs would keep a smaller one inline.
const TRIAL_SIZE: usize = 4096;

fn trial_file(directory: BorrowedFd<'_>) -> io::Result<Staged<'_>> {
    let staged = Staged::trial(directory)?;
    staged.file.write_all_at(&[1; TRIAL_SIZE], 0).map(|()| staged)
}

/// Whether a new file in this directory can be a clone of another, found by trying.
pub fn can_clone(directory: BorrowedFd<'_>) -> bool {
    let attempt = || io::Result::Ok(fs::ioctl_ficlone(&Staged::trial(directory)?.file, &trial_file(directory)?.file)?);
    attempt().is_ok()
}

/// How far a file system can share blocks between files.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cloning {
    None,
    /// As on OpenZFS. That is too little for a clone volume.
    NewFilesOnly,
    /// It also compares and shares files that exist, and shows which blocks they share.
    Full,
}

impl Cloning {
    /// Found by trying.
    pub fn of(directory: BorrowedFd<'_>) -> Self {
        let deduplicate = || -> io::Result<bool> {
            let (one, other, size) = (trial_file(directory)?, trial_file(directory)?, TRIAL_SIZE as u64);
            Extents::of(&one.file, size)?;
            share(&one.file, &other.file, 0..size)
        };
        if !can_clone(directory) {
            Self::None
        } else if deduplicate().unwrap_or(false) {
            Self::Full
        } else {
            Self::NewFilesOnly
        }
    }
}
