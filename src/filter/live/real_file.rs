//! The real file behind a node, while it is open.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use fuser::{BackingId, FopenFlags};
use rustix::fs::OFlags;
use rustix::io::Errno;

use super::access::{despite_mode, reopen};
use super::link::OpenLink;
use crate::tree::meta::{Inode, LINK_XATTR};
use crate::volume::Stub;
use crate::volume::bytes::is_blank;

/// A regular file in use, shared by all who have it open.
pub struct RealFile {
    pub file: File,
    writable: bool,
    pub link: Option<OpenLink>,
    pub handles: usize,
    /// How many of the handles belong to running programs.
    pub running: usize,
    /// The file that the kernel reads and writes by itself. All handles must agree on it.
    pub backing: Option<Arc<BackingId>>,
    /// Whether the first handle went through the page cache. Then all do, or a write could leave stale pages there.
    pub uses_page_cache: bool,
    /// Whether the worker has been told of writes to sync.
    pub sync_is_due: bool,
}

impl RealFile {
    pub fn new(file: File, writable: bool) -> Self {
        Self {
            file,
            writable,
            link: None,
            handles: 0,
            running: 0,
            backing: None,
            uses_page_cache: false,
            sync_is_due: false,
        }
    }

    pub fn make_writable(&mut self) -> io::Result<()> {
        if !self.writable {
            self.file = despite_mode(&self.file, || reopen(&self.file, true))?;
            // A stray `user.sis` would be believed once the file is all zeros.
            if self.link.is_none() && despite_mode(&self.file, || Stub::read(&self.file))?.is_some() {
                self.make_plain()?;
            }
            self.writable = true;
        }
        Ok(())
    }

    /// Turns a link into a plain file. Its stub must already hold all of its bytes on disk.
    pub fn make_plain(&mut self) -> io::Result<()> {
        let file = &self.file;
        let size = self.file.metadata()?.len();
        // The xattr is replaced in one step. Zeros with a backpointer and no xattr would look like a damaged stub.
        let blank = size > 0 && is_blank(file, size)?;
        let inode = Inode::Open(file.as_fd());
        despite_mode(file, || if blank { inode.set_xattr(LINK_XATTR, Stub::OWN_ZEROS) } else { Stub::remove(file) })?;
        self.link = None;
        Ok(())
    }

    /// Marks a plain file that is all zeros as its user's own, and unmarks one that no longer is.
    pub fn mark_zeros(&self) -> io::Result<()> {
        let file = &self.file;
        let size = self.file.metadata()?.len();
        let blank = size > 0 && is_blank(file, size)?;
        despite_mode(file, || {
            let inode = Inode::Open(file.as_fd());
            match inode.xattr(LINK_XATTR)? {
                None if blank => inode.set_xattr(LINK_XATTR, Stub::OWN_ZEROS),
                Some(mark) if !blank && mark == Stub::OWN_ZEROS => Stub::remove(file),
                _ => Ok(()),
            }
        })
    }

    /// Returns the flags for a handle that the filter serves. Links stay out of the page cache, since their store file
    /// is there already, unless the kernel could then not map them.
    pub fn caching_flags(&self, kernel_maps_direct_files: bool, flags: OFlags) -> FopenFlags {
        let direct = kernel_maps_direct_files && (self.link.is_some() || flags.contains(OFlags::WRONLY));
        if direct && !self.uses_page_cache { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::empty() }
    }

    pub fn is_partial_link(&self) -> bool {
        self.link.as_ref().is_some_and(|link| !link.is_whole())
    }
}

pub fn close(slot: &mut Option<RealFile>) {
    if let Some(opened @ RealFile { writable: true, link: None, .. }) = slot.take() {
        // Without the mark the file still reads right, unless it is mistaken for a damaged link.
        let _ = opened.mark_zeros();
    }
}

pub fn in_use<T>(opened: Option<T>) -> io::Result<T> {
    Ok(opened.ok_or(Errno::BADF)?)
}
