//! Looking at an inode, on kernels with `statx` and without.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat, Statx, StatxAttributes, StatxFlags};
use rustix::io::Errno;

use super::{Device, Entry, FileData, Kind, Meta, Stamp, Time};
use crate::sys::mounts;

/// What the kernel says of an inode. `meta` has no xattrs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    pub file_type: FileType,
    pub size: u64,
    /// Bytes of storage, by `st_blocks`.
    pub allocated: u64,
    pub meta: Meta,
    pub stamp: Stamp,
    pub represents: Device,
    /// True for bind mounts too, and false for btrfs subvolumes: the device number tells neither.
    pub is_mount_point: bool,
}

impl Status {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Self::at(file, OsStr::new(""))
    }

    /// Of `name` itself, if it is a symlink.
    pub fn at(directory: impl AsFd, name: &OsStr) -> io::Result<Self> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
        let directory = directory.as_fd();
        let (mut status, tells_mounts) = match fs::statx(directory, name, flags, StatxFlags::BASIC_STATS) {
            Ok(found) => (Self::from_statx(&found), found.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT)),
            // Kernels before 4.11 and some sandboxes lack the call.
            Err(Errno::NOSYS) => (Self::from_stat(&fs::statat(directory, name, flags)?), false),
            Err(error) => return Err(error.into()),
        };
        if !tells_mounts && status.file_type == FileType::Directory {
            status.is_mount_point = is_mount_point(directory, name)?;
        }
        Ok(status)
    }

    fn from_statx(found: &Statx) -> Self {
        let mode = u32::from(found.stx_mode);
        let (uid, gid, mtime) = (found.stx_uid, found.stx_gid, found.stx_mtime.into());
        Self {
            file_type: FileType::from_raw_mode(mode),
            size: found.stx_size,
            allocated: found.stx_blocks.saturating_mul(512),
            meta: Meta { mode: mode & 0o7777, uid, gid, mtime, xattrs: Box::default() },
            stamp: Stamp {
                device: fs::makedev(found.stx_dev_major, found.stx_dev_minor),
                inode: found.stx_ino,
                ctime: found.stx_ctime.into(),
                names: found.stx_nlink,
            },
            represents: Device { major: found.stx_rdev_major, minor: found.stx_rdev_minor },
            is_mount_point: found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
        }
    }

    #[allow(clippy::unnecessary_cast, reason = "the widths of the fields differ between architectures")]
    fn from_stat(found: &Stat) -> Self {
        let mtime = Time { seconds: found.st_mtime as i64, nanos: found.st_mtime_nsec as u32 };
        let ctime = Time { seconds: found.st_ctime as i64, nanos: found.st_ctime_nsec as u32 };
        let (uid, gid) = (found.st_uid, found.st_gid);
        Self {
            file_type: FileType::from_raw_mode(found.st_mode),
            size: found.st_size as u64,
            allocated: (found.st_blocks as u64).saturating_mul(512),
            meta: Meta { mode: found.st_mode & 0o7777, uid, gid, mtime, xattrs: Box::default() },
            stamp: Stamp { device: found.st_dev, inode: found.st_ino, ctime, names: found.st_nlink as u32 },
            represents: Device { major: fs::major(found.st_rdev), minor: fs::minor(found.st_rdev) },
            is_mount_point: false,
        }
    }

    /// The entry for `name` in `directory`, with a file's content unread and no xattrs. A socket has none.
    pub fn to_entry(&self, directory: impl AsFd, name: &OsStr) -> io::Result<Option<Entry>> {
        let kind = match self.file_type {
            FileType::Directory => Kind::Directory,
            FileType::RegularFile => Kind::File(FileData::unread(self.size)),
            FileType::Symlink => {
                let target = fs::readlinkat(directory, name, Vec::new())?;
                Kind::Symlink(OsStr::from_bytes(target.as_bytes()).into())
            }
            FileType::Fifo => Kind::Fifo,
            FileType::CharacterDevice => Kind::CharDevice(self.represents),
            FileType::BlockDevice => Kind::BlockDevice(self.represents),
            FileType::Socket | FileType::Unknown => return Ok(None),
        };
        Ok(Some(Entry { name: name.into(), kind, meta: self.meta.clone(), stamp: self.stamp }))
    }
}

impl Entry {
    /// Whether a fresh look at a regular file shows no sign of change since this entry was made.
    pub fn is_current(&self, now: &Status) -> bool {
        let stamps = (self.stamp.identity(), self.stamp.ctime) == (now.stamp.identity(), now.stamp.ctime);
        stamps && now.file_type == FileType::RegularFile && (self.size(), self.meta.mtime) == (now.size, now.meta.mtime)
    }
}

/// For kernels before 5.8, which do not say. Without `/proc` only the device numbers are left to go by, which miss a
/// bind mount and take a btrfs subvolume for a mount.
fn is_mount_point(directory: BorrowedFd<'_>, name: &OsStr) -> io::Result<bool> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let open = |name: &OsStr| fs::openat(directory, name, flags, Mode::empty());
    let neighbour = match open(if name.is_empty() { "..".as_ref() } else { name }) {
        Err(Errno::ACCESS | Errno::NOENT) => return Ok(false),
        other => other?,
    };
    Ok(match (mounts::id(directory), mounts::id(neighbour.as_fd())) {
        (Some(one), Some(other)) => one != other,
        _ => fs::fstat(directory)?.st_dev != fs::fstat(neighbour)?.st_dev,
    })
}
