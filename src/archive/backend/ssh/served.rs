//! The one archive that a connection has opened, on the server. Every name is checked here.

use std::fs::{self, DirBuilder, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::confine;
use super::frames::LONGEST_PAYLOAD;
use super::messages::{Intent, Listed, MOST_OBJECTS};
use crate::archive::backend::append_only::AppendOnly;
use crate::archive::backend::contract::{Backend, LOCK, Verify};
use crate::archive::backend::directory::{DirectoryBackend, SUBDIRECTORIES, Turn};
use crate::archive::format::{self, name::Name};
use crate::error::ArchiveError;
use crate::parallel::lock;
use crate::tree::create::sync_directory;

/// What clients may do.
#[derive(Debug, Clone)]
pub struct Policy {
    /// Absolute, and with no symlink in it.
    pub root: PathBuf,
    pub append_only: bool,
}

pub struct Served {
    path: PathBuf,
    pub intent: Intent,
    append_only: bool,
    reader: DirectoryBackend,
    /// Holds the lock. A reader has none, and nor has a writer until there is an archive.
    writer: Mutex<Option<Arc<dyn Backend>>>,
    /// Held during a sync, which would else return while another thread still syncs its changes.
    has_sync_failed: Mutex<bool>,
}

fn refusal(text: &str) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, text)
}

fn parse(name: &str) -> io::Result<Name> {
    Name::parse(name).ok_or_else(|| refusal("the server knows no object of such a name; is its sis older?"))
}

/// Objects are never changed in place, so other bytes have another inode or other times.
fn tag(file: &Metadata) -> u64 {
    let facts = (file.ino(), file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec());
    let hash = blake3::hash(&format::encoded(&facts));
    u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
}

impl Served {
    /// Makes nothing where there is no directory or an empty one, not even the lock: the first object does that.
    pub fn open(policy: &Policy, asked: &Path, intent: Intent) -> io::Result<Self> {
        let append_only = policy.append_only;
        if append_only && intent == Intent::Write {
            return Err(refusal(
                "the server is append-only: this key may add sets and read them, but not delete or change anything; \
                 run this command on the server, or with another key",
            ));
        }
        let path = confine::archive_path(&policy.root, asked)?;
        let reader = DirectoryBackend::new(&path);
        let served =
            Self { path, intent, append_only, reader, writer: Mutex::default(), has_sync_failed: Mutex::default() };
        if intent != Intent::Read && (served.path.join(LOCK).exists() || !served.reader.is_empty()?) {
            served.writer()?;
        }
        Ok(served)
    }

    pub fn has_lock(&self) -> bool {
        lock(&self.writer).as_ref().is_some_and(|writer| writer.abilities().has_lock)
    }

    fn writer(&self) -> io::Result<Arc<dyn Backend>> {
        let mut writer = lock(&self.writer);
        match &*writer {
            Some(writer) => Ok(Arc::clone(writer)),
            None => Ok(Arc::clone(writer.insert(self.take_turn()?))),
        }
    }

    fn take_turn(&self) -> io::Result<Arc<dyn Backend>> {
        let turn = match self.intent {
            Intent::Read => return Err(refusal("the archive was opened only to be read")),
            Intent::Add => Turn::Shared,
            Intent::Write => Turn::Alone,
        };
        match DirBuilder::new().mode(0o700).create(&self.path) {
            Err(_) if fs::symlink_metadata(&self.path).is_ok_and(|found| found.is_dir()) => {}
            other => other?,
        }
        let busy = || io::Error::new(io::ErrorKind::ResourceBusy, ArchiveError::Busy);
        let locked = DirectoryBackend::new(&self.path).lock(turn)?.ok_or_else(busy)?;
        // The writer that gave the archive or an object its name may have been killed before that was durable.
        match File::open(self.path.parent().unwrap_or(&self.path)) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            parent => sync_directory(parent?)?,
        }
        locked.sync()?;
        Ok(if self.append_only { Arc::new(AppendOnly::new(Box::new(locked))) } else { Arc::new(locked) })
    }

    /// The payload of a listing.
    pub fn list(&self, prefix: &str) -> io::Result<Vec<u8>> {
        if !prefix.is_empty() && !SUBDIRECTORIES.contains(&prefix) {
            return Err(refusal("the server knows no objects of such a kind; is its sis older?"));
        }
        let objects = self.reader.list(prefix)?;
        if objects.len() > MOST_OBJECTS {
            return Err(io::Error::other("the archive has too many objects to be listed over ssh://"));
        }
        let mut payload = Vec::new();
        for object in objects.into_iter().filter(|object| Name::parse(&object.name).is_some()) {
            let file = match fs::metadata(self.path.join(&object.name)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                other => other?,
            };
            format::encode(&Listed { name: object.name, length: file.len(), tag: tag(&file) }, &mut payload);
        }
        Ok(payload)
    }

    /// How many bytes [`read`](Self::read) is going to return.
    pub fn length_of(&self, name: &str, range: &Range<u64>) -> io::Result<u64> {
        parse(name)?;
        if range.end.saturating_sub(range.start) > LONGEST_PAYLOAD {
            return Err(refusal("the server reads no range that is longer than any object"));
        }
        let length = fs::metadata(self.path.join(name)).map_or(0, |file| file.len());
        Ok(range.end.min(length).saturating_sub(range.start))
    }

    pub fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        parse(name)?;
        self.reader.read(name, range)
    }

    /// Returns the object's tag once it is durable.
    pub fn put(&self, name: &str, bytes: &[u8], replaces: bool, verify: Verify) -> io::Result<u64> {
        let is_set = matches!(parse(name)?, Name::Set(_));
        let writer = self.writer()?;
        if is_set {
            self.sync_others_objects()?;
        }
        if replaces { writer.replace(name, bytes, verify) } else { writer.create(name, bytes, verify) }?;
        self.sync(&*writer)?;
        Ok(tag(&fs::metadata(self.path.join(name))?))
    }

    /// A set may use what another writer has only just given a name.
    fn sync_others_objects(&self) -> io::Result<()> {
        ["packs", "index"].iter().try_for_each(|directory| match File::open(self.path.join(directory)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            directory => sync_directory(directory?),
        })
    }

    pub fn delete(&self, names: &[String]) -> io::Result<()> {
        names.iter().try_for_each(|name| parse(name).map(drop))?;
        let writer = self.writer()?;
        writer.delete(names)?;
        self.sync(&*writer)
    }

    /// A sync that failed may have had the changes of other threads in it, and no later one makes up for that.
    fn sync(&self, writer: &dyn Backend) -> io::Result<()> {
        let mut has_failed = lock(&self.has_sync_failed);
        if *has_failed {
            return Err(io::Error::other("the server's disk has failed to keep a change"));
        }
        writer.sync().inspect_err(|_| *has_failed = true)
    }

    pub fn free_space(&self) -> Option<u64> {
        self.reader.free_space()
    }
}
