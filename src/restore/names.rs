//! Everything but the contents of files: directories, symlinks, devices and hard links.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode};
use rustix::io::Errno;

use super::UNFINISHED;
use super::compare::Comparer;
use super::handles::Handles;
use super::plan::{Action, Finish};
use super::target::Target;
use crate::error::Result;
use crate::parallel;
use crate::text::{cause, shown};
use crate::tree::create::make_then_rename;
use crate::tree::meta::{ACCESS_ACL, DEFAULT_ACL, Inode};
use crate::tree::{Device, EntryId, Kind, Status};
use crate::volume::Content;

impl Target<'_> {
    /// The directories that will be there, a level at a time from the top.
    fn levels(&self) -> Vec<Vec<EntryId>> {
        let is_wanted = |id: &EntryId| self.tree[*id].is_directory() && self.plan.action(*id) != Action::Skip;
        let below = |level: &Vec<EntryId>| {
            level.iter().flat_map(|&id| self.tree.children(id)).filter(is_wanted).collect::<Vec<_>>()
        };
        std::iter::successors(Some(vec![EntryId::ROOT]), |level| Some(below(level)).filter(|level| !level.is_empty()))
            .collect()
    }

    /// Makes directories, and what else is no regular file.
    pub fn make_names(&mut self) -> Result<()> {
        self.handles = Handles::choose(self.tree, &self.plan, self.root);
        for level in self.levels() {
            parallel::for_each(level.chunks(16), |(): &mut (), run| {
                run.iter().try_for_each(|&id| self.fill_directory(id))
            })?;
            self.drop_failed();
        }
        Ok(())
    }

    fn fill_directory(&self, id: EntryId) -> Result<()> {
        let is_inherited = id == EntryId::ROOT || self.plan.found.contains_key(&self.tree.parent(id));
        match self.plan.found.get(&id) {
            Some(Finish::Everything) if self.tree.children(id).any(|child| self.plan.action(child).makes()) => {
                self.open_up(id)
            }
            // A directory that was already there may have handed down its default ACL.
            None if is_inherited => {
                let strip =
                    |it: std::fs::File| [DEFAULT_ACL, ACCESS_ACL].map(|acl| Inode::Open(it.as_fd()).remove_xattr(acl));
                let _ = self.root.read(&self.tree.path(id)).map(strip);
            }
            _ => {}
        }
        let mut children =
            self.tree.children(id).filter(|&id| self.tree[id].file().is_none() && self.plan.makes_inode(id)).peekable();
        if children.peek().is_none() {
            return Ok(());
        }
        match self.directory(id) {
            Ok(directory) => {
                children.try_for_each(|child| self.settle(child, self.make_name(child, directory.as_fd())))
            }
            Err(error) => self.settle(id, Err(error)),
        }
    }

    /// Makes a directory of the caller's writable until it is finished. If that fails, so do its children, by name.
    fn open_up(&self, id: EntryId) {
        let Ok(parent) = self.parent(id) else { return };
        let name = &*self.tree[id].name;
        if fs::accessat(&parent, name, fs::Access::WRITE_OK, AtFlags::EACCESS) == Err(Errno::ACCESS) {
            let _ = Inode::Named(parent.as_fd(), name).set_mode(UNFINISHED);
        }
    }

    fn make_name(&self, id: EntryId, parent: BorrowedFd<'_>) -> io::Result<()> {
        let (entry, action) = (&self.tree[id], self.plan.action(id));
        if entry.is_directory() {
            if action == Action::Replace {
                fs::unlinkat(parent, &*entry.name, AtFlags::empty())?;
            }
            fs::mkdirat(parent, &*entry.name, Mode::from_raw_mode(UNFINISHED))?;
            self.handles.offer(id, parent, &entry.name);
            return Ok(());
        }
        make_then_rename(parent, &entry.name, action.existing(), |name| {
            let node = |kind, Device { major, minor }| {
                fs::mknodat(parent, name, kind, Mode::RUSR | Mode::WUSR, fs::makedev(major, minor))
            };
            match entry.kind {
                Kind::Symlink(ref target) => fs::symlinkat(&**target, parent, name),
                Kind::CharDevice(device) => node(FileType::CharacterDevice, device),
                Kind::BlockDevice(device) => node(FileType::BlockDevice, device),
                _ => node(FileType::Fifo, Device { major: 0, minor: 0 }),
            }?;
            self.apply(id, Inode::Named(parent, name)).map(|()| self.make_way(id, parent))
        })
    }

    pub fn make_hard_links(&mut self) -> Result<()> {
        self.drop_failed();
        let links = self.plan.hard_links.iter().filter(|&(&id, _)| self.plan.action(id).makes());
        parallel::for_each(links, |buffer, (&id, &first)| {
            let first_path = self.tree.path(first);
            if self.plan.action(first) == Action::Skip {
                self.leave_out(
                    id,
                    &format!("it is a hard link to {}, which is left out", shown(self.root.display(&first_path))),
                );
                return Ok(());
            }
            match self.link(id, first) {
                Err(error) if self.tree[id].file().is_some() && is_no_place_for_links(&error) => {
                    let name = shown(self.root.display(&self.tree.path(id)));
                    self.monitor.warn(&format!("{name} is a copy, as it cannot be a hard link: {}", cause(&error)));
                    self.make_file(id, |file| {
                        let from = self.root.read(&first_path)?;
                        let content = self.linking.map(|it| it.volume.content(&from, &Status::of(&from)?));
                        match content.transpose()? {
                            Some(Content::Link(link)) => link.copy_out(&from, self.tree[id].size(), file),
                            _ => self.copy(first, &from, id, file, buffer),
                        }
                    })
                }
                other => self.settle(id, other),
            }
        })
    }

    fn link(&self, id: EntryId, first: EntryId) -> io::Result<()> {
        let (from, to) = (self.parent(first)?, self.parent(id)?);
        let link = |name: &OsStr| Ok(fs::linkat(&from, &*self.tree[first].name, &to, name, AtFlags::empty())?);
        self.make_way(id, to.as_fd());
        match self.plan.action(id) {
            Action::Replace => make_then_rename(to.as_fd(), &self.tree[id].name, Action::Replace.existing(), link),
            _ => link(&self.tree[id].name),
        }
    }

    /// From the bottom up, because a finished directory may be closed even to its owner.
    pub fn finish_directories(&mut self) -> Result<()> {
        self.drop_failed();
        let comparer = Comparer::new(self.root);
        let finish = |&id: &EntryId| self.settle(id, self.finish_directory(id, &comparer));
        let mut levels = self.levels().into_iter().rev();
        levels.try_for_each(|level| {
            parallel::for_each(level.chunks(16), |(): &mut (), run| run.iter().try_for_each(finish))
        })
    }

    fn finish_directory(&self, id: EntryId, comparer: &Comparer) -> io::Result<()> {
        let (entry, finish) = (&self.tree[id], self.plan.found.get(&id));
        let directory = match self
            .handles
            .take(id)
            .map_or_else(|| self.root.read(&self.tree.path(id)).map(|it| Arc::new(it.into())), Ok)
        {
            Err(_) if finish == Some(&Finish::Mtime) => return Ok(()),
            other => other?,
        };
        let inode = Inode::Open(directory.as_fd());
        let Some(&finish) = finish else { return self.apply(id, inode) };
        let found = inode.status()?;
        if finish == Finish::Everything && comparer.metadata_of(entry, inode, &found)?.is_some() {
            for extra in
                inode.xattrs()?.iter().filter(|it| comparer.counts(&it.name) && !entry.meta.xattrs.contains(it))
            {
                let _ = inode.remove_xattr(&extra.name);
            }
            self.apply(id, inode)?;
        } else if found.meta.mtime != entry.meta.mtime {
            // It may be another user's, like /tmp.
            let _ = inode.set_mtime(entry.meta.mtime);
        }
        Ok(())
    }
}

fn is_no_place_for_links(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::XDEV | Errno::MLINK | Errno::PERM | Errno::NOTSUP))
}
