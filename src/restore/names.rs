//! Names without a content of their own: symlinks, devices, FIFOs and hard links.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{self, AtFlags, FileType, Mode};

use super::plan::Action;
use super::target::Target;
use super::why::Why;
use crate::error::{Result, is_disk_full};
use crate::parallel;
use crate::text::{cause, shown};
use crate::tree::create::make_then_rename;
use crate::tree::meta::{Inode, twice};
use crate::tree::{Device, EntryId, Kind, Status};
use crate::volume::Content;

impl Target<'_> {
    /// Makes a symlink, a device or a FIFO.
    pub fn make_special(&self, id: EntryId, parent: BorrowedFd<'_>) -> io::Result<()> {
        let entry = &self.tree[id];
        make_then_rename(parent, &entry.name, self.plan.action(id).existing(), |name| {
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
                let first = shown(self.root.display(&first_path));
                self.leave_out(id, Why::Failed(format!("it is a hard link to {first}, which is left out")));
                return Ok(());
            }
            match twice(|| self.link(id, first)) {
                // A file system without hard links may say so with any error.
                Err(error) if !is_disk_full(&error) && error.kind() != io::ErrorKind::AlreadyExists => {
                    let name = shown(self.root.display(&self.tree.path(id)));
                    self.monitor.warn(&format!("{name} is a copy, as it cannot be a hard link: {}", cause(&error)));
                    if self.tree[id].file().is_none() {
                        return self.settle(id, self.parent(id).and_then(|it| self.make_special(id, it.as_fd())));
                    }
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
}
