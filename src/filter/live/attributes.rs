//! Attributes and xattrs. They are the real file's, except that a link shows its content's blocks and no `user.sis`.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use fuser::{FileAttr, FileType, INodeNo, TimeOrNow};
use rustix::buffer::spare_capacity;
use rustix::fs::{self, AtFlags, CWD, Gid, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::access::{on_any_descriptor, read_stub, reopen, set_mode};
use super::caller::Caller;
use super::handles::Handles;
use super::nodes::Nodes;
use crate::tree::meta::{LINK_XATTR, proc_path};
use crate::tree::{Status, Time};
use crate::volume::Volume;
use crate::volume::mounted::SOCKET_XATTR;
use crate::volume::{Store, Stub};

/// The kernel's limit on a value, and on a list of names.
const XATTR_MAX: usize = 64 << 10;

/// What `setattr` asks for.
#[derive(Default, PartialEq)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<TimeOrNow>,
    pub mtime: Option<TimeOrNow>,
}

fn is_ours(name: &[u8]) -> bool {
    name == LINK_XATTR || name == SOCKET_XATTR.as_bytes()
}

fn timespec(time: Option<TimeOrNow>) -> Timespec {
    let nanos = match time {
        None => return Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        Some(TimeOrNow::Now) => return Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
        Some(TimeOrNow::SpecificTime(time)) => match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        },
    };
    let Time { seconds, nanos } = Time::from_nanos(nanos).unwrap_or_default();
    Timespec { tv_sec: seconds, tv_nsec: nanos.into() }
}

/// Answers the requests for attributes and xattrs.
pub struct Attributes {
    pub volume: Arc<Volume>,
    pub nodes: Arc<Nodes>,
    pub handles: Arc<Handles>,
    /// The name of the control socket, which the root of the mount shows as an xattr.
    pub socket_name: String,
}

impl Attributes {
    /// Runs a change to a node's metadata, and holds a regular file open meanwhile. Opening waits for any merge of the
    /// file to end, since the merge would put the old metadata back.
    fn alter<T>(&self, id: INodeNo, alter: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        let node = self.nodes.get(id)?;
        let slot = node.write();
        if let Some(opened) = &*slot {
            return alter(&opened.file);
        }
        let real = self.nodes.reach(&node)?;
        let _held = (!node.is_directory && real.metadata()?.is_file()).then(|| reopen(&real, false));
        alter(&real)
    }

    /// Returns the attributes that the mount shows for a real file. The caller must hold the node's lock, or it might
    /// see the mtime that a copy-on-close changes for a moment.
    pub fn of_file(&self, real: &File) -> io::Result<FileAttr> {
        let status = real.metadata()?;
        let mut attributes = FileAttr::try_from(&status)?;
        attributes.ino = self.nodes.number(status.dev(), status.ino());
        if attributes.kind == FileType::RegularFile && attributes.size > 0 {
            let dense = attributes.size.div_ceil(512);
            // `tar -S` takes a file with no blocks to be all holes, so in case of doubt the file is shown as dense.
            attributes.blocks = match read_stub(real) {
                Ok(None) => attributes.blocks,
                Ok(Some(stub)) => match self.store_blocks(&stub) {
                    Ok(blocks) if stub.partial.is_none() => blocks.max(attributes.blocks),
                    Ok(blocks) => dense.min(blocks + attributes.blocks),
                    Err(_) => dense,
                },
                Err(_) => dense.max(attributes.blocks),
            };
        }
        Ok(attributes)
    }

    pub fn get(&self, id: INodeNo) -> io::Result<FileAttr> {
        self.nodes.note_cached(id);
        self.nodes.inspect(id, |real| self.of_file(real))
    }

    pub fn set(&self, id: INodeNo, changes: &Changes, unprivileged: bool) -> io::Result<FileAttr> {
        if let Some(size) = changes.size {
            self.handles.change(id, unprivileged, |opened| self.handles.truncate(opened, size))?;
        }
        self.nodes.note_cached(id);
        self.alter(id, |real| {
            // An empty request is `chown(-1, -1)`, or comes before a write that must clear setuid, as that call does.
            if changes.uid.is_some() || changes.gid.is_some() || *changes == Changes::default() {
                let (uid, gid) = (changes.uid.map(Uid::from_raw), changes.gid.map(Gid::from_raw));
                fs::chownat(real, "", uid, gid, AtFlags::EMPTY_PATH)?;
            }
            if let Some(mode) = changes.mode {
                set_mode(real, mode)?;
            }
            if changes.atime.is_some() || changes.mtime.is_some() {
                let mut times =
                    Timestamps { last_access: timespec(changes.atime), last_modification: timespec(changes.mtime) };
                if changes.size.is_some() && changes.mtime == Some(TimeOrNow::Now) {
                    // The truncation has already set the mtime, and unlike this call it needed no ownership.
                    times.last_modification = timespec(None);
                }
                let by_path = |path| fs::utimensat(CWD, path, &times, AtFlags::empty());
                on_any_descriptor(real, fs::futimens(real, &times), by_path)?;
            }
            self.of_file(real)
        })
    }

    pub fn read_link(&self, id: INodeNo) -> io::Result<Vec<u8>> {
        self.nodes.inspect(id, |real| Ok(fs::readlinkat(real, "", Vec::new())?.into_bytes()))
    }

    pub fn xattr(&self, id: INodeNo, name: &OsStr) -> io::Result<Vec<u8>> {
        if id == INodeNo::ROOT && name == SOCKET_XATTR {
            return Ok(self.socket_name.clone().into_bytes());
        } else if is_ours(name.as_bytes()) {
            return Err(Errno::NODATA.into());
        }
        self.nodes.inspect(id, |real| {
            let mut value = Vec::with_capacity(XATTR_MAX);
            let direct = fs::fgetxattr(real, name, spare_capacity(&mut value));
            match on_any_descriptor(real, direct, |path| fs::getxattr(path, name, spare_capacity(&mut value))) {
                // The kernel asks for ACLs to check permissions, and fails the access on any other error.
                Err(Errno::NOTSUP) if name.as_bytes().starts_with(b"system.posix_acl") => Err(Errno::NODATA.into()),
                outcome => Ok(outcome.map(|_| value)?),
            }
        })
    }

    pub fn xattr_names(&self, id: INodeNo, caller: Caller) -> io::Result<Vec<u8>> {
        let mut names = Vec::with_capacity(XATTR_MAX);
        self.nodes.inspect(id, |real| Ok(fs::listxattr(proc_path(real.as_fd()), spare_capacity(&mut names))?))?;
        let shown =
            |name: &&[u8]| !is_ours(&name[..name.len() - 1]) && (caller.uid == 0 || !name.starts_with(b"trusted."));
        Ok(names.split_inclusive(|&byte| byte == 0).filter(shown).flatten().copied().collect())
    }

    pub fn set_xattr(
        &self,
        id: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
        caller: Caller,
    ) -> io::Result<()> {
        if is_ours(name.as_bytes()) {
            return Err(Errno::PERM.into());
        }
        self.alter(id, |real| {
            fs::setxattr(proc_path(real.as_fd()), name, value, flags)?;
            let status = real.metadata()?;
            // Setting an ACL also sets the mode, so the setgid bit is cleared as `chmod` would clear it.
            if name == "system.posix_acl_access"
                && status.mode() & libc::S_ISGID != 0
                && !caller.may_keep_setgid(status.gid())
            {
                set_mode(real, status.mode() & !libc::S_ISGID)?;
            }
            Ok(())
        })
    }

    pub fn remove_xattr(&self, id: INodeNo, name: &OsStr) -> io::Result<()> {
        if is_ours(name.as_bytes()) {
            return Err(Errno::NODATA.into());
        }
        self.alter(id, |real| Ok(fs::removexattr(proc_path(real.as_fd()), name)?))
    }

    fn store_blocks(&self, stub: &Stub) -> io::Result<u64> {
        let awaited = || self.volume.fill.get(stub.stored()).ok().flatten().map(|it| it.dense_size.div_ceil(4096) * 8);
        let stored = Status::at(&self.volume.private, Store::path(stub.digest.id).as_os_str());
        stored.map(|status| status.allocated / 512).or_else(|error| awaited().ok_or(error))
    }
}
