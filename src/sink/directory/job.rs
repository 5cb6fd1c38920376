//! What all the steps that write one batch share.

use std::io;

use super::metadata::Metadata;
use super::plan::{Action, Plan};
use crate::error::{Context, Result, is_disk_full};
use crate::monitor::Monitor;
use crate::stream::Failures;
use crate::tree::meta::{ACCESS_ACL, Inode, twice};
use crate::tree::{EntryId, Meta, Root, Tree};

#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub root: &'a Root,
    pub tree: &'a Tree,
    pub plan: &'a Plan,
    pub failures: &'a Failures<'a>,
    pub metadata: &'a Metadata,
    pub monitor: &'a dyn Monitor,
}

impl Job<'_> {
    /// A failure leaves the entry out, and only a full disk ends the work.
    pub fn settle(&self, id: EntryId, outcome: io::Result<()>) -> Result<()> {
        match outcome {
            Err(error) if is_disk_full(&error) => {
                return Err(error).context("write", self.root.display(&self.tree.path(id)));
            }
            Err(error) => self.failures.fail(id, &error),
            Ok(()) => {}
        }
        self.monitor.proceed()
    }

    /// Whether an entry was left out, by the plan or since.
    pub fn is_left_out(&self, id: EntryId) -> bool {
        self.plan.action(id) == Action::Skip || self.failures.why(id).is_some()
    }

    /// Gives an inode its metadata. Fails if it is a file that is seen not to have this size.
    pub fn apply(&self, id: EntryId, inode: Inode, meta: &Meta, size: Option<u64>) -> io::Result<()> {
        // A directory that was already there may have handed down an ACL.
        if !self.tree[id].is_directory() && self.plan.found.contains_key(&self.tree.parent(id)) {
            let _ = twice(|| inode.remove_xattr(ACCESS_ACL));
        }
        self.metadata.apply(inode, meta, size, || self.root.display(&self.tree.path(id)))
    }
}
