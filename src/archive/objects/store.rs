//! A back end seen through the envelopes and seals: bodies and records in and out, by [`Name`].

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::cache::Cache;
use super::copies::{Copies, Reach};
use super::seal::{Key, Sealer};
use crate::archive::backend::{Abilities, Backend, Location, Tag, Verify};
use crate::archive::format::envelope::{self, State};
use crate::archive::format::name::Name;
use crate::archive::format::{self, Decode, Encode, MAX_RECORD, VERSION};
use crate::error::{ArchiveError, Context, Error, Result, is_io_failure};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::text::{quoted, shown};

/// Many objects up to this length are fetched at once. Of longer ones, that would take too much memory.
const SMALL: u64 = 256 << 10;

/// What an archive was opened for, which decides how far the disk, the server and the cache are taken at their word.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To get data out. What cannot be read is done without, if anything can stand in for it.
    Read,
    /// To add a set.
    Add,
    /// To delete or replace objects. All that is written may become the only copy, so it is read back. Only the index
    /// is taken from the cache.
    Rewrite,
    /// To check, and perhaps repair as for `Rewrite`. There is no cache. Damage gets no warning, as the report has it.
    Check,
}

/// An object as a listing shows it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Object {
    pub name: Name,
    pub length: u64,
    pub tag: Tag,
}

impl Object {
    /// One that no listing has shown, so that no copy can stand in for it.
    pub fn unlisted(name: Name) -> Self {
        Self { name, length: 0, tag: None }
    }

    /// What the copy of its bytes from `offset` on goes by.
    fn copy_key(&self, offset: u64) -> Option<String> {
        Some(format!("{}@{offset} {} {}", self.name, self.length, self.tag.as_ref()?.trim_matches('"')))
    }
}

pub struct Objects<'m> {
    pub location: Location,
    pub backend: Box<dyn Backend>,
    pub abilities: Abilities,
    pub monitor: &'m dyn Monitor,
    /// Whether writes are only counted.
    pub dry_run: bool,
    /// The format that is written. Each object says for itself which one it is in.
    pub version: u32,
    pub sealer: Sealer,
    /// Moves the places where contents and file lists are cut.
    pub chunk_seed: u64,
    /// Whether the cache may stand in for a set, where the purpose allows that.
    pub takes_sets_from_cache: bool,
    purpose: Purpose,
    copies: Copies,
    warned: Mutex<HashSet<String>>,
    written: AtomicU64,
}

impl<'m> Objects<'m> {
    /// Until [`unlock`](Self::unlock), only envelopes can be opened.
    pub fn new(location: &Location, backend: Box<dyn Backend>, purpose: Purpose, monitor: &'m dyn Monitor) -> Self {
        Self {
            location: location.clone(),
            abilities: backend.abilities(),
            backend,
            monitor,
            dry_run: false,
            version: VERSION,
            sealer: Sealer::new(None),
            chunk_seed: 0,
            takes_sets_from_cache: true,
            purpose,
            copies: Copies::new(None),
            warned: Mutex::default(),
            written: AtomicU64::new(0),
        }
    }

    /// Takes what the config says. `id` chooses the part of the cache.
    pub fn unlock(&mut self, version: u32, id: [u8; 16], key: Option<&Key>) {
        self.version = version;
        self.sealer = Sealer::new(key);
        self.chunk_seed = key.map_or(0, Key::chunk_seed);
        if self.purpose != Purpose::Check {
            self.copies = Copies::new(Cache::of(id));
        }
    }

    pub fn cache(&self) -> Option<&Cache> {
        self.copies.cache.as_ref()
    }

    pub fn error(&self, problem: ArchiveError) -> Error {
        self.location.error(problem)
    }

    pub fn damaged(&self, what: impl Into<String>) -> Error {
        self.error(ArchiveError::Damaged { what: what.into(), archive: quoted(self.location.path()) })
    }

    /// Says once that something is damaged.
    pub fn warn(&self, what: String) {
        if self.purpose != Purpose::Check && lock(&self.warned).insert(what.clone()) {
            let path = self.location.path();
            self.monitor.warn(&format!("{}: {what}; try: sis check --repair {}", shown(path), quoted(path)));
        }
    }

    /// Whether [`warn`](Self::warn) has had anything to say.
    pub fn has_met_damage(&self) -> bool {
        !lock(&self.warned).is_empty()
    }

    /// How many blocks or packs to work on at once: one for each core, and some more where requests take long.
    pub fn threads(&self) -> usize {
        parallel::cores().max(self.abilities.requests.min(4))
    }

    /// Runs `work` for each item side by side, each of which fetches about `length` bytes.
    pub fn fetch_each<T: Sync>(
        &self,
        items: &[T],
        length: impl Fn(&T) -> u64,
        work: impl Fn(&T) -> Result<()> + Sync,
    ) -> Result<()> {
        let (small, large): (Vec<&T>, Vec<&T>) =
            items.iter().partition(|item| self.abilities.is_remote && length(item) <= SMALL);
        parallel::for_each_on(self.abilities.requests, small, |(): &mut (), item| work(item))?;
        parallel::for_each_on(self.threads(), large, |(): &mut (), item| work(item))
    }

    /// The results of a few requests whose order does not matter. They are made side by side where that saves time.
    pub fn together<T: Sync, R: Send>(&self, items: &[T], work: impl Fn(&T) -> Result<R> + Sync) -> Result<Vec<R>> {
        parallel::map_on(if self.abilities.is_remote { self.abilities.requests } else { 1 }, items, work)
    }

    /// The bytes of all objects written so far.
    pub fn written(&self) -> u64 {
        self.written.load(Ordering::Relaxed)
    }

    /// The bytes that these objects take together, if they are all that the back end has.
    pub fn size_of(&self, objects: &[Object]) -> u64 {
        let Abilities { head_bytes, header_bytes, .. } = self.abilities;
        objects.iter().fold(head_bytes, |sum, object| sum.saturating_add(header_bytes + object.length))
    }

    /// The bytes of all objects.
    pub fn size(&self) -> Result<u64> {
        Ok(self.size_of(&self.list("")?))
    }

    /// The objects under `prefix`, in order. Files of other names are ignored.
    pub fn list(&self, prefix: &str) -> Result<Vec<Object>> {
        let mut objects = Vec::new();
        for raw in self.backend.list(prefix).context("list", self.location.path())? {
            if let Some(name) = Name::parse(&raw.name) {
                objects.push(Object { name, length: raw.length, tag: raw.tag });
            }
        }
        tracing::debug!(prefix, objects = objects.len(), "listed");
        objects.sort();
        Ok(objects)
    }

    /// Unchecked bytes; `None` if there is no such object.
    pub fn range(&self, name: Name, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        self.monitor.proceed()?;
        tracing::debug!(%name, ?range, "read");
        match self.backend.read(&name.to_string(), range) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) if is_io_failure(&error) => {
                Err(self.error(ArchiveError::Unreadable { object: name.to_string() }))
            }
            other => other.map(Some).context("read", self.location.path()),
        }
    }

    /// To be called before missing objects are taken for lost: they are all missing when their disk is unmounted.
    pub fn require_present(&self) -> Result<()> {
        let is_there = |name| self.range(name, 0..1).map(|found| found.is_some());
        if is_there(Name::Config)? || is_there(Name::SpareConfig)? {
            Ok(())
        } else {
            Err(self.error(ArchiveError::Vanished))
        }
    }

    /// The body, read from the back end and through parity if need be; `None` if there is no such object.
    pub fn get(&self, name: Name) -> Result<Option<(Vec<u8>, State)>> {
        let found =
            self.range(name, 0..envelope::longest(name))?.map(|object| envelope::unwrap(&name.to_string(), object));
        match found {
            Some((_, State::Mendable { .. })) => {
                self.warn(format!("{name} is damaged, but its parity makes up for it"))
            }
            Some((_, State::Broken)) => self.warn(format!("{name} is damaged")),
            _ => {}
        }
        Ok(found)
    }

    /// As [`get`](Self::get), from a copy if there is one that the listing proves to be the same.
    pub fn fetch(&self, object: &Object) -> Result<Option<(Vec<u8>, State)>> {
        if let Some(body) = self.copy(object, 0) {
            return Ok(Some((body, State::Sound)));
        }
        let found = self.get(object.name)?;
        if let Some((body, State::Sound)) = &found
            && !matches!(object.name, Name::Pack(_))
        {
            self.keep_copy(object, 0, body);
        }
        Ok(found)
    }

    /// As [`fetch`](Self::fetch), for an object that another can stand in for. To a reader, one that cannot be read is
    /// absent, and the error is left in `unreadable` in case the other fails too.
    pub fn fetch_or_do_without(
        &self,
        object: &Object,
        unreadable: &mut Option<Error>,
    ) -> Result<Option<(Vec<u8>, State)>> {
        match self.fetch(object) {
            Err(error) if error.is_unreadable() && self.purpose == Purpose::Read => {
                self.monitor.warn(&error.to_string());
                *unreadable = Some(error);
                Ok(None)
            }
            other => other,
        }
    }

    /// The copy of an object's body, or of a pack's block at `offset`.
    pub fn copy(&self, object: &Object, offset: u64) -> Option<Vec<u8>> {
        let trusts_cache = match object.name {
            Name::Index(_) => true,
            Name::Set(_) | Name::SpareSet(_) if !self.takes_sets_from_cache => false,
            _ => self.purpose != Purpose::Rewrite,
        };
        self.copies.get(&object.copy_key(offset)?, if trusts_cache { Reach::Cache } else { Reach::ThisCommand })
    }

    pub fn keep_copy(&self, object: &Object, offset: u64, bytes: &[u8]) {
        if let Some(key) = object.copy_key(offset) {
            self.copies.put(&key, bytes);
        }
    }

    /// As [`keep_copy`](Self::keep_copy), for a block of file data, which only a backup looks for.
    pub fn keep_bases(&self, object: &Object, offset: u64, bytes: &[u8]) {
        if let Some(key) = object.copy_key(offset) {
            self.copies.put_bulk(&key, bytes);
        }
    }

    /// Adds an object; `None` if the name is in use.
    pub fn create(&self, name: Name, mut body: Vec<u8>, parity: u8) -> Result<Option<Object>> {
        match self.write(name, &mut body, parity, Backend::create) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(None),
            other => other.map(Some).context("write to", self.location.path()),
        }
    }

    /// Writes an object whatever is there.
    pub fn put(&self, name: Name, mut body: Vec<u8>, parity: u8) -> Result<Object> {
        self.put_from(name, &mut body, parity)
    }

    /// As [`put`](Self::put), from a buffer that the caller will use again. It still starts with the body then.
    pub fn put_from(&self, name: Name, body: &mut Vec<u8>, parity: u8) -> Result<Object> {
        self.write(name, body, parity, Backend::replace).context("write to", self.location.path())
    }

    /// Writes an object that has not even an envelope.
    pub fn put_empty(&self, name: Name) -> Result<()> {
        tracing::debug!(%name, "write");
        self.change(|backend| backend.replace(&name.to_string(), &[], Verify::Length).map(drop))
    }

    fn write(
        &self,
        name: Name,
        body: &mut Vec<u8>,
        parity: u8,
        to: impl Fn(&(dyn Backend + 'static), &str, &[u8], Verify) -> io::Result<Tag>,
    ) -> io::Result<Object> {
        let (text, body_length) = (name.to_string(), body.len());
        envelope::wrap(&text, body, parity);
        let mut object = Object { name, length: body.len() as u64, tag: None };
        if !self.dry_run {
            let verify = if self.purpose == Purpose::Add { Verify::Length } else { Verify::Bytes };
            tracing::debug!(%name, object.length, "write");
            object.tag = to(&*self.backend, &text, body, verify)?;
        }
        if matches!(name, Name::Set(_) | Name::Index(_) | Name::Forgotten(_) | Name::Condemned(_)) {
            self.keep_copy(&object, 0, &body[..body_length]);
        }
        let head = if name == Name::Config { self.abilities.head_bytes } else { 0 };
        self.written.fetch_add(object.length + self.abilities.header_bytes + head, Ordering::Relaxed);
        Ok(object)
    }

    /// Deletes objects in any order, after all earlier changes.
    pub fn delete(&self, names: impl IntoIterator<Item = Name>) -> Result<()> {
        let names: Vec<String> = names.into_iter().map(|name| name.to_string()).collect();
        if names.is_empty() {
            return Ok(());
        }
        tracing::debug!(?names, "delete");
        self.change(|backend| backend.barrier().and_then(|()| backend.delete(&names)))
    }

    pub fn barrier(&self) -> Result<()> {
        self.change(Backend::barrier)
    }

    pub fn sync(&self) -> Result<()> {
        self.change(Backend::sync)
    }

    fn change(&self, call: impl FnOnce(&(dyn Backend + 'static)) -> io::Result<()>) -> Result<()> {
        if self.dry_run { Ok(()) } else { call(&*self.backend).context("write to", self.location.path()) }
    }

    /// Whether [`create`](Self::create) can be relied on to replace nothing. A dry run does not ask.
    pub fn creates_exclusively(&self) -> Result<bool> {
        Ok(self.dry_run || self.backend.creates_exclusively().context("write to", self.location.path())?)
    }

    /// Fails where another writer of format 1 may hold a lock that this one cannot see, and take itself to be alone.
    pub fn require_heeded_lock(&self) -> Result<()> {
        if self.version == 1 && self.abilities.is_directory { self.require_exclusive_create() } else { Ok(()) }
    }

    /// For a change in format 1, which has no claims.
    pub fn require_exclusive_create(&self) -> Result<()> {
        let problem = || ArchiveError::CannotClaim { archive: quoted(self.location.path()) };
        if self.creates_exclusively()? { Ok(()) } else { Err(self.error(problem())) }
    }

    /// Whether nobody else can be writing. In a directory of format 2, some writers cannot ask for the lock.
    pub fn is_alone(&self) -> bool {
        self.abilities.has_lock && (!self.abilities.is_directory || self.version == 1)
    }

    /// Runs a change and makes it durable. If the disk fails it, the space that it took is given back.
    pub fn transact<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        change().and_then(|result| self.sync().map(|()| result)).inspect_err(|error| {
            if matches!(error, Error::Io { .. }) && !self.dry_run {
                self.backend.abandon();
            }
        })
    }

    /// A record compressed and sealed for the object `name`. Its place is that name, and then `suffix`.
    pub fn seal_record(&self, name: Name, suffix: &[u8], record: &impl Encode) -> Result<Vec<u8>> {
        let bytes = format::encoded(record);
        // What no reader would take must never be written.
        if bytes.len() > MAX_RECORD {
            return Err(self.error(ArchiveError::TooLarge(format!("{name} would exceed the limit of 16 MiB"))));
        }
        let mut body = zstd::bulk::compress(&bytes, 1).context("compress", name.to_string())?;
        self.sealer.seal(&[name.to_string().as_bytes(), suffix].concat(), &mut body, 0);
        Ok(body)
    }

    pub fn open_record<T: Decode<()>>(&self, name: Name, suffix: &[u8], mut body: Vec<u8>) -> Option<T> {
        if !self.sealer.open(&[name.to_string().as_bytes(), suffix].concat(), &mut body) {
            return None;
        }
        let length = zstd::zstd_safe::get_frame_content_size(&body).ok()??;
        let length = usize::try_from(length).ok().filter(|&length| length <= MAX_RECORD)?;
        format::decode(&zstd::bulk::decompress(&body, length).ok()?)
    }
}
