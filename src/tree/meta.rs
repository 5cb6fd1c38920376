//! Reading an inode's xattrs, and giving an inode its metadata in the one order that keeps all of it.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::PathBuf;

use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::{Meta, Status, Time, Xattr};
use crate::error::is_disk_full;
use crate::sys::mounts::require_proc;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
/// The xattr that the kernel removes from a file at any write.
pub const CAPABILITY: &[u8] = b"security.capability";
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
            Err(Errno::NODATA | Errno::NOTSUP | Errno::NOSYS) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// All xattrs that the caller may see, in order of name.
    pub fn xattrs(self) -> io::Result<Box<[Xattr]>> {
        let (xattrs, failure) = self.readable_xattrs();
        failure.map_or(Ok(xattrs), Err)
    }

    /// The xattrs that can be read, in order of name, and the first failure if there may be others.
    pub fn readable_xattrs(self) -> (Box<[Xattr]>, Option<io::Error>) {
        let (names, mut failure) = match twice(|| self.xattr_names()) {
            Ok(names) => (names, None),
            // Those that decide who may do what can still be asked for by name.
            Err(error) => ([ACCESS_ACL, DEFAULT_ACL, CAPABILITY].join(&0), Some(error)),
        };
        let mut xattrs = Vec::new();
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            match twice(|| self.xattr(name)) {
                Ok(value) => xattrs.extend(value.map(|value| Xattr { name: name.to_vec(), value })),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        xattrs.sort();
        (xattrs.into(), failure)
    }

    /// Each name ends in a zero byte.
    fn xattr_names(self) -> io::Result<Vec<u8>> {
        match sized(|buffer| match self {
            Inode::Open(file) => fs::flistxattr(file, buffer),
            Inode::Named(directory, name) => fs::llistxattr(proc_path(directory).join(name), buffer),
        }) {
            Err(Errno::NOTSUP | Errno::NOSYS) => Ok(Vec::new()),
            Err(Errno::NOENT) => require_proc().and(Err(Errno::NOENT.into())),
            other => Ok(other?),
        }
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

    /// Leaves the access time as it is.
    pub fn set_mtime(self, mtime: Time) -> io::Result<()> {
        self.set_times(fs::UTIME_OMIT, mtime)
    }

    /// Also sets the access time to now. Mounts that are built on libfuse 2 ignore an mtime that comes alone.
    pub fn touch(self, mtime: Time) -> io::Result<()> {
        self.set_times(fs::UTIME_NOW, mtime)
    }

    fn set_times(self, access: fs::Nsecs, mtime: Time) -> io::Result<()> {
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: access },
            last_modification: Timespec { tv_sec: mtime.seconds, tv_nsec: mtime.nanos.into() },
        };
        Ok(match self {
            Inode::Open(file) => fs::futimens(file, &times),
            Inode::Named(directory, name) => fs::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW),
        }?)
    }

    fn has_room(self) -> bool {
        let (Inode::Open(inside) | Inode::Named(inside, _)) = self;
        super::disk::free_space(inside).is_none_or(|free| free > 1 << 20)
    }

    /// Sets all of `meta` that the caller and the file system allow, once the data is written. Only a full disk is an
    /// error: any other failure to set metadata must not cost the data.
    ///
    /// The owner goes first, as `chown` clears setuid and capabilities. `user.*` xattrs need write permission, so
    /// they go before the ACL and the mode. Setuid and setgid are dropped where they would name the wrong owner.
    pub fn apply(self, meta: &Meta) -> io::Result<Refused> {
        self.apply_and_look(meta, None).map(|(refused, _)| refused)
    }

    /// As [`apply`](Self::apply), for an inode that may be known to have this owner and group. Also gives its status.
    /// File systems ignore modes and owners, and clamp times, without a word, so what counts is what is then there.
    pub fn apply_and_look(self, meta: &Meta, owner: Option<(u32, u32)>) -> io::Result<(Refused, Status)> {
        let said = self.apply_on_trust(meta, owner)?;
        let now = twice(|| self.status())?;
        let refused = Refused {
            owner: (now.meta.uid, now.meta.gid) != (meta.uid, meta.gid),
            xattrs: said.xattrs,
            mode: now.meta.mode != safe_mode(meta, &now) && now.file_type != fs::FileType::Symlink,
            mtime: said.mtime || !now.meta.mtime.is_near(meta.mtime),
        };
        Ok((refused, now))
    }

    /// As [`apply_and_look`](Self::apply_and_look), going by what each call answers.
    pub fn apply_on_trust(self, meta: &Meta, owner: Option<(u32, u32)>) -> io::Result<Refused> {
        let mut refused = Refused::default();
        if owner != Some((meta.uid, meta.gid)) && self.refuses(|| self.set_owner(Some(meta.uid), Some(meta.gid)))? {
            refused.owner = true;
            self.refuses(|| self.set_owner(None, Some(meta.gid)))?;
        }
        let is_set_id = meta.mode & 0o6000 != 0;
        let mode = if is_set_id { safe_mode(meta, &twice(|| self.status())?) } else { meta.mode };
        for acl in [false, true] {
            for xattr in
                meta.xattrs.iter().filter(|xattr| xattr.name != LINK_XATTR && (xattr.name == ACCESS_ACL) == acl)
            {
                refused.xattrs |= self.refuses(|| self.set_xattr(&xattr.name, &xattr.value))?;
            }
        }
        refused.mode = self.refuses(|| self.set_mode(mode))?;
        refused.mtime = self.refuses(|| self.touch(meta.mtime))?;
        Ok(refused)
    }

    /// Whether a change of metadata fails. ext4 says "no space" also of an xattr that does not fit in a block.
    fn refuses(self, change: impl Fn() -> io::Result<()>) -> io::Result<bool> {
        match twice(change) {
            Err(error) if is_disk_full(&error) && !self.has_room() => Err(error),
            outcome => Ok(outcome.is_err()),
        }
    }
}

/// Repeats a call on metadata once if it fails in a way that may pass, since going on without it loses something.
pub fn twice<T>(call: impl Fn() -> io::Result<T>) -> io::Result<T> {
    const LASTING: [Errno; 6] = [Errno::PERM, Errno::ACCESS, Errno::NOTSUP, Errno::NOSYS, Errno::INVAL, Errno::NOENT];
    match call() {
        Err(error) if Errno::from_io_error(&error).is_some_and(|errno| !LASTING.contains(&errno)) => call(),
        outcome => outcome,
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
