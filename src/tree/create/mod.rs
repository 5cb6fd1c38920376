//! Making files so that a name never shows a half-written one: each is finished unnamed or under a temporary name,
//! and gets its own name in one step.

mod staged;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, Mutex};

use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

pub use staged::Staged;

use super::meta::Inode;
use super::{FileData, Root, Status};
use crate::content::{CELL, Hole, data_ranges, zeros};

const TEMPORARY_PREFIX: &str = ".sis-partial-";
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// A name for work in progress that no other process or call gets.
pub fn temporary_name() -> OsString {
    static NEXT: LazyLock<AtomicU64> =
        LazyLock::new(|| AtomicU64::new(std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)));
    format!("{TEMPORARY_PREFIX}{:016x}", NEXT.fetch_add(1, Ordering::Relaxed)).into()
}

/// Whether [`temporary_name`] could have made this name.
pub fn is_temporary(name: &OsStr) -> bool {
    name.to_str().and_then(|name| name.strip_prefix(TEMPORARY_PREFIX)).and_then(crate::text::unhex::<8>).is_some()
}

/// Creates a file with mode 0600 under a name that must be free.
pub fn create_new(directory: impl AsFd, name: &OsStr) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(fs::openat(directory, name, flags, PRIVATE)?.into())
}

/// Whether a new file may take a name that is in use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Keep,
    Replace,
}

/// Gives a finished file its name within its directory. With `Keep`, a name in use is an `AlreadyExists` error.
pub fn rename(directory: BorrowedFd<'_>, from: &OsStr, to: &OsStr, existing: Existing) -> io::Result<()> {
    if existing == Existing::Replace {
        return Ok(fs::renameat(directory, from, directory, to)?);
    }
    // NFS and many FUSE file systems lack the flag, some lack hard links too, and they say so with any error at all.
    if let outcome @ (Ok(()) | Err(Errno::EXIST)) =
        fs::renameat_with(directory, from, directory, to, RenameFlags::NOREPLACE)
    {
        return Ok(outcome?);
    } else if fs::linkat(directory, from, directory, to, AtFlags::empty()).is_ok() {
        return Ok(fs::unlinkat(directory, from, AtFlags::empty())?);
    }
    // Where names fold, two threads with different names could both find one place free.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = crate::parallel::lock(&ONE_AT_A_TIME);
    match fs::statat(directory, to, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => Ok(fs::renameat(directory, from, directory, to)?),
        other => Err(other.err().unwrap_or(Errno::EXIST).into()),
    }
}

/// Runs `make` with a temporary name, then moves what it made to `name`. Nothing is left if either fails.
pub fn make_then_rename(
    directory: BorrowedFd<'_>,
    name: &OsStr,
    existing: Existing,
    make: impl FnOnce(&OsStr) -> io::Result<()>,
) -> io::Result<()> {
    let temporary = temporary_name();
    let outcome = make(&temporary).and_then(|()| rename(directory, &temporary, name, existing));
    // A rename onto another name of the same inode succeeds, and leaves both.
    if outcome.is_err() || existing == Existing::Replace {
        let _ = fs::unlinkat(directory, &temporary, AtFlags::empty());
    }
    outcome
}

/// The failure of a write that the file system acknowledged and then lost.
pub fn not_kept() -> io::Error {
    io::Error::other("what was written does not read back the same; the disk or the mount is losing data")
}

/// Writes the parts of `bytes`, which belong at `offset`, that are not in holes.
/// What an archive calls a hole is skipped only if it is zeros, so no byte is ever dropped.
pub fn write_around_holes(file: &File, offset: u64, bytes: &[u8], holes: &[Hole]) -> io::Result<()> {
    let part = |range: &Range<u64>| &bytes[(range.start - offset) as usize..(range.end - offset) as usize];
    let all = offset..offset + bytes.len() as u64;
    let data: Vec<Range<u64>> = if holes.is_empty() { Vec::new() } else { data_ranges(holes, all.clone()).collect() };
    if holes.is_empty() || !data_ranges(&data, all).all(|hole| crate::content::is_zero(part(&hole))) {
        return file.write_all_at(bytes, offset);
    }
    data.iter().try_for_each(|range| file.write_all_at(part(range), range.start))
}

/// Writes out the zeros that are neither holes nor among the `written` ranges: a dense file stays dense.
pub fn write_zeros(file: &File, data: &FileData, written: &[Range<u64>]) -> io::Result<()> {
    data_ranges(written, 0..data.size).try_for_each(|gap| write_zeros_in(file, data, gap))
}

/// Writes zeros all over a range, but for the holes.
pub fn write_zeros_in(file: &File, data: &FileData, range: Range<u64>) -> io::Result<()> {
    for gap in data_ranges(data.holes(), range) {
        for (run, at) in zeros(gap.end - gap.start).zip(gap.step_by(CELL)) {
            file.write_all_at(run, at)?;
        }
    }
    Ok(())
}

/// Copies a range to the same place in another file, inside the kernel where it can be.
pub fn copy_range(from: &File, to: &File, range: Range<u64>) -> io::Result<()> {
    let mut position = range.start;
    let mut buffer = Vec::new();
    while position < range.end {
        let wanted = (range.end - position).min(1 << 30) as usize;
        let direct = if buffer.is_empty() {
            fs::copy_file_range(from, Some(&mut { position }), to, Some(&mut { position }), wanted)
        } else {
            Ok(0)
        };
        position += match direct {
            // Whatever the kernel's copy fails with, reading and writing either works or gives the true cause.
            Ok(0) | Err(_) => {
                buffer.resize(wanted.min(256 << 10), 0);
                from.read_exact_at(&mut buffer, position)?;
                to.write_all_at(&buffer, position)?;
                buffer.len()
            }
            Ok(length) => length,
        } as u64;
    }
    Ok(())
}

/// Runs a change to a directory's names, and gives the directory its mtime back if the caller may.
pub fn keeping_mtime<T>(directory: &Root, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let open = directory.read("".as_ref())?;
    let mtime = Status::of(&open)?.meta.mtime;
    change().inspect(|_| drop(Inode::Open(open.as_fd()).touch(mtime)))
}

/// Makes the names in a directory durable.
pub fn sync_directory(directory: impl AsFd) -> io::Result<()> {
    match fs::openat(directory, ".", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).and_then(fs::fsync) {
        // A drop box cannot be opened, and some file systems cannot sync a directory.
        Ok(()) | Err(Errno::ACCESS | Errno::INVAL | Errno::NOTSUP) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
