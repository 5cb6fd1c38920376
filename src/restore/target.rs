//! DEST while a plan is carried out: what the steps share, and what becomes of an entry that fails.

use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{AtFlags, unlinkat};

use super::directories::Readiness;
use super::plan::{Action, Plan};
use super::why::Why;
use crate::error::{Context, Result, is_disk_full};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::text::{self, cause_at, shown};
use crate::tree::create::not_kept;
use crate::tree::meta::{ACCESS_ACL, Inode, twice};
use crate::tree::{EntryId, FileData, Root, Tree, disk};
use crate::volume::Linking;

pub struct Target<'a> {
    pub root: &'a Root,
    pub tree: &'a Tree,
    pub plan: Plan,
    /// Whether files can share blocks here.
    pub clones: bool,
    /// Whether files must not share blocks, which a copy inside the kernel may make them do.
    pub own_blocks: bool,
    /// Whether all of DEST is on one native file system, which spares each file three system calls.
    pub is_native: bool,
    pub monitor: &'a dyn Monitor,
    /// Of the volume that DEST is in.
    pub linking: Option<&'a Linking<'a>>,
    pub cloned_bytes: AtomicU64,
    /// The owner and group that every new inode has from the start, where that is known.
    pub born_as: Option<(u32, u32)>,
    /// For each entry that is a directory.
    pub ready: Vec<Readiness>,
    failed: Mutex<HashMap<EntryId, Why>>,
    /// How many files the archive has lost.
    lost: AtomicU64,
    refusals: Mutex<Refusals>,
}

/// Metadata that could not be set.
#[derive(Default)]
struct Refusals {
    entries: u64,
    first: Option<EntryId>,
    kinds: HashSet<&'static str>,
}

impl<'a> Target<'a> {
    pub fn new(root: &'a Root, tree: &'a Tree, plan: Plan, clones: bool, monitor: &'a dyn Monitor) -> Self {
        let (cloned_bytes, failed, lost, refusals) = Default::default();
        Self {
            is_native: plan.mount_points.is_empty() && disk::is_native(root),
            root,
            tree,
            plan,
            clones,
            own_blocks: false,
            born_as: None,
            ready: vec![Readiness::new(); tree.capacity()],
            monitor,
            linking: None,
            cloned_bytes,
            failed,
            lost,
            refusals,
        }
    }

    pub fn data(&self, id: EntryId) -> &FileData {
        self.tree[id].file().expect("only regular files have contents")
    }

    /// The regular files that get an inode of their own, in no order.
    pub fn new_files(&self) -> impl Iterator<Item = EntryId> + '_ {
        self.tree.unordered().filter(|&id| self.tree[id].file().is_some() && self.plan.makes_inode(id))
    }

    /// Names an entry, unless it or a directory above it has been named.
    pub fn leave_out(&self, id: EntryId, why: Why) {
        self.lost.fetch_add(why.is_loss().into(), Ordering::Relaxed);
        let mut failed = lock(&self.failed);
        if !failed.contains_key(&id) && !self.tree.lineage(id).any(|id| failed.contains_key(&id)) {
            self.monitor.left_out(&self.root.display(&self.tree.path(id)), &why.to_string());
            failed.insert(id, why);
        }
    }

    /// Leaves an entry out for what DEST answered.
    pub fn fail(&self, id: EntryId, error: &io::Error) {
        let twin = (error.kind() == io::ErrorKind::AlreadyExists).then(|| Why::name_taken(self.tree, id)).flatten();
        let failed = || Why::Failed(cause_at(&self.root.display(&self.tree.path(id)), error));
        self.leave_out(id, twin.unwrap_or_else(failed));
    }

    /// Why an entry, or a directory above it, has been left out.
    pub fn failure(&self, id: EntryId) -> Option<Why> {
        let failed = lock(&self.failed);
        self.tree.lineage(id).find_map(|id| failed.get(&id)).cloned()
    }

    pub fn lost(&self) -> u64 {
        self.lost.load(Ordering::Relaxed)
    }

    /// A failure leaves the entry out, and only a full disk ends the restore.
    pub fn settle(&self, id: EntryId, outcome: io::Result<()>) -> Result<()> {
        match outcome {
            Err(error) if is_disk_full(&error) => {
                return Err(error).context("write", self.root.display(&self.tree.path(id)));
            }
            Err(error) => self.fail(id, &error),
            Ok(()) => {}
        }
        self.monitor.proceed()
    }

    /// Takes the entries that have failed out of the plan, with all below them.
    pub fn drop_failed(&mut self) {
        for id in std::mem::take(&mut *lock(&self.failed)).into_keys() {
            self.plan.skip(self.tree, id);
        }
    }

    /// Gives a new inode its metadata. Fails if it is a file that is seen not to have its size.
    pub fn apply(&self, id: EntryId, inode: Inode) -> io::Result<()> {
        // A directory that was already there may have handed down an ACL.
        if !self.tree[id].is_directory() && self.plan.found.contains_key(&self.tree.parent(id)) {
            let _ = twice(|| inode.remove_xattr(ACCESS_ACL));
        }
        let entry = &self.tree[id];
        // All that Linux mounts natively hold the times from 1970 to 2038.
        let refused = if self.is_native && (0..=i64::from(i32::MAX)).contains(&{ entry.meta.mtime.seconds }) {
            inode.apply_on_trust(&entry.meta, self.born_as)?
        } else {
            let (refused, status) = inode.apply_and_look(&entry.meta, self.born_as)?;
            if entry.file().is_some_and(|file| file.size != status.size) {
                return Err(not_kept());
            }
            refused
        };
        let kinds =
            [(refused.owner, "owner"), (refused.mode, "mode"), (refused.xattrs, "xattrs"), (refused.mtime, "mtime")];
        if kinds.iter().any(|&(is_refused, _)| is_refused) {
            let mut refusals = lock(&self.refusals);
            refusals.entries += 1;
            refusals.first = Some(refusals.first.map_or(id, |first| first.min(id)));
            refusals.kinds.extend(kinds.into_iter().filter_map(|(is_refused, kind)| is_refused.then_some(kind)));
        }
        Ok(())
    }

    /// Removes an empty directory that is to be replaced, which a rename could not.
    pub fn make_way(&self, id: EntryId, parent: BorrowedFd<'_>) {
        if self.plan.action(id) == Action::Replace {
            let _ = unlinkat(parent.as_fd(), &*self.tree[id].name, AtFlags::REMOVEDIR);
        }
    }

    /// Warns once of all refused metadata. Returns the plan as it was carried out, and the bytes that were cloned.
    pub fn close(mut self) -> (Plan, u64) {
        self.drop_failed();
        let Refusals { entries, first, kinds } = parallel::unshare(self.refusals);
        if let Some(first) = first {
            let mut kinds = Vec::from_iter(kinds);
            kinds.sort_unstable();
            let why = if rustix::process::geteuid().is_root() {
                "the file system refused"
            } else {
                "that needs root, or another file system"
            };
            let (entries, first) = (text::count(entries, "entry"), shown(self.root.display(&self.tree.path(first))));
            self.monitor.warn(&format!(
                "could not set the {} of {entries}, such as {first}: {why}; the data is restored",
                kinds.join(" and ")
            ));
        }
        (self.plan, self.cloned_bytes.load(Ordering::Relaxed))
    }
}
