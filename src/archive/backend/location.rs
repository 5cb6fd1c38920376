//! Which back end an ARCHIVE argument means, and opening it. Nothing is changed before it is known to be an archive.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::contract::{Access, Backend};
use super::directory::{DirectoryBackend, Turn, is_granted};
use super::file::{FileBackend, open_parent};
use super::framing::{HEAD, is_archive_file};
use super::limit::Limited;
use super::pipe::{PipeBackend, SyncOnFlush};
use super::scheme::Scheme;
use super::sectors::Sectors;
use super::waiting::Process;
use crate::error::{ArchiveError, Context, Error, Result};
use crate::patience::Patience;
use crate::spill::spool_directory;
use crate::text::shown;
use crate::tree::Root;
use crate::tree::create::{Existing, Staged, sync_directory};
use crate::tree::identity::Landmark;

/// An ARCHIVE argument.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location(PathBuf);

impl Location {
    pub fn new(argument: impl Into<PathBuf>) -> Self {
        Self(argument.into())
    }

    /// As it was given.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Whether this is `-`: standard input or output.
    pub fn is_standard(&self) -> bool {
        self.0.as_os_str() == "-"
    }

    /// Whether this names a bucket or a server, and no path of this machine.
    pub fn is_shared(&self) -> bool {
        Scheme::of(&self.0).is_some()
    }

    /// Whether this is a local path in which scp would see a host. A colon before a digit is taken for a time of day, and
    /// a URL has its own error.
    pub fn looks_remote(&self) -> bool {
        let has_host = |(host, rest): (&str, &str)| {
            !host.is_empty() && !host.contains('/') && !rest.starts_with("//") && !rest.starts_with(char::is_numeric)
        };
        !self.is_shared() && self.0.to_string_lossy().split_once(':').is_some_and(has_host)
    }

    /// Whether this is a pipe or a device, which is read or written once, from start to end.
    pub fn is_stream(&self) -> bool {
        let streams = |kind: fs::FileType| kind.is_fifo() || kind.is_char_device();
        self.is_standard() || fs::metadata(&self.0).is_ok_and(|found| streams(found.file_type()))
    }

    /// Whether what is written here comes out on standard output.
    pub fn is_stdout(&self) -> bool {
        let identity = |found: fs::Metadata| (found.dev(), found.ino());
        let is_same = |ours| fs::metadata("/dev/stdout").is_ok_and(|stdout| identity(stdout) == identity(ours));
        self.is_standard()
            || self.is_stream() && self.0 != Path::new("/dev/null") && fs::metadata(&self.0).is_ok_and(is_same)
    }

    /// A local archive's file or directory, so that other work can stay clear of it.
    pub fn landmark(&self, access: Access) -> Option<Landmark> {
        let standard = if access == Access::Read { "/dev/stdin" } else { "/dev/stdout" };
        let path = if self.is_standard() { Path::new(standard) } else { &self.0 };
        if self.is_shared() { None } else { Landmark::at(path) }
    }

    /// Whether this is a directory that is seen to be an archive.
    pub fn is_directory_archive(&self) -> bool {
        DirectoryBackend::new(&self.0).is_archive().unwrap_or(false)
    }

    /// Whether this is a local directory with no archive in it and nothing else, as a bare mount point is.
    pub fn is_empty_directory(&self) -> bool {
        !self.is_shared() && self.0.is_dir() && DirectoryBackend::new(&self.0).is_empty().unwrap_or(false)
    }

    /// Whether this is a file that is seen to be an archive, or to be a part of one.
    pub fn is_file_of_archive(&self) -> bool {
        File::open(&self.0).is_ok_and(|file| is_archive_file(&file))
            || self.resolved().ancestors().skip(1).take(2).any(|directory| Self::new(directory).is_directory_archive())
    }

    pub fn error(&self, problem: ArchiveError) -> Error {
        Error::Archive { path: self.0.clone(), problem }
    }

    /// `None` if nothing is here yet, or only an empty file.
    pub fn open(&self, access: Access) -> Result<Option<Box<dyn Backend>>> {
        if let Some(scheme) = Scheme::of(&self.0) {
            return scheme.open(&self.0, access).map(Some);
        } else if self.is_stream() {
            return if access == Access::Read { self.spool().map(Some) } else { Ok(None) };
        }
        self.in_turn(|| self.open_local(access))
    }

    /// Each attempt starts from the path, as the writer that has the lock may put another file in the archive's place.
    fn in_turn<T>(&self, attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let is_busy = |outcome: &Result<T>| outcome.as_ref().is_err_and(Error::is_busy);
        let holder = || format!("another sis is writing to {}", shown(&self.0));
        Patience::new(Duration::ZERO).retry(attempt, is_busy, holder, &Process)?
    }

    fn open_local(&self, access: Access) -> Result<Option<Box<dyn Backend>>> {
        let is_url = |text: &str| text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/'));
        match fs::metadata(&self.0) {
            Err(_) if self.0.to_str().is_some_and(is_url) => Err(self
                .error(ArchiveError::NotAnArchive("the only URLs that sis knows start with ssh://, sftp:// or s3://"))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).context("open", &self.0),
            Ok(found) if found.is_dir() => self.open_directory(access).map(Some),
            Ok(found) if !found.is_file() => Err(self.error(ArchiveError::NotAnArchive("it is not a regular file"))),
            Ok(found) if found.len() == 0 => Ok(None),
            Ok(_) => self.open_file(access).map(Some),
        }
    }

    /// Makes the back end where [`open`](Self::open) found none.
    pub fn create(&self) -> Result<Box<dyn Backend>> {
        if self.is_stream() {
            let out = if self.is_standard() {
                io::stdout().as_fd().try_clone_to_owned().map(File::from)
            } else {
                File::options().write(true).open(&self.0)
            };
            let out = out.context("open", &self.0)?;
            // An archive behind other bytes, as after `>>`, would never be found.
            if out.metadata().is_ok_and(|found| found.is_file() && found.len() > 0) {
                return Err(Error::Usage(
                    "standard output is a file that is not empty; to add a set to an archive, give its name".into(),
                ));
            }
            return Ok(Box::new(PipeBackend::new(Limited(SyncOnFlush(out)))));
        }
        let parent = open_parent(&self.0)?;
        let is_directory = self.0.as_os_str().as_bytes().ends_with(b"/");
        let made = if is_directory { DirBuilder::new().mode(0o700).create(&self.0) } else { self.create_file(&parent) };
        match made {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            other => other.context("create", &self.0)?,
        }
        self.in_turn(|| if is_directory { self.open_directory(Access::Write) } else { self.open_file(Access::Write) })
    }

    fn create_file(&self, parent: &Root) -> io::Result<()> {
        let name = self.0.file_name().ok_or(io::ErrorKind::InvalidInput)?;
        if fs::symlink_metadata(&self.0).is_ok() {
            return Ok(());
        }
        let mut staged = Staged::new(parent.as_fd())?;
        staged.file.put(&FileBackend::empty(), 0)?;
        staged.make_durable(HEAD)?;
        staged.publish(name, Existing::Keep)
    }

    fn take_lock(&self, file: &File) -> Result<()> {
        if is_granted(file.try_lock()).context("lock", &self.0)? { Ok(()) } else { Err(self.error(ArchiveError::Busy)) }
    }

    /// Every writer does this, because the one that gave the archive its name may have been killed before it could.
    fn sync_name(&self) -> Result<()> {
        sync_directory(open_parent(&self.resolved())?).context("write to", &self.0)
    }

    /// With no symlink in it, unless the way from `/` is closed to the caller.
    fn resolved(&self) -> PathBuf {
        fs::canonicalize(&self.0).unwrap_or_else(|_| self.0.clone())
    }

    fn open_file(&self, access: Access) -> Result<Box<dyn Backend>> {
        let writer = access != Access::Read;
        let file = File::options().read(true).write(writer).open(&self.0).context("open", &self.0)?;
        if writer {
            self.take_lock(&file)?;
            let locked = file.metadata().context("open", &self.0)?;
            let named = fs::metadata(&self.0).context("open", &self.0)?;
            // Another writer has just put a new file in this one's place.
            if (named.dev(), named.ino()) != (locked.dev(), locked.ino()) {
                return Err(self.error(ArchiveError::Busy));
            } else if locked.len() == 0 {
                // Some file systems have no modes.
                let _ = file.set_permissions(fs::Permissions::from_mode(0o600));
                file.put(&FileBackend::empty(), 0).context("write to", &self.0)?;
            }
            // A killed writer's last changes are about to be relied on, and may not be durable yet.
            file.sync_all().context("write to", &self.0)?;
            self.sync_name()?;
        }
        self.file_backend(file, writer)
    }

    fn file_backend(&self, file: File, writer: bool) -> Result<Box<dyn Backend>> {
        match FileBackend::new(Arc::new(file), &self.resolved(), writer).context("read", &self.0)? {
            Some(backend) => Ok(Box::new(backend)),
            None => Err(self.error(ArchiveError::NotAnArchive("it is some other file, and is left as it is"))),
        }
    }

    /// An archive's index comes after its packs, so a pipe is first copied to an unnamed file.
    fn spool(&self) -> Result<Box<dyn Backend>> {
        let input = if self.is_standard() {
            io::stdin().as_fd().try_clone_to_owned().map(File::from)
        } else {
            File::open(&self.0)
        };
        let mut input = input.context("open", &self.0)?;
        let kind = input.metadata().context("read", &self.0)?.file_type();
        if io::IsTerminal::is_terminal(&input) {
            return Err(Error::Usage("will not read an archive from a terminal; redirect it, or name a file".into()));
        } else if kind.is_file() {
            return self.file_backend(input, false);
        } else if kind.is_char_device() {
            return Err(self.error(ArchiveError::NotAnArchive("it is a device")));
        }
        let directory = spool_directory();
        let mut spool = tempfile::tempfile_in(&directory).context("spool the archive to", &directory)?;
        io::copy(&mut input, &mut spool).context("spool the archive to", &directory)?;
        self.file_backend(spool, false)
    }

    fn open_directory(&self, access: Access) -> Result<Box<dyn Backend>> {
        let backend = DirectoryBackend::new(&self.0);
        // In this order, an archive that another writer is making is seen as one or the other.
        if !backend.is_empty().context("read", &self.0)? && !backend.is_archive().context("read", &self.0)? {
            return Err(self.error(ArchiveError::NotAnArchive("it is a directory with other things in it")));
        } else if access == Access::Read {
            return Ok(Box::new(backend));
        }
        let locked = backend.lock(Turn::Alone).context("lock", &self.0)?;
        let locked = locked.ok_or_else(|| self.error(ArchiveError::Busy))?;
        self.sync_name()?;
        Ok(Box::new(locked))
    }
}
