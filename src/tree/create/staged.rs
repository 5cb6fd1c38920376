//! A file on its way to its name, which it gets only once the file system has had the chance to report a failed write.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{self, AtFlags, CWD, Mode, OFlags};
use rustix::io::Errno;

use super::{Existing, PRIVATE, TEMPORARY_PREFIX, copy_range, create_new, not_kept, rename, temporary_name};
use crate::content::{data_ranges, find_holes};
use crate::sys::mounts::require_proc;
use crate::sys::{check_close, drop_cache};
use crate::tree::meta::{Inode, LINK_XATTR, proc_path};
use crate::tree::{Status, Time};

/// An unnamed file can be given a name by anyone only through /proc, and only where `link` works.
static CAN_NAME_UNNAMED: LazyLock<AtomicBool> = LazyLock::new(|| require_proc().is_ok().into());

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

    /// As [`finish`](Self::finish), on a native file system, where `close` has nothing to report.
    pub fn finish_on_trust(&mut self) {
        self.is_finished = true;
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

/// The temporary name of whatever is to replace `name`, cleared of what a killed run left there.
fn successor_name(directory: BorrowedFd<'_>, name: &OsStr) -> OsString {
    let temporary = format!("{TEMPORARY_PREFIX}{}", &blake3::hash(name.as_encoded_bytes()).to_hex()[..16]);
    let _ = fs::unlinkat(directory, &temporary, AtFlags::empty());
    temporary.into()
}
