//! Opening a user's file so that no one else changes it meanwhile, and no one else has to wait.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{FileType, OFlags};
use rustix::io::Errno;

use crate::sys::lease::{Against, Leased};
use crate::tree::meta::Inode;
use crate::tree::{Root, Status};

pub const IN_USE: &str = "it is in use";
const OWNER_WRITES: u32 = 0o200;

/// Returns why a file was left alone, in words for the user.
pub fn cause(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::ExecutableFileBusy => IN_USE.into(),
        _ => crate::text::cause(error),
    }
}

pub fn changed() -> io::Error {
    io::Error::other("it changed meanwhile")
}

/// Opens a regular file for reading under a lease. Also returns its status, which is read once the lease is held.
pub fn open(tree: &Root, path: &Path, against: Against) -> io::Result<(Leased, Status)> {
    lease(tree.read(path)?, against)
}

/// Opens a regular file for writing under a lease against everyone, even if its owner made it read-only.
/// That changes the mode for a moment, so the mode must be on record.
pub fn open_to_write(tree: &Root, path: &Path) -> io::Result<(Leased, Status)> {
    let open = || tree.open_at(path, OFlags::RDWR | OFlags::NONBLOCK | OFlags::NOCTTY).map(File::from);
    let file = match open() {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::ACCESS) => {
            with_write_permission(&tree.read(path)?, open)
        }
        other => other,
    };
    lease(file?, Against::Everyone)
}

/// Runs `change`. If that is refused, runs it again while the file's owner has write permission.
pub fn with_write_permission<T>(file: &File, change: impl Fn() -> io::Result<T>) -> io::Result<T> {
    match change() {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::ACCESS) => {
            let inode = Inode::Open(file.as_fd());
            let mode = Status::of(file)?.meta.mode;
            inode.set_mode(mode | OWNER_WRITES)?;
            let result = change();
            inode.set_mode(mode).and(result)
        }
        other => other,
    }
}

fn lease(file: File, against: Against) -> io::Result<(Leased, Status)> {
    let leased = Leased::take(file, against).map_err(|error| match Errno::from_io_error(&error) {
        Some(Errno::ACCESS) => io::Error::new(error.kind(), "it belongs to another user"),
        Some(Errno::INVAL) => io::Error::other("it cannot be guarded against writers: it takes no lease"),
        _ => error,
    })?;
    let status = Status::of(&*leased)?;
    if status.file_type == FileType::RegularFile { Ok((leased, status)) } else { Err(changed()) }
}
