//! What a restore holds on DEST itself while it runs.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::UNFINISHED;
use crate::tree::Root;

/// A DEST of the caller's own that an earlier restore left read-only. Until this goes it is writable, and marked as
/// unfinished in case of a kill.
pub struct Writable(File, u32);

impl Writable {
    /// `mode` is that of the set's root.
    pub fn make(root: &Root, mode: u32) -> Option<Self> {
        let is_needed = mode & 0o200 == 0 && !rustix::process::geteuid().is_root();
        let directory = root.read(Path::new("")).ok().filter(|_| is_needed)?;
        directory.metadata().ok().filter(|found| found.mode() & 0o7777 == mode)?;
        rustix::fs::fchmod(&directory, UNFINISHED.into()).ok().map(|()| Self(directory, mode))
    }
}

impl Drop for Writable {
    fn drop(&mut self) {
        let _ = rustix::fs::fchmod(&self.0, self.1.into());
    }
}

/// A lock on DEST that all restores into it share. Only one that is alone there may take temporary files for leftovers.
pub struct Claim {
    directory: Option<File>,
    is_alone: bool,
}

impl Claim {
    pub fn take(root: &Root) -> Self {
        let directory = root.read(Path::new("")).ok();
        let is_alone =
            !directory.as_ref().is_some_and(|it| matches!(it.try_lock(), Err(std::fs::TryLockError::WouldBlock)));
        Self { directory, is_alone }
    }

    pub fn clear(&self, root: &Root, leftovers: &[(PathBuf, OsString)]) {
        for (directory, name) in leftovers.iter().filter(|_| self.is_alone) {
            let _ = root.directory(directory).map(|it| rustix::fs::unlinkat(it, name, rustix::fs::AtFlags::empty()));
        }
    }

    pub fn share(self) -> Option<File> {
        self.directory.inspect(|directory| drop(directory.try_lock_shared()))
    }
}
