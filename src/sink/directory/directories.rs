//! Directories: each is made when something first needs it, stays closed to others while it is unfinished, and gets
//! its metadata after all that is below it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::OnceLock;

use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::compare::{is_settable, metadata_difference};
use super::job::Job;
use super::plan::{Action, Finish, UNFINISHED};
use super::trials::Losses;
use crate::error::{Result, is_disk_full};
use crate::parallel;
use crate::tree::EntryId;
use crate::tree::meta::{ACCESS_ACL, DEFAULT_ACL, Inode, twice};

pub struct Directories<'a> {
    job: Job<'a>,
    /// For each entry that is a directory, what came of making it ready for its children, once that has been tried.
    ready: Vec<OnceLock<Result<(), Errno>>>,
}

impl<'a> Directories<'a> {
    pub fn new(job: Job<'a>) -> Self {
        Self { job, ready: vec![OnceLock::new(); job.tree.capacity()] }
    }

    /// A handle on a directory, which is made now, with those above it, if it has not been.
    pub fn open(&self, id: EntryId) -> io::Result<OwnedFd> {
        let Job { root, tree, .. } = self.job;
        let untried: Vec<_> = tree.lineage(id).take_while(|id| self.ready[id.index()].get().is_none()).collect();
        let known = untried.last().map_or(id, |&top| tree.parent(top));
        // Of those that have not been tried, only the root can be `known`.
        (*self.ready[known.index()].get_or_init(|| self.prepare_root()))?;
        let top = root.directory(&tree.path(known))?;
        untried.into_iter().rev().try_fold(top, |parent, id| self.enter(id, parent.as_fd()))
    }

    pub fn parent(&self, id: EntryId) -> io::Result<OwnedFd> {
        self.open(self.job.tree.parent(id))
    }

    /// As [`open`](Self::open), from its parent. The handle on a new directory can set its metadata.
    pub fn enter(&self, id: EntryId, parent: BorrowedFd<'_>) -> io::Result<OwnedFd> {
        let report = |&errno: &Errno| {
            if !is_disk_full(&errno.into()) {
                self.job.failures.fail(id, &errno.into());
            }
        };
        (*self.ready[id.index()].get_or_init(|| self.prepare(id, parent).inspect_err(report)))?;
        let access = if self.job.plan.action(id).makes() { OFlags::RDONLY } else { OFlags::PATH };
        let flags = access | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(parent, &*self.job.tree[id].name, flags, Mode::empty())?)
    }

    /// Removes an empty directory that is to be replaced, which a rename could not.
    pub fn make_way(&self, id: EntryId, parent: BorrowedFd<'_>) {
        if self.job.plan.action(id) == Action::Replace {
            let _ = fs::unlinkat(parent, &*self.job.tree[id].name, AtFlags::REMOVEDIR);
        }
    }

    fn prepare_root(&self) -> Result<(), Errno> {
        if self.job.plan.action(EntryId::ROOT).makes() {
            self.disinherit(Path::new(""));
        }
        Ok(())
    }

    fn prepare(&self, id: EntryId, parent: BorrowedFd<'_>) -> Result<(), Errno> {
        let Job { tree, plan, .. } = self.job;
        let (name, action) = (&*tree[id].name, plan.action(id));
        if action == Action::Replace {
            fs::unlinkat(parent, name, AtFlags::empty())?;
        }
        if action.makes() {
            fs::mkdirat(parent, name, Mode::from_raw_mode(UNFINISHED))?;
            if plan.found.contains_key(&tree.parent(id)) {
                self.disinherit(&tree.path(id));
            }
        } else if plan.found.get(&id) == Some(&Finish::Everything)
            && plan.makes_in(tree, id)
            && fs::accessat(parent, name, fs::Access::WRITE_OK, AtFlags::EACCESS) == Err(Errno::ACCESS)
        {
            // The caller's own becomes writable until it is finished. In another's, the children fail by name.
            let _ = Inode::Named(parent, name).set_mode(UNFINISHED);
        }
        Ok(())
    }

    /// A directory that was already there may have handed down its default ACL to this new one.
    fn disinherit(&self, path: &Path) {
        if let Ok(directory) = twice(|| self.job.root.read(path)) {
            let _ = [DEFAULT_ACL, ACCESS_ACL].map(|acl| twice(|| Inode::Open(directory.as_fd()).remove_xattr(acl)));
        }
    }

    /// Finishes these directories, a level at a time from the bottom up: a finished one may be closed to its owner.
    pub fn finish(&self, levels: &[Vec<EntryId>]) -> Result<()> {
        let finish =
            |&id: &EntryId| if self.job.is_left_out(id) { Ok(()) } else { self.job.settle(id, self.finish_one(id)) };
        levels.iter().rev().try_for_each(|level| {
            parallel::for_each(level.chunks(16), |(): &mut (), run| run.iter().try_for_each(finish))
        })
    }

    fn finish_one(&self, id: EntryId) -> io::Result<()> {
        let Job { root, tree, plan, .. } = self.job;
        let (entry, finish) = (&tree[id], plan.found.get(&id).copied());
        if finish == Some(Finish::Nothing) {
            return Ok(());
        }
        let directory = match root.read(&tree.path(id)) {
            Err(error) if finish == Some(Finish::Mtime) && error.kind() == io::ErrorKind::PermissionDenied => {
                return Ok(());
            }
            other => other?,
        };
        let inode = Inode::Open(directory.as_fd());
        let Some(finish) = finish else { return self.job.apply(id, inode, &entry.meta, None) };
        let found = inode.status()?;
        if finish == Finish::Everything && metadata_difference(entry, inode, &found, &Losses::default()).is_some() {
            let (xattrs, _) = inode.readable_xattrs();
            for extra in xattrs.iter().filter(|it| is_settable(&it.name) && !entry.meta.xattrs.contains(it)) {
                let _ = twice(|| inode.remove_xattr(&extra.name));
            }
            self.job.apply(id, inode, &entry.meta, None)?;
        } else if found.meta.mtime != entry.meta.mtime {
            // It may be another user's, like /tmp.
            let _ = twice(|| inode.touch(entry.meta.mtime));
        }
        Ok(())
    }
}
