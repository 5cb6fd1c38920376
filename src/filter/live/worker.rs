//! What the filter does in the background: copy-on-close, syncing partial links, and keeping the catalog.
//!
//! A backpointer goes only after the end of its link is on disk, and a store file only under the volume's lock,
//! which a check holds while it runs. Work lost to a kill leaves a partial link or a stale backpointer, and no harm.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use fuser::INodeNo;
use rustix::io::Errno;

use super::Filter;
use super::handles::{Opened, close};
use super::nodes::Node;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::text::{cause, shown};
use crate::volume::LinkId;
use crate::volume::catalog::Rename;

/// How long chores gather into a batch. It bounds the writes to a partial link that a power cut can undo.
const BATCH: Duration = Duration::from_secs(2);

pub enum Job {
    /// A partial link had its last close. The job holds one lookup of the node.
    Fill(Arc<Node>),
    /// A partial link was written to.
    Sync(Arc<Node>),
    /// A link was deleted, or became a plain file.
    Unlinked(LinkId),
    /// A link, or a directory, has another path.
    Renamed(Rename),
    /// A link was opened, and should have this backpointer. One that was copied beneath the mount can have none.
    Verify(INodeNo, Option<LinkId>),
    Warn(String),
    /// Do all that is pending, then drop the sender.
    Settle(Sender<()>),
    Stop,
}

pub struct Worker(Sender<Job>);

impl Worker {
    pub fn new() -> (Self, Receiver<Job>) {
        let (sender, jobs) = channel();
        (Self(sender), jobs)
    }

    pub fn send(&self, job: Job) {
        // The worker stops only after the mount has ended.
        let _ = self.0.send(job);
    }

    /// Waits until all jobs sent so far are done.
    pub fn settle(&self) {
        let (sender, done) = channel();
        self.send(Job::Settle(sender));
        let _ = done.recv();
    }
}

#[derive(Default)]
struct Chores {
    unsynced: Vec<Arc<Node>>,
    unlinked: Vec<LinkId>,
    renames: Vec<Rename>,
    /// Whether store files may have lost their last backpointer.
    garbage: bool,
    due: Option<Instant>,
}

impl Chores {
    fn are_pending(&self) -> bool {
        self.garbage || !self.unsynced.is_empty() || !self.unlinked.is_empty() || !self.renames.is_empty()
    }
}

impl Filter {
    pub(super) fn work(&self, jobs: &Receiver<Job>, monitor: &dyn Monitor) {
        // The last filter may have ended while another command had the lock.
        let mut chores = Chores { garbage: !self.read_only, due: Some(Instant::now() + BATCH), ..Chores::default() };
        loop {
            let wait = chores.due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            match if wait.is_zero() { Err(RecvTimeoutError::Timeout) } else { jobs.recv_timeout(wait) } {
                Ok(Job::Fill(node)) => {
                    chores.unlinked.extend(self.copy_on_close(&node, monitor));
                    self.forget(node.id, 1);
                }
                Ok(Job::Sync(node)) => chores.unsynced.push(node),
                Ok(Job::Unlinked(link)) => chores.unlinked.push(link),
                Ok(Job::Renamed(rename)) => chores.renames.push(rename),
                Ok(Job::Verify(id, link)) => self.verify(id, link),
                Ok(Job::Warn(message)) => monitor.warn(&message),
                Ok(Job::Settle(_done)) => self.do_chores(&mut chores, monitor),
                Err(RecvTimeoutError::Timeout) => self.do_chores(&mut chores, monitor),
                Ok(Job::Stop) | Err(RecvTimeoutError::Disconnected) => return self.do_chores(&mut chores, monitor),
            }
            if chores.are_pending() {
                chores.due.get_or_insert_with(|| Instant::now() + BATCH);
            }
        }
    }

    fn do_chores(&self, chores: &mut Chores, monitor: &dyn Monitor) {
        for node in chores.unsynced.drain(..) {
            if let Some(opened) = node.write().as_mut() {
                opened.sync_is_due = false;
                if let Some(Err(error)) = opened.link.as_mut().map(|link| link.sync(&opened.file)) {
                    monitor.warn(&format!("cannot sync {}: {}", shown(self.shown_path(node.id)), cause(&error)));
                }
            }
        }
        if !chores.renames.is_empty() {
            // Paths in the catalog are hints, which a check corrects.
            let _ = self.volume.renamed(&std::mem::take(&mut chores.renames));
        }
        if let Err(error) = self.drop_backpointers(chores) {
            monitor.warn(&format!("{error}; `sis check --repair` frees the store files that no link uses"));
            chores.garbage = false;
        }
        chores.due = None;
    }

    fn drop_backpointers(&self, chores: &mut Chores) -> Result<()> {
        let unlinked = std::mem::take(&mut chores.unlinked);
        if !unlinked.is_empty() {
            rustix::fs::syncfs(&self.claim).context("sync", &self.path)?;
            self.volume.drop_backpointers(&unlinked)?;
            chores.garbage = true;
        }
        if chores.garbage {
            chores.garbage = self.with_lock(|lock| self.volume.collect(lock)).transpose()?.is_none();
        }
        Ok(())
    }

    /// Fills a partial link a step at a time, and stops if it is opened again: its next last close goes on.
    /// Returns the link if that ended it.
    fn copy_on_close(&self, node: &Node, monitor: &dyn Monitor) -> Option<LinkId> {
        loop {
            let mut slot = node.write();
            let opened = slot.as_mut().filter(|opened| opened.handles == 0)?;
            let link = opened.link.as_ref().map(|link| link.stub.link).filter(|&link| self.owns(&opened.file, link));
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
                    let (path, error) = (shown(self.shown_path(node.id)), cause(&kept.err().unwrap_or(error)));
                    monitor.warn(&format!("{path} stays a partial link until it is next closed: {error}"));
                }
            }
            let ended = link.filter(|_| opened.link.is_none());
            close(&mut slot);
            return ended;
        }
    }

    /// Returns whether there is more to do.
    fn fill_step(&self, opened: &mut Opened, monitor: &dyn Monitor) -> io::Result<bool> {
        if opened.file.metadata()?.nlink() == 0 {
            return Ok(false);
        }
        opened.make_writable()?;
        let Opened { file, link: Some(link), .. } = opened else { return Ok(false) };
        if link.become_whole(file)? {
            return Ok(false);
        }
        if monitor.interrupted() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        if link.store.metadata()?.nlink() == 0 {
            link.replace_store(self.volume.store.open(link.stub.digest, link.stub.size)?);
        }
        // A copy that cannot end would only take the last of the space from the user.
        let disk = rustix::fs::fstatvfs(&*file)?;
        if link.left_to_fill(file)? > disk.f_bavail.saturating_mul(disk.f_frsize) {
            return Err(Errno::NOSPC.into());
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
