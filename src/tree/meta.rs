//! Reading an inode's xattrs, and giving an inode its metadata in the one order that keeps all of it.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::PathBuf;

use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::{Meta, Status, Time, Xattr};

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
/// Marks a stub. It has meaning only inside its volume, so it is never restored.
pub const LINK_XATTR: &[u8] = b"user.sis";

/// Whether this is a second name under which XFS shows root an ACL.
pub fn is_acl_alias(name: &[u8]) -> bool {
    name == b"trusted.SGI_ACL_FILE" || name == b"trusted.SGI_ACL_DEFAULT"
}

/// An inode to work on.
#[derive(Clone, Copy)]
pub enum Inode<'a> {
    /// A file or directory that is open, and not with `O_PATH`.
    Open(BorrowedFd<'a>),
    /// A name in a directory, for what cannot be opened: symlinks, devices and FIFOs.
    Named(BorrowedFd<'a>, &'a OsStr),
}

/// A path to an open descriptor, for the calls that take no descriptor.
pub fn proc_path(descriptor: BorrowedFd<'_>) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

/// Runs a call that fills a buffer, with room enough: the kernel limits lists and values to 64 KiB.
fn sized(call: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    let mut small = [0; 256];
    match call(&mut small) {
        Err(Errno::RANGE) => {
            let mut large = vec![0; 64 << 10];
            call(&mut large).map(|length| large[..length].to_vec())
        }
        other => other.map(|length| small[..length].to_vec()),
    }
}

impl Inode<'_> {
    pub fn status(self) -> io::Result<Status> {
        match self {
            Inode::Open(file) => Status::of(file),
            Inode::Named(directory, name) => Status::at(directory, name),
        }
    }

    /// `None` if there is no such xattr, or the file system has none.
    pub fn xattr(self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        match sized(|buffer| match self {
            Inode::Open(file) => fs::fgetxattr(file, key, buffer),
            Inode::Named(directory, name) => fs::lgetxattr(proc_path(directory).join(name), key, buffer),
        }) {
            Ok(value) => Ok(Some(value)),
            Err(Errno::NODATA | Errno::NOTSUP) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// All xattrs that the caller may see, in order of name.
    pub fn xattrs(self) -> io::Result<Box<[Xattr]>> {
        let names = match sized(|buffer| match self {
            Inode::Open(file) => fs::flistxattr(file, buffer),
            Inode::Named(directory, name) => fs::llistxattr(proc_path(directory).join(name), buffer),
        }) {
            Err(Errno::NOTSUP) => Vec::new(),
            // Without /proc, as in a bare chroot, the xattrs of symlinks and devices are out of reach.
            Err(Errno::NOENT) if matches!(self, Inode::Named(directory, _) if !proc_path(directory).exists()) => {
                Vec::new()
            }
            other => other?,
        };
        let mut xattrs = Vec::new();
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            xattrs.extend(self.xattr(name)?.map(|value| Xattr { name: name.to_vec(), value }));
        }
        xattrs.sort();
        Ok(xattrs.into())
    }

    pub fn set_xattr(self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let flags = XattrFlags::empty();
        Ok(match self {
            Inode::Open(file) => fs::fsetxattr(file, key, value, flags),
            Inode::Named(directory, name) => fs::lsetxattr(proc_path(directory).join(name), key, value, flags),
        }?)
    }

    /// Succeeds if the xattr is not there.
    pub fn remove_xattr(self, key: &[u8]) -> io::Result<()> {
        match match self {
            Inode::Open(file) => fs::fremovexattr(file, key),
            Inode::Named(directory, name) => fs::lremovexattr(proc_path(directory).join(name), key),
        } {
            Ok(()) | Err(Errno::NODATA | Errno::NOTSUP) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    pub fn set_owner(self, uid: Option<u32>, gid: Option<u32>) -> io::Result<()> {
        if uid == Some(u32::MAX) || gid == Some(u32::MAX) {
            return Err(Errno::INVAL.into());
        }
        let (uid, gid) = (uid.map(Uid::from_raw), gid.map(Gid::from_raw));
        Ok(match self {
            Inode::Open(file) => fs::fchown(file, uid, gid),
            Inode::Named(directory, name) => fs::chownat(directory, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
        }?)
    }

    /// Does nothing to a symlink, which has no mode of its own, and never follows one.
    pub fn set_mode(self, mode: u32) -> io::Result<()> {
        use std::os::fd::AsFd;
        let mode = Mode::from_raw_mode(mode);
        match self {
            Inode::Open(file) => Ok(fs::fchmod(file, mode)?),
            Inode::Named(directory, name) => {
                let flags = fs::OFlags::PATH | fs::OFlags::NOFOLLOW | fs::OFlags::CLOEXEC;
                let pinned = fs::openat(directory, name, flags, Mode::empty())?;
                if Status::of(&pinned)?.file_type == fs::FileType::Symlink {
                    return Ok(());
                }
                match fs::chmod(proc_path(pinned.as_fd()), mode) {
                    Err(Errno::NOENT) => Ok(fs::chmodat(directory, name, mode, AtFlags::empty())?),
                    other => Ok(other?),
                }
            }
        }
    }

    pub fn set_mtime(self, mtime: Time) -> io::Result<()> {
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
            last_modification: Timespec { tv_sec: mtime.seconds, tv_nsec: mtime.nanos.into() },
        };
        Ok(match self {
            Inode::Open(file) => fs::futimens(file, &times),
            Inode::Named(directory, name) => fs::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW),
        }?)
    }

    fn has_room(self) -> bool {
        let (Inode::Open(inside) | Inode::Named(inside, _)) = self;
        super::create::free_space(inside).is_none_or(|free| free > 1 << 20)
    }

    /// Sets all of `meta` that the caller and the file system allow, once the data is written.
    ///
    /// The owner goes first, as `chown` clears setuid and capabilities. `user.*` xattrs need write permission, so
    /// they go before the ACL and the mode. Setuid and setgid are dropped where they would name the wrong owner.
    pub fn apply(self, meta: &Meta) -> io::Result<Refused> {
        self.apply_as(meta, None)
    }

    /// As [`apply`](Self::apply), for an inode that may be known to have this owner and group.
    pub fn apply_as(self, meta: &Meta, owner: Option<(u32, u32)>) -> io::Result<Refused> {
        let mut refused = Refused::default();
        let mut mode = meta.mode;
        if owner != Some((meta.uid, meta.gid)) && is_refusal(self.set_owner(Some(meta.uid), Some(meta.gid)))? {
            refused.owner = true;
            is_refusal(self.set_owner(None, Some(meta.gid)))?;
            let now = self.status()?;
            mode = safe_mode(meta, &now);
        }
        for acl in [false, true] {
            for xattr in
                meta.xattrs.iter().filter(|xattr| xattr.name != LINK_XATTR && (xattr.name == ACCESS_ACL) == acl)
            {
                refused.xattrs |= match self.set_xattr(&xattr.name, &xattr.value) {
                    // ext4 says "no space" of a value that does not fit in a block.
                    Err(error) if Errno::from_io_error(&error) == Some(Errno::NOSPC) && self.has_room() => true,
                    other => is_refusal(other)?,
                };
            }
        }
        refused.mode = is_refusal(self.set_mode(mode))?;
        refused.mtime = is_refusal(self.set_mtime(meta.mtime))?;
        // File systems clamp times without a word. All that Linux mounts natively hold 1970 to 2038.
        if !(0..=i64::from(i32::MAX)).contains(&{ meta.mtime.seconds }) {
            refused.mtime |= self.status()?.meta.mtime != meta.mtime;
        }
        Ok(refused)
    }
}

/// The wanted mode, less setuid and setgid where the inode did not get the wanted owner or group.
pub fn safe_mode(wanted: &Meta, actual: &Status) -> u32 {
    if actual.file_type == fs::FileType::Directory {
        return wanted.mode;
    }
    let setuid = if actual.meta.uid == wanted.uid { 0 } else { 0o4000 };
    let setgid = if actual.meta.gid == wanted.gid { 0 } else { 0o2000 };
    wanted.mode & !(setuid | setgid)
}

/// The parts of some metadata that could not be set, for lack of privilege or of support in the file system.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Refused {
    pub owner: bool,
    pub xattrs: bool,
    pub mode: bool,
    pub mtime: bool,
}

fn is_refusal(result: io::Result<()>) -> io::Result<bool> {
    const REFUSALS: [Errno; 7] =
        [Errno::PERM, Errno::ACCESS, Errno::NOTSUP, Errno::NOSYS, Errno::INVAL, Errno::RANGE, Errno::TOOBIG];
    match result {
        Ok(()) => Ok(false),
        Err(error) if Errno::from_io_error(&error).is_some_and(|errno| REFUSALS.contains(&errno)) => Ok(true),
        Err(error) => Err(error),
    }
}
