//! Opening and closing regular files.
//!
//! The real file is open from a node's first open to its last close, or to the end of its copy-on-close. No other
//! command can get a lease in that time, so what the first open found (a link, or a plain file) stays true.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use fuser::{BackingId, FopenFlags, INodeNo};
use rustix::fs::OFlags;
use rustix::io::Errno;

use super::access::{despite_mode, drop_privileges, reopen};
use super::backpointers::Backpointers;
use super::check::Checks;
use super::jobs::Job;
use super::jobs::JobQueue;
use super::kernel::Kernel;
use super::link::OpenLink;
use super::node::Node;
use super::nodes::Nodes;
use super::pages::Pages;
use super::real_file::{RealFile, close, in_use};
use super::store_file::StoreFile;
use crate::fill::{Coming, Filler};
use crate::parallel::lock;
use crate::tree::Status;
use crate::volume::Content;
use crate::volume::Volume;
use crate::volume::fill::NotArrived;

/// The kernel sets this flag on a file that `execve` opened.
const EXECUTE: OFlags = OFlags::from_bits_retain(0x20);

/// How the kernel is to treat a new handle.
pub enum Caching {
    Passthrough(Arc<BackingId>),
    Served(FopenFlags),
}

fn writes(flags: OFlags) -> bool {
    flags.intersects(OFlags::WRONLY | OFlags::RDWR | OFlags::TRUNC)
}

/// Opens and closes the real files, and runs the changes to their content.
pub struct Handles {
    pub volume: Arc<Volume>,
    pub nodes: Arc<Nodes>,
    pub kernel: Arc<Kernel>,
    pub jobs: JobQueue,
    pub checks: Arc<Checks>,
    pub backpointers: Arc<Backpointers>,
    pub pages: Pages,
    pub filler: Arc<Filler>,
    pub read_only: bool,
}

impl Handles {
    /// Opens the real file, and finds out what it is.
    fn first_open(&self, node: &Node) -> io::Result<RealFile> {
        let examine = |file: File| self.link_of(&file).map(|link| (RealFile::new(file, false), link));
        let found = match self.nodes.open_at_once(node) {
            Some(file) => examine(file),
            None => {
                let real = self.nodes.reach(node)?;
                despite_mode(&real, || examine(reopen(&real, false)?))
            }
        };
        match found {
            Ok((opened, None)) => Ok(opened),
            Ok((mut opened, Some((link, copied)))) => {
                if !node.verified.swap(true, Ordering::Relaxed) {
                    self.jobs.send(Job::Verify(node.id, (!copied).then_some(link.stub.link)));
                }
                opened.link = Some(link);
                Ok(opened)
            }
            Err(error) => {
                if error.kind() == io::ErrorKind::InvalidData {
                    self.checks.suspect(node.id, &error.to_string());
                }
                Err(error)
            }
        }
    }

    /// Returns the link that a file is, if it is one, and whether its xattr was made for another inode.
    fn link_of(&self, file: &File) -> io::Result<Option<(OpenLink, bool)>> {
        let error = match self.volume.content(file, &Status::of(file)?) {
            Ok(Content::Plain) => return Ok(None),
            Ok(Content::Link(link)) => return Ok(Some((OpenLink::new(link.stub, link.store.into()), link.copied))),
            Err(error) => error,
        };
        let Some(NotArrived { stub, copied, .. }) = NotArrived::of(&error) else { return Err(error) };
        let store = match Coming::new(&self.filler, stub.stored()) {
            Ok(coming) => StoreFile::Coming(coming),
            // The fill may have ended just now.
            Err(error) => self.volume.store.open(stub.digest, stub.size).or(Err(error))?.into(),
        };
        Ok(Some((OpenLink::new(stub.clone(), store), *copied)))
    }

    /// Runs `work` on the real file, and opens that first if necessary. The file stays open if it has handles
    /// afterwards.
    fn with_file<T>(
        &self,
        node: &Arc<Node>,
        writable: bool,
        work: impl FnOnce(&mut RealFile) -> io::Result<T>,
    ) -> io::Result<T> {
        if writable && self.read_only {
            return Err(Errno::ROFS.into());
        }
        let mut slot = node.write();
        if writable {
            *lock(&node.cached_version) = None;
        }
        let opened = match &mut *slot {
            Some(opened) => opened,
            empty => empty.insert(self.first_open(node)?),
        };
        let outcome = if writable { opened.make_writable().and_then(|()| work(opened)) } else { work(opened) };
        self.close_if_unused(node, &mut slot);
        outcome
    }

    fn close_if_unused(&self, node: &Arc<Node>, slot: &mut Option<RealFile>) {
        match slot.as_mut().filter(|opened| opened.handles == 0) {
            Some(opened) if opened.is_partial_link() && !self.read_only => {
                opened.backing = None;
                self.nodes.hold(node.id);
                self.jobs.send(Job::Fill(node.clone()));
            }
            Some(_) => close(slot),
            None => {}
        }
    }

    /// Adds a handle to a file. `backing` registers a real file with the kernel for passthrough.
    pub fn open(
        &self,
        id: INodeNo,
        flags: OFlags,
        unprivileged: bool,
        backing: impl FnOnce(&File) -> io::Result<BackingId>,
    ) -> io::Result<Caching> {
        let node = self.nodes.get(id)?;
        self.with_file(&node, writes(flags), |opened| {
            if flags.contains(OFlags::TRUNC) {
                // The kernel refuses this too, but with `O_RDONLY` only after the filter has emptied the file.
                if opened.running > 0 && !flags.intersects(OFlags::WRONLY | OFlags::RDWR) {
                    return Err(Errno::TXTBSY.into());
                }
                self.truncate(opened, 0)?;
                self.clear_setuid(id, opened, unprivileged)?;
            }
            let mut how = None;
            if opened.handles == 0 {
                if !writes(flags) {
                    how = self.pages.for_reader(&node, opened)?;
                }
                opened.uses_page_cache = how.is_some();
                let file = self.file_to_pass_through(opened, flags)?;
                opened.backing = file.and_then(|file| backing(file).ok()).map(Arc::new);
            } else if opened.uses_page_cache && lock(&node.cached_version).is_some() {
                how = Some(FopenFlags::FOPEN_KEEP_CACHE);
            }
            opened.handles += 1;
            opened.running += usize::from(flags.contains(EXECUTE));
            let Some(backing) = &opened.backing else {
                let usual = || opened.caching_flags(self.kernel.features().maps_direct_files, flags);
                return Ok(Caching::Served(how.unwrap_or_else(usual)));
            };
            if flags.contains(OFlags::RDWR) && !node.may_be_mapped.swap(true, Ordering::Relaxed) {
                self.kernel.expire_attributes(id);
            }
            Ok(Caching::Passthrough(backing.clone()))
        })
    }

    /// Returns the file that the kernel may read and write by itself for a first handle, if there is one.
    fn file_to_pass_through<'a>(&self, opened: &'a RealFile, flags: OFlags) -> io::Result<Option<&'a File>> {
        Ok(match &opened.link {
            _ if opened.uses_page_cache || !self.kernel.features().passthrough => None,
            // Only a read-only mount passes a store file through, since a later writer would get the same file.
            Some(link) => link.store.arrived().filter(|_| self.read_only && link.is_whole()),
            // An empty file that is opened for writing is not passed through, since `cp` may make it a link.
            None => (!writes(flags) || opened.file.metadata()?.len() > 0).then_some(&opened.file),
        })
    }

    pub fn release(&self, id: INodeNo, flags: OFlags) -> io::Result<()> {
        let node = self.nodes.get(id)?;
        let mut slot = node.write();
        let opened = in_use(slot.as_mut())?;
        opened.handles = opened.handles.saturating_sub(1);
        opened.running = opened.running.saturating_sub(flags.contains(EXECUTE).into());
        self.close_if_unused(&node, &mut slot);
        Ok(())
    }

    /// Runs a change to the content of an open file.
    pub fn change<T>(
        &self,
        id: INodeNo,
        unprivileged: bool,
        change: impl FnOnce(&mut RealFile) -> io::Result<T>,
    ) -> io::Result<T> {
        let node = self.nodes.get(id)?;
        self.with_file(&node, true, |opened| {
            self.clear_setuid(id, opened, unprivileged)?;
            let outcome = change(opened);
            if opened.is_partial_link() && !std::mem::replace(&mut opened.sync_is_due, true) {
                self.jobs.send(Job::Sync(node.clone()));
            }
            outcome
        })
    }

    /// Clears setuid and setgid after a change by a caller who lacks the privilege to keep them.
    fn clear_setuid(&self, id: INodeNo, opened: &RealFile, unprivileged: bool) -> io::Result<()> {
        if unprivileged && drop_privileges(&opened.file)? {
            self.kernel.expire_attributes(id);
        }
        Ok(())
    }

    pub fn truncate(&self, opened: &mut RealFile, size: u64) -> io::Result<()> {
        let Some(link) = &mut opened.link else {
            let was_empty = opened.file.metadata()?.len() == 0;
            opened.file.set_len(size)?;
            // The zeros are marked now and not at the close, because a new disk image may stay open for a long time.
            if was_empty {
                let _ = opened.mark_zeros();
            }
            return Ok(());
        };
        link.truncate(&opened.file, size)?;
        if size == 0 {
            let link = link.stub.link;
            opened.make_plain()?;
            self.backpointers.unlinked(&opened.file, link);
        }
        Ok(())
    }
}
