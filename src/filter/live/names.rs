//! Directories: finding, making, moving and removing names. The kernel has checked the caller's rights.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use fuser::{FileAttr, FopenFlags, Generation, INodeNo, Owner};
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, RenameFlags};

use super::attributes::Attributes;
use super::backpointers::Backpointers;
use super::caller::as_user;
use super::jobs::Job;
use super::jobs::JobQueue;
use super::kernel::Kernel;
use super::move_log::MoveLog;
use super::node::Node;
use super::nodes::Nodes;
use super::real_file::RealFile;
use crate::error::VolumeError;
use crate::tree::meta::proc_path;

/// What a lookup tells the kernel. Each lookup is counted until the kernel forgets it.
pub type Lookup = (FileAttr, Generation);

/// The owner and the mode that a new file is to have.
#[derive(Clone, Copy)]
pub struct Creation {
    pub owner: Owner,
    pub mode: u32,
    pub umask: u32,
}

fn open_path_in(directory: &File, name: &OsStr) -> io::Result<File> {
    Ok(fs::openat(directory, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?.into())
}

/// Answers the requests that find, make, move and remove names.
pub struct Namespace {
    pub nodes: Arc<Nodes>,
    pub kernel: Arc<Kernel>,
    pub jobs: JobQueue,
    pub attributes: Arc<Attributes>,
    pub backpointers: Arc<Backpointers>,
    pub moves: Arc<MoveLog>,
    /// The user that the filter runs as.
    pub own: Owner,
    /// Whether the files beneath the mount are on a file system of the kernel itself.
    pub is_on_native_disk: bool,
}

impl Namespace {
    /// Counts a lookup of a file. The kernel knows a file by its inode number, so a file is refused if another one has
    /// the same number. Otherwise either name could lead to the other's bytes.
    fn learn(&self, file: &File, parent: INodeNo, name: Option<&OsStr>) -> io::Result<Arc<Node>> {
        let status = file.metadata()?;
        let tree = &self.nodes.tree;
        if !self.is_on_native_disk {
            let path = self.nodes.path(parent).join(name.unwrap_or_default());
            if let Some(collision) = self.nodes.find_collision(&path, &status) {
                let shared = VolumeError::SharedInode { one: tree.display(&collision), other: tree.display(&path) };
                self.jobs.send(Job::Warn(shared.to_string()));
                return Err(rustix::io::Errno::IO.into());
            }
        }
        Ok(self.nodes.learn(&status, name.map(|name| (parent, name))))
    }

    pub fn look_up(&self, parent: INodeNo, directory: &File, name: &OsStr) -> io::Result<Lookup> {
        let still = self.nodes.keep_names_still();
        let real = open_path_in(directory, name)?;
        let node = self.learn(&real, parent, Some(name))?;
        drop(still);
        let attributes = {
            let _still = node.read();
            self.attributes.of_file(&real)
        };
        attributes.map(|attributes| (attributes, node.generation)).inspect_err(|_| self.backpointers.forget(node.id, 1))
    }

    /// Runs `make` as the new file's owner, and gives it the mode that the file is to have.
    fn create_as_owner<T>(
        &self,
        directory: &File,
        creation: Creation,
        make: impl FnOnce(Mode) -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        // A default ACL takes the place of the umask.
        let inherits = || fs::getxattr(proc_path(directory.as_fd()), "system.posix_acl_default", &mut [0; 0]).is_ok();
        let umask = if creation.mode & creation.umask != 0 && !inherits() { creation.umask } else { 0 };
        as_user(self.own, creation.owner, || Ok(make(Mode::from_raw_mode(creation.mode & !umask))?))
    }

    /// Makes a directory, a symlink or any other file that is not opened at the same time.
    pub fn make(
        &self,
        parent: INodeNo,
        name: &OsStr,
        creation: Creation,
        make: impl FnOnce(&File, Mode) -> rustix::io::Result<()>,
    ) -> io::Result<Lookup> {
        let directory = self.nodes.directory(parent)?;
        self.create_as_owner(&directory, creation, |mode| make(&directory, mode))?;
        self.look_up(parent, &directory, name)
    }

    /// Makes and opens a regular file. If it has no name, it is made as `O_TMPFILE` would make it.
    pub fn create(
        &self,
        parent: INodeNo,
        name: Option<&OsStr>,
        creation: Creation,
        flags: OFlags,
    ) -> io::Result<(Lookup, FopenFlags)> {
        let directory = self.nodes.directory(parent)?;
        let how = OFlags::RDWR
            | OFlags::CLOEXEC
            | if name.is_some() { OFlags::CREATE | OFlags::EXCL } else { OFlags::TMPFILE };
        let made = self.create_as_owner(&directory, creation, |mode| {
            fs::openat(&directory, name.unwrap_or(".".as_ref()), how, mode)
        });
        let file = match made {
            // Another command has just made it. The kernel will look again, and check the caller's rights to it.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists && !flags.contains(OFlags::EXCL) => {
                return Err(rustix::io::Errno::STALE.into());
            }
            made => File::from(made?),
        };
        let attributes = self.attributes.of_file(&file)?;
        let real = match name {
            Some(_) => None,
            None => Some(fs::open(proc_path(file.as_fd()), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?),
        };
        let node = self.learn(&file, parent, name)?;
        if let Some(real) = real {
            node.keep(real.into());
        }
        let mut slot = node.write();
        let opened = slot.get_or_insert_with(|| RealFile::new(file, true));
        opened.handles += 1;
        Ok(((attributes, node.generation), opened.caching_flags(self.kernel.features().maps_direct_files, flags)))
    }

    pub fn link(&self, id: INodeNo, parent: INodeNo, name: &OsStr) -> io::Result<Lookup> {
        let node = self.nodes.get(id)?;
        let directory = self.nodes.directory(parent)?;
        let real = self.nodes.descriptor(&node, &node.read())?;
        self.moves.moving([&real], || {
            Ok(fs::linkat(CWD, proc_path(real.as_fd()), &directory, name, AtFlags::SYMLINK_FOLLOW)?)
        })?;
        // The new name is the likelier to stay, as when `ln` and `rm` stand in for a rename.
        let new = (parent, name.to_owned());
        self.backpointers.renamed(&real, &new, &new);
        self.look_up(parent, &directory, name)
    }

    pub fn remove(&self, parent: INodeNo, name: &OsStr, flags: AtFlags) -> io::Result<()> {
        let directory = self.nodes.directory(parent)?;
        let real = open_path_in(&directory, name)?;
        let status = real.metadata()?;
        let _changing = self.nodes.change_names();
        fs::unlinkat(&directory, name, flags)?;
        self.nodes.rename(real, &status, &(parent, name.to_owned()), None);
        Ok(())
    }

    pub fn rename(&self, from: (INodeNo, &OsStr), to: (INodeNo, &OsStr), flags: RenameFlags) -> io::Result<()> {
        let old_directory = self.nodes.directory(from.0)?;
        let new_directory = self.nodes.directory(to.0)?;
        let moved = open_path_in(&old_directory, from.1)?;
        let other = open_path_in(&new_directory, to.1);
        let other = match other {
            Ok(other) => Some((other.metadata()?, other)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let status = moved.metadata()?;
        let exchange = flags.contains(RenameFlags::EXCHANGE);
        let from = (from.0, from.1.to_owned());
        let to = (to.0, to.1.to_owned());

        let _changing = self.nodes.change_names();
        let rename = || Ok(fs::renameat_with(&old_directory, &from.1, &new_directory, &to.1, flags)?);
        let swapped = other.as_ref().filter(|_| exchange).map(|(_, other)| other);
        self.moves.moving(swapped.into_iter().chain([&moved]), rename)?;
        self.backpointers.renamed(&moved, &from, &to);
        if let Some(other) = swapped {
            self.backpointers.renamed(other, &to, &from);
        }
        let other_status = other.as_ref().map(|(status, _)| status.clone());
        if let Some((status, other)) = other {
            self.nodes.rename(other, &status, &to, exchange.then_some(&from));
        }
        // A directory's cached listing has the number of its parent.
        for status in [Some(&status), other_status.as_ref()].into_iter().flatten() {
            if status.is_dir() && from.0 != to.0 {
                self.jobs.send(Job::DropPages(self.nodes.number(status.dev(), status.ino())));
            }
        }
        self.nodes.rename(moved, &status, &from, Some(&to));
        Ok(())
    }
}
