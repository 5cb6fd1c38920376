//! A back end in memory, which behaves as a directory or as an object store.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use super::archives::{config, spare_the_users_cache};
use crate::archive::backend::{Abilities, Backend, RawObject, Tag, Verify};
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
    pub before_write: Option<Hook>,
}

impl Memory {
    /// An archive without sets.
    pub fn new(format: u32) -> Self {
        let memory = Self {
            stored: Arc::default(),
            reads: Arc::default(),
            config: config(format),
            is_remote: false,
            before_write: None,
        };
        memory.config.put(&memory.objects(Purpose::Add), Name::Config).unwrap();
        memory
    }

    /// Another back end that starts with the same objects.
    pub fn copy(&self) -> Self {
        Self { stored: Arc::new(Mutex::new(lock(&self.stored).clone())), reads: Arc::default(), ..self.clone() }
    }

    pub fn objects(&self, purpose: Purpose) -> Objects<'static> {
        spare_the_users_cache();
        Objects::new(&Location::new("memory"), Box::new(self.clone()), purpose, &())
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

    fn tag(&self, bytes: &[u8]) -> Tag {
        self.is_remote.then(|| blake3::hash(bytes).to_string())
    }
}

impl Backend for Memory {
    fn list(&self, prefix: &str) -> io::Result<Vec<RawObject>> {
        let listed = |(name, bytes): (&String, &Vec<u8>)| RawObject {
            name: name.clone(),
            length: bytes.len() as u64,
            tag: self.tag(bytes),
        };
        Ok(lock(&self.stored).iter().filter(|(name, _)| name.starts_with(prefix)).map(listed).collect())
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        let stored = lock(&self.stored);
        let bytes = stored.get(name).ok_or(io::ErrorKind::NotFound)?;
        let within = |offset: u64| offset.min(bytes.len() as u64) as usize;
        Ok(bytes[within(range.start)..within(range.end)].to_vec())
    }

    fn create(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        let is_taken = lock(&self.stored).contains_key(name);
        if is_taken { Err(io::ErrorKind::AlreadyExists.into()) } else { self.replace(name, bytes, verify) }
    }

    fn replace(&self, name: &str, bytes: &[u8], _: Verify) -> io::Result<Tag> {
        if let Some(hook) = &self.before_write {
            hook(name);
        }
        lock(&self.stored).insert(name.into(), bytes.into());
        Ok(self.tag(bytes))
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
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
