//! Carries out one plan after another: first the contents that come in an order of their own, then a pass over the
//! tree for all else, then the hard links, and last the directories that no later batch has more of.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::files::{Contents, Files, Sharing};
use super::first_names::Seen;
use super::hard_links::make_hard_links;
use super::job::Job;
use super::metadata::Metadata;
use super::plan::{Finish, LinkGroup, Plan, UNFINISHED};
use super::schedule::Schedule;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::stream::{Batch, Failures};
use crate::tree::{EntryId, Root, Status, disk};
use crate::volume::Linking;

pub struct DirectorySink<'a> {
    root: &'a Root,
    pub sharing: Sharing,
    /// Of the volume that the root is in.
    pub linking: Option<&'a Linking<'a>>,
    monitor: &'a dyn Monitor,
    metadata: Metadata,
    writable_root: Option<WritableRoot>,
    unsynced: Unsynced,
    /// The bytes that share their storage with another file that was written.
    pub cloned_bytes: u64,
}

impl<'a> DirectorySink<'a> {
    pub fn new(root: &'a Root, sharing: Sharing, linking: Option<&'a Linking<'a>>, monitor: &'a dyn Monitor) -> Self {
        Self {
            root,
            sharing,
            linking,
            monitor,
            metadata: Default::default(),
            writable_root: Default::default(),
            unsynced: Default::default(),
            cloned_bytes: 0,
        }
    }

    /// Writes a batch. Afterwards the plan says what was done: it skips the entries that failed.
    pub fn write(
        &mut self,
        batch: &Batch,
        plan: &mut Plan,
        contents: &mut dyn Contents,
        failures: &Failures,
    ) -> Result<()> {
        let (root, tree) = (self.root, &batch.tree);
        // Below a new root of the caller's user and group, there is no other for a new inode to inherit.
        let caller = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let is_callers = Status::of(root).is_ok_and(|it| (it.meta.uid, it.meta.gid) == caller);
        let born_as = (is_callers && plan.found.is_empty() && self.linking.is_none()).then_some(caller);
        self.metadata.expect(plan.mount_points.is_empty() && disk::is_native(root), born_as);
        let is_own_root = plan.found.get(&EntryId::ROOT) != Some(&Finish::Nothing);
        if self.writable_root.is_none() && is_own_root && plan.makes_in(tree, EntryId::ROOT) {
            self.writable_root = WritableRoot::make(root, tree[EntryId::ROOT].meta.mode);
        }

        let job = Job { root, tree, plan, failures, metadata: &self.metadata, monitor: self.monitor };
        let files = Files::new(job, self.sharing, self.linking);
        let schedule = Schedule::new(batch, plan);
        contents.prepare(&files)?;
        schedule.run(&files, contents)?;
        make_hard_links(&files, contents)?;
        self.monitor.phase("finishing", None);
        let look = |group: &LinkGroup| {
            let first = root.open_at(&tree.path(group.first.filter(|_| !batch.is_last())?), OFlags::PATH);
            first.and_then(Status::of).ok().map(|status| Seen::of(&status))
        };
        let seen: Vec<_> = plan.link_groups.iter().map(look).collect();
        for &id in plan.mount_points.iter().chain([&EntryId::ROOT]).filter(|&&id| !batch.is_resumed(id)) {
            let path = tree.path(id);
            self.unsynced.0.push((root.read(&path), root.display(&path)));
        }
        if batch.is_last() {
            self.writable_root = None;
        }
        files.directories.finish(&schedule.unfinished)?;
        self.cloned_bytes += files.cloned_bytes();

        for (group, seen) in plan.link_groups.iter_mut().zip(seen) {
            group.seen = seen;
        }
        failures.named().into_iter().for_each(|id| plan.skip(tree, id));
        if batch.is_last() {
            self.metadata.warn_of_refusals(self.monitor);
        }
        Ok(())
    }

    pub fn finish(self) -> Unsynced {
        self.unsynced
    }
}

/// A directory on each file system that was written to. They were opened while they were sure to be readable.
#[derive(Default)]
pub struct Unsynced(Vec<(io::Result<File>, PathBuf)>);

impl Unsynced {
    /// Waits until all that was written is on the disk.
    pub fn sync(self) -> Result<()> {
        for (top, path) in self.0 {
            match top {
                Ok(top) => rustix::fs::syncfs(top).context("write to", path)?,
                Err(_) => rustix::fs::sync(),
            }
        }
        Ok(())
    }
}

/// A root of the caller's own that an earlier run left read-only. Until this goes it is writable, and marked as
/// unfinished in case of a kill.
struct WritableRoot {
    directory: File,
    mode: u32,
}

impl WritableRoot {
    /// `mode` is that of the stream's root.
    fn make(root: &Root, mode: u32) -> Option<Self> {
        let is_needed = mode & 0o200 == 0 && !rustix::process::geteuid().is_root();
        let directory = root.read(Path::new("")).ok().filter(|_| is_needed)?;
        directory.metadata().ok().filter(|found| found.mode() & 0o7777 == mode)?;
        rustix::fs::fchmod(&directory, UNFINISHED.into()).ok().map(|()| Self { directory, mode })
    }
}

impl Drop for WritableRoot {
    fn drop(&mut self) {
        let _ = rustix::fs::fchmod(&self.directory, self.mode.into());
    }
}
