//! The directory back end: a file for each object, synced and verified before it gets its name.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use super::contract::{Abilities, Backend, LOCK, RawObject, Tag, Verify};
use super::sectors::Sectors;
use crate::archive::format::envelope;
use crate::archive::format::name::Name;
use crate::parallel::lock;
use crate::tree::create::{Existing, Staged, is_temporary, sync_directory};
use crate::tree::{disk, list_directory};

pub const SUBDIRECTORIES: [&str; 8] =
    ["claims/", "condemned/", "forgotten/", "receipts/", "sets/", "spares/", "index/", "packs/"];
/// How the unfinished files of a writer without any lock begin.
pub const PARTIAL: &str = ".sis-upload-";
/// One of those that has not been written to for so long is left over.
pub const PARTIAL_LIFE: Duration = Duration::from_secs(24 * 60 * 60);

/// How a writer wants to hold the lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// By itself, or else beside those who share it.
    Alone,
    Shared,
}

pub struct DirectoryBackend {
    path: PathBuf,
    /// Directories whose names have changed since the last sync.
    unsynced: Mutex<BTreeSet<PathBuf>>,
    _lock: Option<File>,
    shares_lock: bool,
}

/// Whether a name in an archive's top directory is one that it may have before it has a config.
pub fn is_of_empty_archive(name: &OsStr, length: u64) -> bool {
    name == "lost+found" || name == "claims" || is_unfinished(name) || name == LOCK && length == 0
}

/// Whether a file is still being written, by a writer with a lock or without.
pub fn is_unfinished(name: &OsStr) -> bool {
    is_temporary(name) || is_partial(name)
}

pub fn is_partial(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(PARTIAL.as_bytes())
}

/// Whether the lock was free.
pub fn is_granted(attempt: Result<(), TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn absent_is<T>(result: io::Result<T>, instead: T) -> io::Result<T> {
    match result {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(instead),
        other => other,
    }
}

fn names(directory: &Path) -> io::Result<Vec<OsString>> {
    let open = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(directory);
    absent_is(open.and_then(|it| list_directory(it.as_fd())), Vec::new())
}

/// Clears away what killed writers left.
fn remove_leftovers(directory: &Path) -> io::Result<()> {
    let age = |path: &Path| fs::symlink_metadata(path).ok()?.modified().ok()?.elapsed().ok();
    for name in names(directory)? {
        let path = directory.join(&name);
        if is_temporary(&name) || is_partial(&name) && age(&path) > Some(PARTIAL_LIFE) {
            absent_is(fs::remove_file(path), ())?;
        }
    }
    Ok(())
}

impl DirectoryBackend {
    pub fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), unsynced: Mutex::default(), _lock: None, shares_lock: false }
    }

    /// Whether the directory is an archive, however damaged.
    pub fn is_archive(&self) -> io::Result<bool> {
        let is_marked = |name: Name| {
            absent_is(self.read(&name.to_string(), 0..1 << 16).map(|start| envelope::has_mark(&start)), false)
        };
        let has_pack = || Ok(self.list("packs/")?.iter().any(|it| Name::parse(&it.name).is_some()));
        // Any one sign is enough, but "no" is the answer only if all could be looked for.
        let mut answer = Ok(false);
        for look in [&(|| is_marked(Name::Config)) as &dyn Fn() -> _, &|| is_marked(Name::SpareConfig), &has_pack] {
            match look() {
                Ok(true) => return Ok(true),
                other => answer = answer.and(other),
            }
        }
        answer
    }

    /// Whether it has nothing, but for what a file system or a killed writer leaves.
    pub fn is_empty(&self) -> io::Result<bool> {
        let length = |name| fs::symlink_metadata(self.path.join(name)).map_or(0, |it| it.len());
        Ok(names(&self.path)?.iter().all(|name| is_of_empty_archive(name, length(name))))
    }

    /// Takes the lock without waiting. `None` if another writer has it to itself.
    pub fn lock(self, turn: Turn) -> io::Result<Option<Self>> {
        // NFS locks only what is open for writing, which a directory cannot be, and shares only what can be read.
        let mut options = File::options();
        let file =
            options.read(true).write(true).create(true).truncate(false).mode(0o600).open(self.path.join(LOCK))?;
        let is_alone = turn == Turn::Alone && is_granted(file.try_lock())?;
        if !is_alone && !is_granted(file.try_lock_shared())? {
            return Ok(None);
        }
        for directory in SUBDIRECTORIES.into_iter().chain([""]).map(|directory| self.path.join(directory)) {
            if is_alone {
                remove_leftovers(&directory)?;
            }
            // A killed writer's objects are about to be relied on, and their names may not be durable yet.
            self.changed(&directory);
        }
        Ok(Some(Self { _lock: Some(file), shares_lock: !is_alone, ..self }))
    }

    fn changed(&self, directory: &Path) {
        lock(&self.unsynced).insert(directory.to_owned());
    }

    fn write(&self, name: &str, bytes: &[u8], existing: Existing, verify: Verify) -> io::Result<()> {
        let (parent, name) = name.rsplit_once('/').unwrap_or(("", name));
        let parent = self.path.join(parent);
        if !parent.exists() {
            DirBuilder::new().mode(0o700).recursive(true).create(&parent)?;
            self.changed(&self.path);
        }
        let directory = File::open(&parent)?;
        let mut staged = Staged::new(directory.as_fd())?;
        staged.file.put(bytes, 0)?;
        match verify {
            Verify::Length => staged.make_durable(bytes.len() as u64)?,
            Verify::Bytes => staged.read_back(bytes.len() as u64, blake3::hash(bytes))?,
        }
        staged.publish(name.as_ref(), existing)?;
        self.changed(&parent);
        Ok(())
    }
}

impl Backend for DirectoryBackend {
    fn list(&self, prefix: &str) -> io::Result<Vec<RawObject>> {
        let mut listed = Vec::new();
        for directory in SUBDIRECTORIES.into_iter().chain([""]).filter(|directory| directory.starts_with(prefix)) {
            let path = self.path.join(directory);
            for name in names(&path)?.iter().filter(|name| !is_unfinished(name)) {
                let found = absent_is(fs::metadata(path.join(name)).map(Some), None)?.filter(fs::Metadata::is_file);
                let name = format!("{directory}{}", name.to_string_lossy());
                if let Some(found) = found {
                    listed.push(RawObject { name, length: found.len(), tag: None });
                }
            }
        }
        Ok(listed)
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(self.path.join(name))?;
        if file.metadata()?.is_file() { file.read_range(range) } else { Err(io::ErrorKind::NotFound.into()) }
    }

    fn create(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        self.write(name, bytes, Existing::Keep, verify).map(|()| None)
    }

    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        self.write(name, bytes, Existing::Replace, verify).map(|()| None)
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        for path in names.iter().map(|name| self.path.join(name)) {
            absent_is(fs::remove_file(&path), ())?;
            self.changed(path.parent().unwrap_or(&self.path));
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let unsynced = std::mem::take(&mut *lock(&self.unsynced));
        unsynced.iter().try_for_each(|directory| absent_is(File::open(directory).and_then(sync_directory), ()))
    }

    fn free_space(&self) -> Option<u64> {
        disk::free_space(File::open(&self.path).ok()?)
    }

    fn abilities(&self) -> Abilities {
        Abilities { has_lock: !self.shares_lock, is_directory: true, ..Abilities::local() }
    }
}
