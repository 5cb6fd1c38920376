//! One inode that the kernel knows. Its lock guards the real file while that is open.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::UNIX_EPOCH;

use fuser::{Generation, INodeNo};

use super::real_file::RealFile;
use crate::volume::catalog::Mark;

/// A name in a directory.
pub type Name = (INodeNo, OsString);

pub struct Node {
    pub id: INodeNo,
    /// This tells the node from an earlier file that had the same inode number.
    pub generation: Generation,
    /// Whether its backpointer was looked for, which is done once.
    pub verified: AtomicBool,
    pub is_directory: bool,
    /// Whether it was passed through to someone who could map it and write. Such a mapping outlives its handle, and the
    /// filter hears nothing of it.
    pub may_be_mapped: AtomicBool,
    /// The inode and the mark of the file that the kernel's pages of this node were read from, while they are valid.
    pub cached_version: Mutex<Option<(u64, Mark)>>,
    identity: (u64, u64),
    /// A descriptor is kept for a file that has no name left to find it by.
    nameless: OnceLock<File>,
    opened: RwLock<Option<RealFile>>,
}

impl Node {
    pub fn new(id: INodeNo, status: &Metadata) -> Self {
        Self {
            id,
            generation: generation(status),
            verified: AtomicBool::new(false),
            is_directory: status.is_dir(),
            may_be_mapped: AtomicBool::new(false),
            cached_version: Mutex::default(),
            identity: (status.dev(), status.ino()),
            nameless: OnceLock::new(),
            opened: RwLock::new(None),
        }
    }

    /// Takes the node's lock shared. While that is held, the file's content and attributes do not change.
    pub fn read(&self) -> RwLockReadGuard<'_, Option<RealFile>> {
        self.opened.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Option<RealFile>> {
        self.opened.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps an `O_PATH` descriptor as the way to the file from now on.
    pub fn keep(&self, file: File) {
        let _ = self.nameless.set(file);
    }

    pub fn kept(&self) -> Option<&File> {
        self.nameless.get()
    }

    /// Returns the file, if it was deleted through the mount and has no other name.
    pub fn deleted(&self) -> Option<&File> {
        self.nameless.get().filter(|file| file.metadata().is_ok_and(|status| status.nlink() == 0))
    }

    pub fn is(&self, status: &Metadata) -> bool {
        (self.identity, self.generation) == ((status.dev(), status.ino()), generation(status))
    }
}

fn generation(status: &Metadata) -> Generation {
    let born = status.created().ok().and_then(|born| born.duration_since(UNIX_EPOCH).ok());
    Generation(u64::from(born.map_or(0, |born| born.as_nanos() as u32)))
}
