//! What a restore holds on DEST itself while it runs.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::tree::Root;

/// A read-only DEST of the caller's own, which is writable until this goes.
pub struct Writable(File, u32);

impl Writable {
    pub fn make(root: &Root, is_needed: bool) -> Option<Self> {
        let directory = root.read(Path::new("")).ok().filter(|_| is_needed && !rustix::process::geteuid().is_root())?;
        let mode = directory.metadata().ok().map(|it| it.mode()).filter(|mode| mode & 0o200 == 0)?;
        rustix::fs::fchmod(&directory, (mode | 0o200).into()).ok().map(|()| Self(directory, mode))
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
