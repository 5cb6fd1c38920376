//! A back end in memory, which behaves as a directory or as an object store.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use super::archives::{config, spare_the_users_cache};
use crate::archive::backend::{Abilities, AppendOnly, Backend, RawObject, Tag, Verify};
use crate::archive::format::name::Name;
use crate::archive::objects::{Config, Objects, Purpose};
use crate::archive::open::OpenedArchive;
use crate::archive::{Archive, Location};
use crate::parallel::lock;

/// Is given the name of an object.
type Hook = Arc<dyn Fn(&str) + Send + Sync>;

/// Its clones share their objects.
#[derive(Clone)]
pub struct Memory {
    stored: Arc<Mutex<BTreeMap<String, Vec<u8>>>>,
    reads: Arc<AtomicUsize>,
    config: Config,
    pub is_remote: bool,
    /// Whether `create` replaces, as on a server without conditional writes.
    pub overwrites: bool,
    pub before_write: Option<Hook>,
    /// Is called before each request of any kind. For a listing it is given the prefix.
    pub before_request: Option<Hook>,
}

impl Memory {
    /// An archive without sets.
    pub fn new(format: u32) -> Self {
        let memory = Self {
            stored: Arc::default(),
            reads: Arc::default(),
            config: config(format),
            is_remote: false,
            overwrites: false,
            before_write: None,
            before_request: None,
        };
        memory.config.put(&memory.objects(Purpose::Add), Name::Config).unwrap();
        memory
    }

    /// Another back end that starts with the same objects.
    pub fn copy(&self) -> Self {
        Self { stored: Arc::new(Mutex::new(lock(&self.stored).clone())), reads: Arc::default(), ..self.clone() }
    }

    /// The same objects, for a writer that takes this for their config.
    pub fn with_config(&self, config: Config) -> Self {
        Self { config, ..self.clone() }
    }

    pub fn objects(&self, purpose: Purpose) -> Objects<'static> {
        spare_the_users_cache();
        Objects::new(&Location::new("memory"), Box::new(self.clone()), purpose, &())
    }

    /// As a client of `sis serve --append-only` has it.
    pub fn open_append_only(&self) -> Archive<'static> {
        let backend = Box::new(AppendOnly::new(Box::new(self.clone())));
        let objects = Objects::new(&Location::new("memory"), backend, Purpose::Add, &());
        OpenedArchive::new(objects, self.config.clone(), None).into()
    }

    pub fn open(&self, purpose: Purpose) -> Archive<'static> {
        OpenedArchive::new(self.objects(purpose), self.config.clone(), None).into()
    }

    /// Changes an object as it is stored, envelope and all.
    pub fn damage(&self, name: Name, change: impl FnOnce(&mut Vec<u8>)) {
        change(lock(&self.stored).get_mut(&name.to_string()).unwrap());
    }

    /// How often an object has been read.
    pub fn reads(&self) -> usize {
        self.reads.load(Ordering::Relaxed)
    }

    fn announce(&self, name: &str) {
        self.before_request.iter().for_each(|hook| hook(name));
    }

    fn write(&self, name: &str, bytes: &[u8], replaces: bool) -> io::Result<Tag> {
        self.announce(name);
        self.before_write.iter().for_each(|hook| hook(name));
        let mut stored = lock(&self.stored);
        if !replaces && stored.contains_key(name) {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        stored.insert(name.into(), bytes.into());
        Ok(self.tag(bytes))
    }

    fn tag(&self, bytes: &[u8]) -> Tag {
        self.is_remote.then(|| blake3::hash(bytes).to_string())
    }
}

impl Backend for Memory {
    fn list(&self, prefix: &str) -> io::Result<Vec<RawObject>> {
        self.announce(prefix);
        let listed = |(name, bytes): (&String, &Vec<u8>)| RawObject {
            name: name.clone(),
            length: bytes.len() as u64,
            tag: self.tag(bytes),
        };
        Ok(lock(&self.stored).iter().filter(|(name, _)| name.starts_with(prefix)).map(listed).collect())
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.announce(name);
        self.reads.fetch_add(1, Ordering::Relaxed);
        let stored = lock(&self.stored);
        let bytes = stored.get(name).ok_or(io::ErrorKind::NotFound)?;
        let within = |offset: u64| offset.min(bytes.len() as u64) as usize;
        Ok(bytes[within(range.start)..within(range.end)].to_vec())
    }

    fn create(&self, name: &str, bytes: &[u8], _: Verify) -> io::Result<Tag> {
        self.write(name, bytes, self.overwrites)
    }

    fn replace(&self, name: &str, bytes: &[u8], _: Verify) -> io::Result<Tag> {
        self.write(name, bytes, true)
    }

    fn creates_exclusively(&self) -> io::Result<bool> {
        Ok(!self.overwrites)
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        self.announce(&names.concat());
        lock(&self.stored).retain(|name, _| !names.contains(name));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn abilities(&self) -> Abilities {
        let is_local = !self.is_remote;
        Abilities {
            has_lock: is_local,
            is_directory: is_local,
            is_remote: self.is_remote,
            requests: 1,
            ..Abilities::local()
        }
    }
}
