//! The filter's own access to a user's file. The file's mode must not stop that access, and its metadata must not show
//! it.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use rustix::fs::{self, Mode};
use rustix::io::Errno;

use crate::tree::meta::{CAPABILITY, Inode, LINK_XATTR, proc_path};
use crate::volume::Stub;

/// Returns the outcome of a `direct` call on a descriptor. An `O_PATH` one refuses such calls, and is then reached by
/// the slower way through `/proc`.
pub fn on_any_descriptor<T>(
    file: &File,
    direct: rustix::io::Result<T>,
    by_path: impl FnOnce(PathBuf) -> rustix::io::Result<T>,
) -> rustix::io::Result<T> {
    match direct {
        Err(Errno::BADF) => by_path(proc_path(file.as_fd())),
        outcome => outcome,
    }
}

/// Sets the mode through any descriptor, `O_PATH` too.
pub fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    let mode = Mode::from_raw_mode(mode & 0o7777);
    Ok(on_any_descriptor(file, fs::fchmod(file, mode), |path| fs::chmod(path, mode))?)
}

/// Reads the `user.sis` xattr through any descriptor. Nothing is verified, so the result must not be used to serve
/// data.
pub fn read_stub(file: &File) -> io::Result<Option<Stub>> {
    let mut value = [0; 2048];
    let direct = fs::fgetxattr(file, LINK_XATTR, &mut value);
    match on_any_descriptor(file, direct, |path| fs::getxattr(path, LINK_XATTR, &mut value)) {
        Ok(length) => Ok(Stub::decode(&value[..length])),
        Err(Errno::NODATA | Errno::NOTSUP) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Opens the inode of any descriptor afresh. This waits for a command that has a lease on it.
pub fn reopen(file: &File, writable: bool) -> io::Result<File> {
    File::options().read(true).write(writable).open(proc_path(file.as_fd()))
}

/// Runs `access`. If the file's mode refuses it, runs it again while the owner may read and write. A filter without
/// root needs this to reach `user.sis` on a file that is only executable, or that became read-only after it was opened.
pub fn despite_mode<T>(file: &File, access: impl Fn() -> io::Result<T>) -> io::Result<T> {
    match access() {
        Err(refusal) if refusal.raw_os_error() == Some(libc::EACCES) => {
            let mode = file.metadata()?.mode();
            set_mode(file, mode | 0o600).map_err(|_| refusal)?;
            let outcome = access();
            set_mode(file, mode).and(outcome)
        }
        outcome => outcome,
    }
}

/// Runs `write`, then puts back what writing disturbs: the mtime, setuid and setgid, and capabilities.
pub fn keeping_metadata<T>(file: &File, write: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let inode = Inode::Open(file.as_fd());
    let before = inode.status()?.meta;
    let capability = inode.xattr(CAPABILITY)?;
    let outcome = write();
    inode.set_mtime(before.mtime)?;
    if before.mode & 0o6000 != 0 {
        inode.set_mode(before.mode)?;
    }
    if let Some(value) = capability {
        inode.set_xattr(CAPABILITY, &value)?;
    }
    outcome
}

/// Clears setuid and setgid as a write by an unprivileged user does; the filter's own write may be root's.
/// Returns whether there was anything to clear.
pub fn drop_privileges(file: &File) -> io::Result<bool> {
    let mode = file.metadata()?.mode();
    let mut cleared = mode & !libc::S_ISUID;
    if mode & libc::S_IXGRP != 0 {
        cleared &= !libc::S_ISGID;
    }
    if cleared != mode {
        set_mode(file, cleared)?;
    }
    Ok(cleared != mode)
}
