//! The queue through which the threads that answer requests hand work to the worker.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use fuser::INodeNo;

use super::node::Node;
use crate::volume::LinkId;
use crate::volume::catalog::Rename;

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
    /// A link is no longer the one that has its content's pages, or a directory's listing is stale.
    DropPages(INodeNo),
    Warn(String),
    /// Do all that is pending, then drop the sender.
    Drain(Sender<()>),
    Stop,
}

#[derive(Clone)]
pub struct JobQueue(Sender<Job>);

impl JobQueue {
    pub fn new() -> (Self, Receiver<Job>) {
        let (sender, jobs) = channel();
        (Self(sender), jobs)
    }

    pub fn send(&self, job: Job) {
        // The worker stops only after the mount has ended.
        let _ = self.0.send(job);
    }

    /// Waits until all jobs sent so far are done.
    pub fn drain(&self) {
        let (sender, done) = channel();
        self.send(Job::Drain(sender));
        let _ = done.recv();
    }
}
