//! A lock on DEST that all restores into it share. Only one that is alone there may take temporary files for leftovers.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use crate::tree::Root;

pub struct DestLock {
    directory: Option<File>,
    is_alone: bool,
}

impl DestLock {
    /// Keeps other restores from being alone, and until [`share`](Self::share) from starting unseen.
    pub fn take(root: &Root) -> Self {
        let directory = root.read(Path::new("")).ok();
        let is_alone = !directory.as_ref().is_some_and(|it| matches!(it.try_lock(), Err(TryLockError::WouldBlock)));
        Self { directory, is_alone }
    }

    pub fn remove_leftovers(&self, root: &Root, leftovers: &[(PathBuf, OsString)]) {
        for (directory, name) in leftovers.iter().filter(|_| self.is_alone) {
            let _ = root.directory(directory).map(|it| rustix::fs::unlinkat(it, name, rustix::fs::AtFlags::empty()));
        }
    }

    /// To be called before anything is written. The lock lasts as long as the file.
    pub fn share(self) -> Option<File> {
        self.directory.inspect(|directory| drop(directory.try_lock_shared()))
    }
}
