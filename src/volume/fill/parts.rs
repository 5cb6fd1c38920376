//! The files in which awaited contents grow, each named by its content id. Nothing in them is synced or recorded, so
//! whoever finds one hashes what it takes from it.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, openat, unlinkat};
use rustix::io::Errno;

use crate::content::ContentId;
use crate::tree::create::{Existing, create_new, rename, sync_directory};
use crate::tree::{Root, list_directory};
use crate::volume::{Store, is_absent};

/// The right to write the parts, which one process has at a time.
pub struct Parts {
    /// The fill's directory, locked.
    directory: File,
}

impl Parts {
    /// `private` is `.sis/`.
    pub fn take(private: &Root) -> io::Result<Self> {
        let directory = private.read(super::NAME.as_ref())?;
        match directory.try_lock() {
            Ok(()) => Ok(Self { directory }),
            Err(TryLockError::WouldBlock) => Err(io::Error::other("another sis is filling the volume")),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// Returns whether these are the parts of a fill that has ended.
    pub fn are_gone(&self) -> bool {
        !self.directory.metadata().is_ok_and(|status| status.nlink() > 0)
    }

    /// Opens a part for reading, with no right to it.
    pub fn read(private: &Root, id: ContentId) -> io::Result<File> {
        private.read(&super::path(id.to_string()))
    }

    pub fn open(&self, id: ContentId) -> io::Result<Option<File>> {
        let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        match openat(&self.directory, id.to_string(), flags, Mode::empty()) {
            Err(Errno::NOENT) => Ok(None),
            opened => Ok(Some(opened?.into())),
        }
    }

    pub fn create(&self, id: ContentId) -> io::Result<File> {
        create_new(&self.directory, id.to_string().as_ref())
    }

    pub fn remove(&self, id: ContentId) -> io::Result<()> {
        match unlinkat(&self.directory, id.to_string(), AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Makes a part its content's store file. It must be verified, signed and on the disk.
    pub fn publish(&self, private: &Root, store: &Store, id: ContentId) -> io::Result<()> {
        let (from, to) = (super::path(id.to_string()), Store::path(id));
        let give_name = || rename(private.as_fd(), from.as_os_str(), to.as_os_str(), Existing::Keep);
        match give_name() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => store.make_shard(id).and_then(|()| give_name()),
            // Another command has stored the same content.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => self.remove(id),
            outcome => outcome,
        }
    }

    /// Removes the fill's directory with all that is in it.
    pub(in crate::volume) fn remove_all(private: &Root) -> io::Result<()> {
        let directory = match private.read(Path::new(super::NAME)) {
            Err(error) if is_absent(&error) => return Ok(()),
            opened => opened?,
        };
        for name in list_directory(directory.as_fd())? {
            match unlinkat(&directory, name, AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => {}
                Err(error) => return Err(error.into()),
            }
        }
        unlinkat(private, super::NAME, AtFlags::REMOVEDIR)?;
        sync_directory(private)
    }
}
