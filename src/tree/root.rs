//! An open directory, and access below it that no symlink can divert and no path length can stop.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, OnceLock, PoisonError, RwLock};

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat, openat2};
use rustix::io::Errno;

use super::graft::Grafts;
use super::status::Status;
use crate::error::{Context, Result};

const PATH_MAX: usize = 4096;
const HANDLE: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// Kernels before 5.6 and some sandboxes lack `openat2`; there a path is opened a name at a time.
static HAS_OPENAT2: LazyLock<bool> =
    LazyLock::new(|| openat2(CWD, "/", HANDLE, Mode::empty(), ResolveFlags::NO_SYMLINKS).is_ok());

type Detour = (PathBuf, Arc<OwnedFd>);

pub struct Root {
    directory: OwnedFd,
    path: PathBuf,
    /// Paths that lead to other directories than their names say; outer ones first.
    detours: OnceLock<RwLock<Vec<Detour>>>,
    /// A detour goes before these.
    grafts: Grafts,
}

impl Root {
    /// Symlinks in `path` itself are followed: the user chose it.
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self::new(openat(CWD, path, HANDLE, Mode::empty()).context("open the directory", path)?, path))
    }

    /// `path` is what messages call the directory.
    pub fn new(directory: OwnedFd, path: &Path) -> Self {
        Self { directory, path: path.to_owned(), detours: OnceLock::new(), grafts: Grafts::default() }
    }

    pub fn set_grafts(&mut self, grafts: Grafts) {
        self.grafts = grafts;
    }

    /// Of the path itself, if it is a symlink.
    pub fn status(&self, relative: &Path) -> io::Result<Status> {
        self.status_of(self.open_at(relative, OFlags::PATH)?, relative)
    }

    /// As [`status`](Self::status), for a path that is open.
    pub fn status_of(&self, open: impl AsFd, relative: &Path) -> io::Result<Status> {
        let mut status = Status::of(open)?;
        status.is_mount_point |= self.grafts.at(relative).is_some_and(|graft| graft.is_mount_point);
        Ok(status)
    }

    /// As [`status`](Self::status), and quicker. `open` is the directory at the path `directory`.
    pub fn status_in(&self, open: BorrowedFd<'_>, directory: &Path, name: &OsStr) -> io::Result<Status> {
        if !self.grafts.is_empty() && self.grafts.at(&directory.join(name)).is_some() {
            self.status(&directory.join(name))
        } else {
            Status::at(open, name)
        }
    }

    /// From now on `relative`, and all below it, is looked up in `directory`.
    pub fn add_detour(&self, relative: &Path, directory: OwnedFd) {
        let mut detours = self.detours.get_or_init(RwLock::default).write().unwrap_or_else(PoisonError::into_inner);
        detours.push((relative.into(), directory.into()));
    }

    /// Whether a detour starts at exactly this path.
    pub fn has_detour_at(&self, relative: &Path) -> bool {
        let Some(detours) = self.detours.get() else { return false };
        detours.read().unwrap_or_else(PoisonError::into_inner).iter().any(|(at, _)| at == relative)
    }

    /// What messages call `relative`.
    pub fn display(&self, relative: &Path) -> PathBuf {
        if relative.as_os_str().is_empty() { self.path.clone() } else { self.path.join(relative) }
    }

    /// Opens an existing path made of plain names. The empty path is the root.
    pub fn open_at(&self, relative: &Path, flags: OFlags) -> io::Result<OwnedFd> {
        let detour = self.detours.get().and_then(|detours| {
            let detours = detours.read().unwrap_or_else(PoisonError::into_inner);
            detours.iter().rev().find_map(|(at, to)| Some((to.clone(), relative.strip_prefix(at).ok()?)))
        });
        let grafted = self.grafts.resolve(relative);
        let detour = detour.or_else(|| grafted.as_ref().map(|(to, inside)| (to.clone(), inside.as_path())));
        let (top, relative) = detour.as_ref().map_or((&self.directory, relative), |(to, below)| (to, below));
        let mut rest = relative.as_os_str().as_bytes();
        let mut reached: Option<OwnedFd> = None;
        loop {
            let from = reached.as_ref().map_or(top.as_fd(), AsFd::as_fd);
            let cut = match *HAS_OPENAT2 {
                true if rest.len() < PATH_MAX => None,
                true => rest[..PATH_MAX].iter().rposition(|&byte| byte == b'/'),
                false => rest.iter().position(|&byte| byte == b'/'),
            };
            let Some(cut) = cut else { return step(from, if rest.is_empty() { b"." } else { rest }, flags) };
            reached = Some(step(from, &rest[..cut], HANDLE)?);
            rest = &rest[cut + 1..];
        }
    }

    /// A handle for `*at` calls, which needs no read permission on the directory.
    pub fn directory(&self, relative: &Path) -> io::Result<OwnedFd> {
        self.open_at(relative, HANDLE)
    }

    /// Opens for reading, without touching the access time where that is allowed, and without hanging on a FIFO
    /// that has taken a file's place.
    pub fn read(&self, relative: &Path) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::NOCTTY;
        let is = |error: &io::Error, errno| Errno::from_io_error(error) == Some(errno);
        match self.open_at(relative, flags | OFlags::NONBLOCK | OFlags::NOATIME) {
            Err(error) if is(&error, Errno::PERM) => self.open_at(relative, flags | OFlags::NONBLOCK),
            other => other,
        }
        // A regular file under another process's lease: wait for its holder to yield.
        .or_else(|error| if is(&error, Errno::WOULDBLOCK) { self.open_at(relative, flags) } else { Err(error) })
        .map(File::from)
    }
}

impl AsFd for Root {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }
}

fn step(from: BorrowedFd<'_>, path: &[u8], flags: OFlags) -> io::Result<OwnedFd> {
    let (path, flags) = (OsStr::from_bytes(path), flags | OFlags::CLOEXEC | OFlags::NOFOLLOW);
    Ok(if *HAS_OPENAT2 {
        openat2(from, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS | ResolveFlags::BENEATH)?
    } else {
        openat(from, path, flags, Mode::empty())?
    })
}
