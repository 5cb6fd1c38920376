//! Directories: each is made when something first needs it, stays closed to others while it is unfinished, and gets
//! its metadata after all that is below it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::OnceLock;

use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::UNFINISHED;
use super::compare::{is_settable, metadata_difference};
use super::plan::{Action, Finish};
use super::target::Target;
use super::trials::Losses;
use crate::error::{Result, is_disk_full};
use crate::parallel;
use crate::tree::EntryId;
use crate::tree::meta::{ACCESS_ACL, DEFAULT_ACL, Inode, twice};

/// What came of making a directory ready for its children, once that has been tried.
pub type Readiness = OnceLock<Result<(), Errno>>;

impl Target<'_> {
    /// A handle on a directory, which is made now, with those above it, if it has not been.
    pub fn directory(&self, id: EntryId) -> io::Result<OwnedFd> {
        let untried: Vec<_> = self.tree.lineage(id).take_while(|id| self.ready[id.index()].get().is_none()).collect();
        let known = untried.last().map_or(id, |&top| self.tree.parent(top));
        // Of those that have not been tried, only the root can be `known`.
        (*self.ready[known.index()].get_or_init(|| self.prepare_root()))?;
        let top = self.root.directory(&self.tree.path(known))?;
        untried.into_iter().rev().try_fold(top, |parent, id| self.enter(id, parent.as_fd()))
    }

    pub fn parent(&self, id: EntryId) -> io::Result<OwnedFd> {
        self.directory(self.tree.parent(id))
    }

    /// As [`directory`](Self::directory), from its parent. The handle on a new directory can set its metadata.
    pub fn enter(&self, id: EntryId, parent: BorrowedFd<'_>) -> io::Result<OwnedFd> {
        let report = |&errno: &Errno| {
            if !is_disk_full(&errno.into()) {
                self.fail(id, &errno.into());
            }
        };
        (*self.ready[id.index()].get_or_init(|| self.prepare(id, parent).inspect_err(report)))?;
        let access = if self.plan.action(id).makes() { OFlags::RDONLY } else { OFlags::PATH };
        let flags = access | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(parent, &*self.tree[id].name, flags, Mode::empty())?)
    }

    fn prepare_root(&self) -> Result<(), Errno> {
        if self.plan.action(EntryId::ROOT).makes() {
            self.disinherit(Path::new(""));
        }
        Ok(())
    }

    fn prepare(&self, id: EntryId, parent: BorrowedFd<'_>) -> Result<(), Errno> {
        let (name, action) = (&*self.tree[id].name, self.plan.action(id));
        if action == Action::Replace {
            fs::unlinkat(parent, name, AtFlags::empty())?;
        }
        if action.makes() {
            fs::mkdirat(parent, name, Mode::from_raw_mode(UNFINISHED))?;
            if self.plan.found.contains_key(&self.tree.parent(id)) {
                self.disinherit(&self.tree.path(id));
            }
        } else if self.plan.found.get(&id) == Some(&Finish::Everything)
            && self.tree.children(id).any(|child| self.plan.action(child).makes())
            && fs::accessat(parent, name, fs::Access::WRITE_OK, AtFlags::EACCESS) == Err(Errno::ACCESS)
        {
            // The caller's own becomes writable until it is finished. In another's, the children fail by name.
            let _ = Inode::Named(parent, name).set_mode(UNFINISHED);
        }
        Ok(())
    }

    /// A directory that was already there may have handed down its default ACL to this new one.
    fn disinherit(&self, path: &Path) {
        if let Ok(directory) = twice(|| self.root.read(path)) {
            let _ = [DEFAULT_ACL, ACCESS_ACL].map(|acl| twice(|| Inode::Open(directory.as_fd()).remove_xattr(acl)));
        }
    }

    /// Finishes these directories, a level at a time from the bottom up: a finished one may be closed to its owner.
    pub fn finish_directories(&mut self, levels: Vec<Vec<EntryId>>) -> Result<()> {
        self.drop_failed();
        let finish = |&id: &EntryId| match self.plan.action(id) {
            Action::Skip => Ok(()),
            _ => self.settle(id, self.finish_directory(id)),
        };
        levels.into_iter().rev().try_for_each(|level| {
            parallel::for_each(level.chunks(16), |(): &mut (), run| run.iter().try_for_each(finish))
        })
    }

    fn finish_directory(&self, id: EntryId) -> io::Result<()> {
        let (entry, finish) = (&self.tree[id], self.plan.found.get(&id));
        let directory = match self.root.read(&self.tree.path(id)) {
            Err(error) if finish == Some(&Finish::Mtime) && error.kind() == io::ErrorKind::PermissionDenied => {
                return Ok(());
            }
            other => other?,
        };
        let inode = Inode::Open(directory.as_fd());
        let Some(&finish) = finish else { return self.apply(id, inode) };
        let found = inode.status()?;
        if finish == Finish::Everything && metadata_difference(entry, inode, &found, &Losses::default()).is_some() {
            let (xattrs, _) = inode.readable_xattrs();
            for extra in xattrs.iter().filter(|it| is_settable(&it.name) && !entry.meta.xattrs.contains(it)) {
                let _ = twice(|| inode.remove_xattr(&extra.name));
            }
            self.apply(id, inode)?;
        } else if found.meta.mtime != entry.meta.mtime {
            // It may be another user's, like /tmp.
            let _ = twice(|| inode.touch(entry.meta.mtime));
        }
        Ok(())
    }
}
