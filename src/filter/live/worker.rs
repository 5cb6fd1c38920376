//! What the filter does in the background: copy-on-close, syncing partial links, and keeping the catalog.
//!
//! A backpointer is dropped only after the end of its link is on disk. A store file is deleted only under the volume's
//! lock, which a check holds while it runs. If a kill loses work, that leaves a partial link or a stale backpointer,
//! which does no harm.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::backpointers::Backpointers;
use super::jobs::Job;
use super::kernel::Kernel;
use super::node::Node;
use super::nodes::Nodes;
use super::real_file::{RealFile, close};
use crate::error::{Context, Result};
use crate::fill::Filler;
use crate::monitor::Monitor;
use crate::text::{cause, shown};
use crate::volume::Volume;
use crate::volume::catalog::Rename;
use crate::volume::{LinkId, garbage};

/// Pending work is gathered for this long. That bounds the writes to a partial link that a power cut can undo.
const BATCH: Duration = Duration::from_secs(2);

#[derive(Default)]
struct PendingWork {
    unsynced: Vec<Arc<Node>>,
    unlinked: Vec<LinkId>,
    renames: Vec<Rename>,
    /// Whether store files may have lost their last backpointer.
    garbage: bool,
    due: Option<Instant>,
}

impl PendingWork {
    fn has_work(&self) -> bool {
        self.garbage || !self.unsynced.is_empty() || !self.unlinked.is_empty() || !self.renames.is_empty()
    }
}

/// Does the jobs of the queue, on a thread of its own.
pub struct Worker {
    pub volume: Arc<Volume>,
    pub nodes: Arc<Nodes>,
    pub filler: Arc<Filler>,
    pub kernel: Arc<Kernel>,
    pub backpointers: Arc<Backpointers>,
    pub read_only: bool,
    /// The top of the tree.
    pub top: Arc<File>,
}

impl Worker {
    pub fn run(&self, jobs: &Receiver<Job>, monitor: &dyn Monitor) {
        // There may be garbage already, since the last filter may have ended while another command had the lock.
        let mut pending =
            PendingWork { garbage: !self.read_only, due: Some(Instant::now() + BATCH), ..PendingWork::default() };
        loop {
            let wait = pending.due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            let job = if wait.is_zero() { Err(RecvTimeoutError::Timeout) } else { jobs.recv_timeout(wait) };
            match job {
                Ok(Job::Fill(node)) => {
                    pending.unlinked.extend(self.copy_on_close(&node, monitor));
                    self.kernel.expire_attributes(node.id);
                    self.backpointers.forget(node.id, 1);
                }
                Ok(Job::Sync(node)) => pending.unsynced.push(node),
                Ok(Job::Unlinked(link)) => pending.unlinked.push(link),
                Ok(Job::Renamed(rename)) => pending.renames.push(rename),
                Ok(Job::Verify(id, link)) => self.backpointers.verify(id, link),
                Ok(Job::DropPages(id)) => self.kernel.drop_pages(id),
                Ok(Job::Warn(message)) => monitor.warn(&message),
                Ok(Job::Drain(_done)) => self.do_pending(&mut pending, monitor),
                Err(RecvTimeoutError::Timeout) => self.do_pending(&mut pending, monitor),
                Ok(Job::Stop) | Err(RecvTimeoutError::Disconnected) => return self.do_pending(&mut pending, monitor),
            }
            if pending.has_work() {
                pending.due.get_or_insert_with(|| Instant::now() + BATCH);
            }
        }
    }

    fn do_pending(&self, pending: &mut PendingWork, monitor: &dyn Monitor) {
        for node in pending.unsynced.drain(..) {
            if let Some(opened) = node.write().as_mut() {
                opened.sync_is_due = false;
                if let Some(Err(error)) = opened.link.as_mut().map(|link| link.sync(&opened.file)) {
                    monitor.warn(&format!("cannot sync {}: {}", shown(self.nodes.shown_path(node.id)), cause(&error)));
                }
            }
        }
        if !pending.renames.is_empty() {
            // Paths in the catalog are hints, which a check corrects.
            let renames = std::mem::take(&mut pending.renames);
            let _ = self.volume.write_catalog(|catalog| renames.iter().try_for_each(|rename| catalog.follow(rename)));
        }
        if let Err(error) = self.drop_backpointers(pending) {
            monitor.warn(&format!("{error}; `sis check --repair` frees the store files that no link uses"));
            pending.garbage = false;
        }
        pending.due = None;
    }

    fn drop_backpointers(&self, pending: &mut PendingWork) -> Result<()> {
        let unlinked = std::mem::take(&mut pending.unlinked);
        if !unlinked.is_empty() {
            // Once the links are durably gone, dropping their backpointers is safe however late, and needs no lock.
            rustix::fs::syncfs(&self.top).context("sync", self.volume.path())?;
            self.volume
                .write_catalog(|catalog| unlinked.iter().try_for_each(|&link| catalog.drop_backpointer(link)))?;
            pending.garbage = true;
            self.filler.reconsider();
        }
        if pending.garbage {
            // While another command has the lock, the garbage stays for the next round.
            if let Some(collected) = self.backpointers.with_lock(|lock| garbage::collect(&self.volume, lock)) {
                collected?;
                pending.garbage = false;
            }
        }
        Ok(())
    }

    /// Fills a partial link a step at a time. If the file is opened again this stops, and the next last close continues
    /// it. Returns the link if the file has become plain.
    fn copy_on_close(&self, node: &Node, monitor: &dyn Monitor) -> Option<LinkId> {
        loop {
            let mut slot = node.write();
            let opened = slot.as_mut().filter(|opened| opened.handles == 0)?;
            let link = opened
                .link
                .as_ref()
                .map(|link| link.stub.link)
                .filter(|&link| self.backpointers.owns(&opened.file, link));
            match self.fill_step(opened, monitor) {
                Ok(true) => {
                    // The lock is not fair: without a pause, nobody who waits for the file would get it.
                    drop(slot);
                    std::thread::sleep(Duration::from_micros(200));
                    continue;
                }
                Ok(false) => {}
                Err(error) => {
                    let kept = opened.link.as_mut().map_or(Ok(()), |link| link.sync(&opened.file));
                    let path = shown(self.nodes.shown_path(node.id));
                    let error = cause(&kept.err().unwrap_or(error));
                    monitor.warn(&format!("{path} stays a partial link until it is next closed: {error}"));
                }
            }
            let ended = link.filter(|_| opened.link.is_none());
            close(&mut slot);
            return ended;
        }
    }

    /// Returns whether there is more to do.
    fn fill_step(&self, opened: &mut RealFile, monitor: &dyn Monitor) -> io::Result<bool> {
        if opened.file.metadata()?.nlink() == 0 {
            return Ok(false);
        }
        opened.make_writable()?;
        let RealFile { file, link: Some(link), .. } = opened else { return Ok(false) };
        if link.become_whole(file)? {
            return Ok(false);
        }
        if monitor.interrupted() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        if let Some(store) = link.store.arrived() {
            // A copy that cannot finish would only take the last free space from the user.
            let disk = rustix::fs::fstatvfs(&*file)?;
            if link.left_to_fill(file, store)? > disk.f_bavail.saturating_mul(disk.f_frsize) {
                return Err(Errno::NOSPC.into());
            } else if store.metadata()?.nlink() == 0 {
                link.replace_store(self.volume.store.open(link.stub.digest, link.stub.size)?);
            }
        } else if !link.is_overwritten() {
            // The worker must not wait for an archive. The copy is made at a close after the content has arrived.
            return link.sync(file).map(|()| false);
        }
        if link.fill_some(file)? {
            crate::sys::start_writeback(file);
            return Ok(true);
        }
        file.sync_data()?;
        opened.make_plain()?;
        // A later `fdatasync` of the plain file would not make this durable, and the xattr would hide its write.
        opened.file.sync_all().map(|()| false)
    }
}
