//! Directories: finding, making, moving and removing names. The kernel has checked the caller's rights.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use fuser::{FileAttr, FopenFlags, Generation, INodeNo, Owner};
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, RenameFlags};

use super::Filter;
use super::access::{despite_mode, read_stub};
use super::handles::Opened;
use super::nodes::{Name, Node};
use super::worker::Job;
use crate::error::VolumeError;
use crate::tree::meta::proc_path;
use crate::volume::catalog::Rename;

/// What a lookup tells the kernel. Each one counts until it is forgotten.
pub type Found = (FileAttr, Generation);

/// Who makes a new file, and with what mode.
#[derive(Clone, Copy)]
pub struct Birth {
    pub owner: Owner,
    pub mode: u32,
    pub umask: u32,
}

fn place_in(directory: &File, name: &OsStr) -> io::Result<File> {
    Ok(fs::openat(directory, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?.into())
}

impl Filter {
    pub(super) fn directory(&self, id: INodeNo) -> io::Result<File> {
        self.nodes.reach(&self.volume.tree, &*self.nodes.get(id)?)
    }

    /// The kernel knows a file by its inode number. So one whose number another has is refused, or either name could
    /// lead to the other's bytes.
    fn learn(&self, file: &File, parent: INodeNo, name: Option<&OsStr>) -> io::Result<Arc<Node>> {
        let (status, tree) = (file.metadata()?, &self.volume.tree);
        if !self.is_on_native_disk {
            let path = self.nodes.path(parent).join(name.unwrap_or_default());
            if let Some(rival) = self.nodes.rival(tree, &path, &status) {
                let shared = VolumeError::SharedInode { one: tree.display(&rival), other: tree.display(&path) };
                self.worker.send(Job::Warn(shared.to_string()));
                return Err(rustix::io::Errno::IO.into());
            }
        }
        Ok(self.nodes.learn(&status, name.map(|name| (parent, name))))
    }

    pub(super) fn look_up(&self, parent: INodeNo, directory: &File, name: &OsStr) -> io::Result<Found> {
        let still = self.nodes.keep_names_still();
        let place = place_in(directory, name)?;
        let node = self.learn(&place, parent, Some(name))?;
        drop(still);
        let attributes = {
            let _still = node.read();
            self.attributes_of(&place)
        };
        attributes.map(|attributes| (attributes, node.generation)).inspect_err(|_| self.forget(node.id, 1))
    }

    /// A deleted link keeps its backpointer until here, when nobody can open it any more.
    pub(super) fn forget(&self, id: INodeNo, lookups: u64) {
        if let Some(node) = self.nodes.forget(id, lookups) {
            self.retire(&node);
        }
    }

    pub(super) fn retire(&self, node: &Node) {
        if let Some(file) = node.deleted()
            && let Ok(Some(stub)) = despite_mode(file, || read_stub(file))
        {
            self.unlinked(file, stub.link);
        }
    }

    /// Runs `make` on the parent and the final mode, as the new file's owner.
    fn give_birth<T>(
        &self,
        directory: &File,
        birth: Birth,
        make: impl FnOnce(Mode) -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        // A default ACL takes the place of the umask.
        let inherits = || fs::getxattr(proc_path(directory.as_fd()), "system.posix_acl_default", &mut [0; 0]).is_ok();
        let umask = if birth.mode & birth.umask != 0 && !inherits() { birth.umask } else { 0 };
        self.as_user(birth.owner, || Ok(make(Mode::from_raw_mode(birth.mode & !umask))?))
    }

    /// Makes anything but an open file.
    pub(super) fn make(
        &self,
        parent: INodeNo,
        name: &OsStr,
        birth: Birth,
        make: impl FnOnce(&File, Mode) -> rustix::io::Result<()>,
    ) -> io::Result<Found> {
        let directory = self.directory(parent)?;
        self.give_birth(&directory, birth, |mode| make(&directory, mode))?;
        self.look_up(parent, &directory, name)
    }

    /// Makes and opens a regular file; without a name, as `O_TMPFILE` does.
    pub(super) fn create(
        &self,
        parent: INodeNo,
        name: Option<&OsStr>,
        birth: Birth,
        flags: OFlags,
    ) -> io::Result<(Found, FopenFlags)> {
        let directory = self.directory(parent)?;
        let how = OFlags::RDWR
            | OFlags::CLOEXEC
            | if name.is_some() { OFlags::CREATE | OFlags::EXCL } else { OFlags::TMPFILE };
        let made =
            self.give_birth(&directory, birth, |mode| fs::openat(&directory, name.unwrap_or(".".as_ref()), how, mode));
        let file = match made {
            // Another command has just made it. The kernel will look again, and check the caller's rights to it.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists && !flags.contains(OFlags::EXCL) => {
                return Err(rustix::io::Errno::STALE.into());
            }
            made => File::from(made?),
        };
        let attributes = self.attributes_of(&file)?;
        let place =
            name.is_none().then(|| fs::open(proc_path(file.as_fd()), OFlags::PATH | OFlags::CLOEXEC, Mode::empty()));
        let place = place.transpose()?;
        let node = self.learn(&file, parent, name)?;
        if let Some(place) = place {
            node.keep(place.into());
        }
        let mut slot = node.write();
        let opened = slot.get_or_insert_with(|| Opened::new(file, true));
        opened.handles += 1;
        Ok(((attributes, node.generation), self.served(opened, flags)))
    }

    pub(super) fn link(&self, id: INodeNo, parent: INodeNo, name: &OsStr) -> io::Result<Found> {
        let (node, directory) = (self.nodes.get(id)?, self.directory(parent)?);
        let place = self.place(&node, &node.read())?;
        self.guests.moving([&place], || {
            Ok(fs::linkat(CWD, proc_path(place.as_fd()), &directory, name, AtFlags::SYMLINK_FOLLOW)?)
        })?;
        // The new name is the likelier to stay, as when `ln` and `rm` stand in for a rename.
        let new = (parent, name.to_owned());
        self.hint(&place, &new, &new);
        self.look_up(parent, &directory, name)
    }

    /// Tells the catalog the new path of a link or a directory.
    fn hint(&self, file: &File, from: &Name, to: &Name) {
        let matters = file.metadata().is_ok_and(|status| status.is_dir()) || matches!(read_stub(file), Ok(Some(_)));
        if matters && let Ok(file) = self.key(file) {
            let path = |(parent, name): &Name| self.nodes.path(*parent).join(name);
            self.worker.send(Job::Renamed(Rename { file, from: path(from), to: path(to) }));
        }
    }

    pub(super) fn remove(&self, parent: INodeNo, name: &OsStr, flags: AtFlags) -> io::Result<()> {
        let directory = self.directory(parent)?;
        let place = place_in(&directory, name)?;
        let status = place.metadata()?;
        let _changing = self.nodes.change_names();
        fs::unlinkat(&directory, name, flags)?;
        self.nodes.rename(place, &status, &(parent, name.to_owned()), None);
        Ok(())
    }

    pub(super) fn rename(&self, from: (INodeNo, &OsStr), to: (INodeNo, &OsStr), flags: RenameFlags) -> io::Result<()> {
        let (old_directory, new_directory) = (self.directory(from.0)?, self.directory(to.0)?);
        let (moved, other) = (place_in(&old_directory, from.1)?, place_in(&new_directory, to.1));
        let other = match other {
            Ok(other) => Some((other.metadata()?, other)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let (status, exchange) = (moved.metadata()?, flags.contains(RenameFlags::EXCHANGE));
        let (from, to) = ((from.0, from.1.to_owned()), (to.0, to.1.to_owned()));

        let _changing = self.nodes.change_names();
        let rename = || Ok(fs::renameat_with(&old_directory, &from.1, &new_directory, &to.1, flags)?);
        let swapped = other.as_ref().filter(|_| exchange).map(|(_, other)| other);
        self.guests.moving(swapped.into_iter().chain([&moved]), rename)?;
        self.hint(&moved, &from, &to);
        swapped.inspect(|other| self.hint(other, &to, &from));
        if let Some((status, other)) = other {
            self.nodes.rename(other, &status, &to, exchange.then_some(&from));
        }
        self.nodes.rename(moved, &status, &from, Some(&to));
        Ok(())
    }
}
