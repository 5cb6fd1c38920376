//! Opening and closing regular files.
//!
//! The real file is open from a node's first open to its last close, or to the end of its copy-on-close. No other
//! command can get a lease in that time, so what the first open found (a link, or a plain file) stays true.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use fuser::{BackingId, FopenFlags, INodeNo};
use rustix::fs::OFlags;
use rustix::io::Errno;

use super::Filter;
use super::access::{despite_mode, reopen};
use super::link::OpenLink;
use super::nodes::Node;
use super::worker::Job;
use crate::tree::Status;
use crate::tree::meta::{Inode, LINK_XATTR};
use crate::volume::bytes::is_blank;
use crate::volume::{Content, Stub};

/// The kernel's mark on a file that `execve` opened.
const EXECUTE: OFlags = OFlags::from_bits_retain(0x20);

/// A regular file in use, shared by all who have it open.
pub struct Opened {
    pub file: File,
    writable: bool,
    pub link: Option<OpenLink>,
    pub handles: usize,
    /// How many of the handles are of running programs.
    running: usize,
    /// The file that the kernel reads and writes by itself. All handles must agree on it.
    pub backing: Option<Arc<BackingId>>,
    /// Whether the worker has been told of writes to sync.
    pub sync_is_due: bool,
}

/// How the kernel is to treat a new handle.
pub enum Caching {
    Passthrough(Arc<BackingId>),
    Served(FopenFlags),
}

impl Opened {
    pub fn new(file: File, writable: bool) -> Self {
        Self { file, writable, link: None, handles: 0, running: 0, backing: None, sync_is_due: false }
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

    /// Ends a link whose stub holds all of its bytes, on disk.
    pub fn make_plain(&mut self) -> io::Result<()> {
        let (file, size) = (&self.file, self.file.metadata()?.len());
        // In one step, since its backpointer is still there.
        let blank = size > 0 && is_blank(file, size)?;
        let inode = Inode::Open(file.as_fd());
        despite_mode(file, || if blank { inode.set_xattr(LINK_XATTR, Stub::OWN_ZEROS) } else { Stub::remove(file) })?;
        self.link = None;
        Ok(())
    }

    /// Marks a plain file that is all zeros as its user's own, and unmarks one that no longer is.
    pub fn mark_zeros(&self) -> io::Result<()> {
        let (file, size) = (&self.file, self.file.metadata()?.len());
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

    pub fn is_partial_link(&self) -> bool {
        self.link.as_ref().is_some_and(|link| !link.is_whole())
    }
}

fn writes(flags: OFlags) -> bool {
    flags.intersects(OFlags::WRONLY | OFlags::RDWR | OFlags::TRUNC)
}

pub fn close(slot: &mut Option<Opened>) {
    if let Some(opened @ Opened { writable: true, link: None, .. }) = slot.take() {
        // Without the mark the file still reads right, unless it is mistaken for a damaged link.
        let _ = opened.mark_zeros();
    }
}

pub fn in_use<T>(opened: Option<T>) -> io::Result<T> {
    Ok(opened.ok_or(Errno::BADF)?)
}

impl Filter {
    /// Opens the real file, and finds out what it is.
    fn first_open(&self, node: &Node) -> io::Result<Opened> {
        let place = self.nodes.reach(&self.volume.tree, node)?;
        let found = despite_mode(&place, || {
            let file = reopen(&place, false)?;
            let content = self.volume.content(&file, &Status::of(&file)?)?;
            Ok((Opened::new(file, false), content))
        });
        match found {
            Ok((opened, Content::Plain)) => Ok(opened),
            Ok((opened, Content::Link(link))) => {
                if !node.verified.swap(true, Ordering::Relaxed) {
                    self.worker.send(Job::Verify(node.id, (!link.copied).then_some(link.stub.link)));
                }
                Ok(Opened { link: Some(OpenLink::new(link)), ..opened })
            }
            Err(error) => {
                if error.kind() == io::ErrorKind::InvalidData {
                    self.suspect(node.id, &error.to_string());
                }
                Err(error)
            }
        }
    }

    /// Runs `work` on the file, which is opened for it if need be, and stays open if it has handles afterwards.
    pub(super) fn with_file<T>(
        &self,
        node: &Arc<Node>,
        writable: bool,
        work: impl FnOnce(&mut Opened) -> io::Result<T>,
    ) -> io::Result<T> {
        if writable && self.read_only {
            return Err(Errno::ROFS.into());
        }
        let mut slot = node.write();
        let opened = match &mut *slot {
            Some(opened) => opened,
            empty => empty.insert(self.first_open(node)?),
        };
        let outcome = if writable { opened.make_writable().and_then(|()| work(opened)) } else { work(opened) };
        self.close_if_unused(node, &mut slot);
        outcome
    }

    fn close_if_unused(&self, node: &Arc<Node>, slot: &mut Option<Opened>) {
        match slot.as_mut().filter(|opened| opened.handles == 0) {
            Some(opened) if opened.is_partial_link() && !self.read_only => {
                opened.backing = None;
                self.nodes.hold(node.id);
                self.worker.send(Job::Fill(node.clone()));
            }
            Some(_) => close(slot),
            None => {}
        }
    }

    /// `backing` registers a file for passthrough.
    pub(super) fn open(
        &self,
        id: INodeNo,
        flags: OFlags,
        unprivileged: bool,
        backing: impl FnOnce(&File) -> io::Result<BackingId>,
    ) -> io::Result<Caching> {
        self.with_file(&self.nodes.get(id)?, writes(flags), |opened| {
            if flags.contains(OFlags::TRUNC) {
                // The kernel refuses this too, but with `O_RDONLY` only after the filter has emptied the file.
                if opened.running > 0 && !flags.intersects(OFlags::WRONLY | OFlags::RDWR) {
                    return Err(Errno::TXTBSY.into());
                }
                self.truncate(opened, 0)?;
                self.clear_setuid(id, opened, unprivileged)?;
            }
            if opened.handles == 0 {
                let file = match &opened.link {
                    // A later writer would be handed the same file.
                    Some(link) => (self.read_only && link.is_whole()).then_some(&link.store),
                    // `cp` may be about to make it a link.
                    None => (!writes(flags) || opened.file.metadata()?.len() > 0).then_some(&opened.file),
                };
                opened.backing =
                    file.filter(|_| self.kernel().passthrough).and_then(|file| backing(file).ok()).map(Arc::new);
            }
            opened.handles += 1;
            opened.running += usize::from(flags.contains(EXECUTE));
            Ok(opened.backing.clone().map_or_else(|| Caching::Served(self.served(opened, flags)), Caching::Passthrough))
        })
    }

    /// Links stay out of the page cache, where their store file already is, unless they could not be mapped then.
    pub(super) fn served(&self, opened: &Opened, flags: OFlags) -> FopenFlags {
        let direct = self.kernel().maps_direct_files && (opened.link.is_some() || flags.contains(OFlags::WRONLY));
        if direct { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::empty() }
    }

    pub(super) fn release(&self, id: INodeNo, flags: OFlags) -> io::Result<()> {
        let node = self.nodes.get(id)?;
        let mut slot = node.write();
        let opened = in_use(slot.as_mut())?;
        opened.handles = opened.handles.saturating_sub(1);
        opened.running = opened.running.saturating_sub(flags.contains(EXECUTE).into());
        self.close_if_unused(&node, &mut slot);
        Ok(())
    }
}
