//! Making files so that a name never shows a half-written one: each is finished unnamed or under a temporary name,
//! and gets its own name in one step.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::meta::proc_path;
use crate::content::{Hole, data_ranges};

const TEMPORARY_PREFIX: &str = ".sis-partial-";
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// An unnamed file can be given a name by anyone only through /proc.
static HAS_PROC: LazyLock<bool> = LazyLock::new(|| std::path::Path::new("/proc/self/fd").exists());

/// A name for work in progress that no other process or call gets.
pub fn temporary_name() -> OsString {
    static NEXT: LazyLock<AtomicU64> =
        LazyLock::new(|| AtomicU64::new(std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)));
    format!("{TEMPORARY_PREFIX}{:016x}", NEXT.fetch_add(1, Ordering::Relaxed)).into()
}

/// The temporary name of whatever is to replace `name`, cleared of what a killed run left there.
fn successor_name(directory: BorrowedFd<'_>, name: &OsStr) -> OsString {
    let temporary = format!("{TEMPORARY_PREFIX}{}", &blake3::hash(name.as_encoded_bytes()).to_hex()[..16]);
    let _ = fs::unlinkat(directory, &temporary, AtFlags::empty());
    temporary.into()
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
    match fs::renameat_with(directory, from, directory, to, RenameFlags::NOREPLACE) {
        // NFS and some FUSE file systems lack the flag; some of those lack hard links too.
        Err(Errno::INVAL | Errno::NOSYS) => match fs::linkat(directory, from, directory, to, AtFlags::empty()) {
            Ok(()) => Ok(fs::unlinkat(directory, from, AtFlags::empty())?),
            Err(Errno::PERM | Errno::NOTSUP | Errno::NOSYS) => {
                match fs::statat(directory, to, AtFlags::SYMLINK_NOFOLLOW) {
                    Err(Errno::NOENT) => Ok(fs::renameat(directory, from, directory, to)?),
                    other => Err(other.err().unwrap_or(Errno::EXIST).into()),
                }
            }
            Err(error) => Err(error.into()),
        },
        other => Ok(other?),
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
    make(&temporary).and_then(|()| rename(directory, &temporary, name, existing)).inspect_err(|_| {
        let _ = fs::unlinkat(directory, &temporary, AtFlags::empty());
    })
}

/// A new file, mode 0600, that disappears unless it is published.
pub struct Staged<'a> {
    pub file: File,
    directory: BorrowedFd<'a>,
    /// Chosen when it is first needed, unless it was given.
    temporary: Option<OsString>,
    /// Whether the file has that name now, as where the file system has no unnamed files.
    is_named: bool,
}

impl<'a> Staged<'a> {
    pub fn new(directory: BorrowedFd<'a>) -> io::Result<Self> {
        Self::with_name(directory, None)
    }

    /// For a file that will replace `name`, where nothing else clears leftovers away: this clears its own.
    pub fn replacing(directory: BorrowedFd<'a>, name: &OsStr) -> io::Result<Self> {
        Self::with_name(directory, Some(successor_name(directory, name)))
    }

    fn with_name(directory: BorrowedFd<'a>, name: Option<OsString>) -> io::Result<Self> {
        if *HAS_PROC {
            match fs::openat(directory, ".", OFlags::RDWR | OFlags::TMPFILE | OFlags::CLOEXEC, PRIVATE) {
                Ok(file) => return Ok(Self { file: file.into(), directory, temporary: name, is_named: false }),
                Err(Errno::NOTSUP | Errno::ISDIR | Errno::NOSYS) => {}
                Err(error) => return Err(error.into()),
            }
        }
        let name = name.unwrap_or_else(temporary_name);
        create_new(directory, &name).map(|file| Self::adopt(directory, name, file))
    }

    /// Takes over a file that was built under a temporary name.
    pub fn adopt(directory: BorrowedFd<'a>, temporary: OsString, file: File) -> Self {
        Self { file, directory, temporary: Some(temporary), is_named: true }
    }

    pub fn directory(&self) -> BorrowedFd<'a> {
        self.directory
    }

    /// Gives the file its name. It is not synced.
    pub fn publish(&mut self, name: &OsStr, existing: Existing) -> io::Result<()> {
        if !self.is_named && existing == Existing::Keep {
            return self.link(name);
        }
        let temporary = self.temporary.get_or_insert_with(temporary_name).clone();
        if !self.is_named {
            self.link(&temporary)?;
            self.is_named = true;
        }
        rename(self.directory, &temporary, name, existing)?;
        self.is_named = false;
        Ok(())
    }

    fn link(&self, name: &OsStr) -> io::Result<()> {
        Ok(match fs::linkat(&self.file, "", self.directory, name, AtFlags::EMPTY_PATH) {
            // Before Linux 6.10 the direct way needs a privilege.
            Err(Errno::NOENT) => {
                fs::linkat(CWD, proc_path(self.file.as_fd()), self.directory, name, AtFlags::SYMLINK_FOLLOW)
            }
            other => other,
        }?)
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        if let Some(temporary) = self.temporary.as_ref().filter(|_| self.is_named) {
            let _ = fs::unlinkat(self.directory, temporary, AtFlags::empty());
        }
    }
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

/// Copies a range to the same place in another file, inside the kernel where it can be.
pub fn copy_range(from: &File, to: &File, range: Range<u64>) -> io::Result<()> {
    let mut position = range.start;
    let mut buffer = Vec::new();
    while position < range.end {
        let wanted = (range.end - position).min(1 << 30) as usize;
        let direct = match buffer.is_empty() {
            true => fs::copy_file_range(from, Some(&mut { position }), to, Some(&mut { position }), wanted),
            false => Ok(0),
        };
        position += match direct {
            Ok(0) | Err(Errno::XDEV | Errno::INVAL | Errno::NOSYS | Errno::NOTSUP | Errno::PERM) => {
                buffer.resize(wanted.min(256 << 10), 0);
                from.read_exact_at(&mut buffer, position)?;
                to.write_all_at(&buffer, position)?;
                buffer.len()
            }
            other => other?,
        } as u64;
    }
    Ok(())
}

/// Whether files in this directory can share blocks, found by trying.
pub fn can_clone(directory: BorrowedFd<'_>) -> bool {
    let attempt = || -> io::Result<()> {
        let (from, to) = (Staged::new(directory)?, Staged::new(directory)?);
        from.file.write_all_at(&[1; 4096], 0)?;
        Ok(fs::ioctl_ficlone(&to.file, &from.file)?)
    };
    attempt().is_ok()
}

/// The bytes that the caller may still write to a file system, if it says.
pub fn free_space(inside: impl AsFd) -> Option<u64> {
    let usage = fs::fstatvfs(inside).ok().filter(|usage| usage.f_blocks > 0)?;
    let blocks = if rustix::process::geteuid().is_root() { usage.f_bfree } else { usage.f_bavail };
    Some(blocks.saturating_mul(usage.f_frsize))
}

/// Makes the names in a directory durable.
pub fn sync_directory(directory: impl AsFd) -> io::Result<()> {
    match fs::openat(directory, ".", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).and_then(fs::fsync) {
        // A drop box cannot be opened, and some file systems cannot sync a directory.
        Ok(()) | Err(Errno::ACCESS | Errno::INVAL | Errno::NOTSUP) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
