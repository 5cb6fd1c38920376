//! Making files so that a name never shows a half-written one: each is finished unnamed or under a temporary name,
//! and gets its own name in one step, once the file system has had the chance to report a failed write.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Seek};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{LazyLock, Mutex};

use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::meta::{Inode, LINK_XATTR, proc_path};
use super::{Root, Status, Time};
use crate::content::{Hole, data_ranges, find_holes};
use crate::sys::mounts::require_proc;
use crate::sys::{check_close, drop_cache};

const TEMPORARY_PREFIX: &str = ".sis-partial-";
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// An unnamed file can be given a name by anyone only through /proc, and only where `link` works.
static CAN_NAME_UNNAMED: LazyLock<AtomicBool> = LazyLock::new(|| require_proc().is_ok().into());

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

/// A new file, mode 0600, that disappears unless it is published.
pub struct Staged<'a> {
    pub file: File,
    directory: BorrowedFd<'a>,
    /// Chosen when it is first needed, unless it was given.
    temporary: Option<OsString>,
    /// Whether the file has that name now, as where the file system has no unnamed files.
    is_named: bool,
    is_finished: bool,
    /// What the directory's mtime goes back to when the temporary name is removed.
    directory_mtime: Option<Time>,
}

impl<'a> Staged<'a> {
    pub fn new(directory: BorrowedFd<'a>) -> io::Result<Self> {
        Self::with_name(directory, None)
    }

    /// For a file that is only made to try something, and leaves the directory as it was.
    pub fn trial(directory: BorrowedFd<'a>) -> io::Result<Self> {
        let mtime = Status::of(directory)?.meta.mtime;
        let mut staged = Self::new(directory)?;
        staged.directory_mtime = Some(mtime);
        Ok(staged)
    }

    /// For a file that will replace `name`, where nothing else clears leftovers away: this clears its own.
    pub fn replacing(directory: BorrowedFd<'a>, name: &OsStr) -> io::Result<Self> {
        Self::with_name(directory, Some(successor_name(directory, name)))
    }

    fn with_name(directory: BorrowedFd<'a>, name: Option<OsString>) -> io::Result<Self> {
        // Whatever is wrong with an unnamed file, a named one either works or gives the true cause.
        if CAN_NAME_UNNAMED.load(Ordering::Relaxed)
            && let Ok(file) = fs::openat(directory, ".", OFlags::RDWR | OFlags::TMPFILE | OFlags::CLOEXEC, PRIVATE)
        {
            return Ok(Self {
                file: file.into(),
                directory,
                temporary: name,
                is_named: false,
                is_finished: false,
                directory_mtime: None,
            });
        }
        let name = name.unwrap_or_else(temporary_name);
        create_new(directory, &name).map(|file| Self::adopt(directory, name, file))
    }

    /// Takes over a file that was built under a temporary name.
    pub fn adopt(directory: BorrowedFd<'a>, temporary: OsString, file: File) -> Self {
        Self { file, directory, temporary: Some(temporary), is_named: true, is_finished: false, directory_mtime: None }
    }

    pub fn directory(&self) -> BorrowedFd<'a> {
        self.directory
    }

    /// To be called after the last write, if anything but [`publish`](Self::publish) comes next. Fails if closing the
    /// file would.
    pub fn finish(&mut self) -> io::Result<()> {
        if !self.is_finished {
            check_close(&self.file)?;
            self.is_finished = true;
        }
        Ok(())
    }

    /// Finishes the file, and opens it for reading back. Some mounts read nothing through a writer's descriptor.
    pub fn reopen(&mut self) -> io::Result<File> {
        self.finish()?;
        match self.temporary.as_ref().filter(|_| self.is_named) {
            Some(name) => {
                let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
                Ok(fs::openat(self.directory, name, flags, Mode::empty())?.into())
            }
            None => self.file.try_clone(),
        }
    }

    /// Syncs and finishes the file, and fails unless it then has this length.
    pub fn make_durable(&mut self, length: u64) -> io::Result<()> {
        self.file.sync_all()?;
        self.finish()?;
        if self.file.metadata()?.len() == length { Ok(()) } else { Err(not_kept()) }
    }

    /// As [`make_durable`](Self::make_durable), and fails unless what the disk gives back has this hash.
    pub fn read_back(&mut self, length: u64, hash: blake3::Hash) -> io::Result<()> {
        self.make_durable(length)?;
        let file = self.reopen()?;
        drop_cache(&file, 0, 0);
        (&file).rewind()?;
        if blake3::Hasher::new().update_reader(file)?.finalize() == hash { Ok(()) } else { Err(not_kept()) }
    }

    /// Finishes the file, and gives it its name. It is not synced.
    pub fn publish(&mut self, name: &OsStr, existing: Existing) -> io::Result<()> {
        self.finish()?;
        if !self.is_named && existing == Existing::Keep {
            match self.link(name) {
                Err(error) if !is_about_the_name(error) => self.copy_to_named(error)?,
                linked => return Ok(linked?),
            }
        }
        let temporary = self.temporary.get_or_insert_with(temporary_name).clone();
        if !self.is_named {
            self.link(&temporary).or_else(|error| self.copy_to_named(error))?;
            self.is_named = true;
        }
        rename(self.directory, &temporary, name, existing)?;
        self.is_named = false;
        Ok(())
    }

    fn link(&self, name: &OsStr) -> Result<(), Errno> {
        match fs::linkat(&self.file, "", self.directory, name, AtFlags::EMPTY_PATH) {
            // Before Linux 6.10 the direct way needs a privilege.
            Err(Errno::NOENT) => {
                fs::linkat(CWD, proc_path(self.file.as_fd()), self.directory, name, AtFlags::SYMLINK_FOLLOW)
            }
            other => other,
        }
    }

    /// Where an unnamed file can be made but not linked, a named copy takes its place. `refusal` is what `link` said.
    fn copy_to_named(&mut self, refusal: Errno) -> io::Result<()> {
        let inode = Inode::Open(self.file.as_fd());
        let Status { size, mut meta, .. } = inode.status()?;
        meta.xattrs = inode.xattrs()?;
        // A stub is bound to its inode, so a copy of it would be zeros.
        if is_about_the_name(refusal) || meta.xattrs.iter().any(|xattr| xattr.name == LINK_XATTR) {
            return Err(refusal.into());
        }
        CAN_NAME_UNNAMED.store(false, Ordering::Relaxed);
        let mut named = Self::with_name(self.directory, self.temporary.clone())?;
        named.file.set_len(size)?;
        for range in data_ranges(&find_holes(&self.file, size)?, 0..size) {
            copy_range(&self.file, &named.file, range)?;
        }
        Inode::Open(named.file.as_fd()).apply(&meta)?;
        named.make_durable(size)?;
        *self = named;
        Ok(())
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        if let Some(temporary) = self.temporary.as_ref().filter(|_| self.is_named) {
            let _ = fs::unlinkat(self.directory, temporary, AtFlags::empty());
            if let Some(mtime) = self.directory_mtime {
                let _ = Inode::Named(self.directory, ".".as_ref()).touch(mtime);
            }
        }
    }
}

/// Whether a failed `link` says that the new name cannot be had, and so a rename would fail as well.
fn is_about_the_name(error: Errno) -> bool {
    matches!(error, Errno::EXIST | Errno::NOENT | Errno::NAMETOOLONG | Errno::NOSPC | Errno::DQUOT)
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
    change().inspect(|_| drop(Inode::Open(open.as_fd()).set_mtime(mtime)))
}

/// Makes the names in a directory durable.
pub fn sync_directory(directory: impl AsFd) -> io::Result<()> {
    match fs::openat(directory, ".", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).and_then(fs::fsync) {
        // A drop box cannot be opened, and some file systems cannot sync a directory.
        Ok(()) | Err(Errno::ACCESS | Errno::INVAL | Errno::NOTSUP) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
