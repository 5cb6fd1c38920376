//! A home seen through the envelopes: bodies in and out, by [`Name`]. This much works without the key.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::envelope::{self, MAX_OBJECT, State};
use super::home::{Home, Location};
use super::name::Name;
use crate::error::{ArchiveError, Context, Error, Result};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::{quoted, shown};

pub struct Objects<'m> {
    pub location: Location,
    pub home: Box<dyn Home>,
    pub monitor: &'m dyn Monitor,
    /// Whether writes are only counted.
    pub dry_run: bool,
    /// Off for a check, which reports damage in its own way.
    pub warns: bool,
    warned: Mutex<HashSet<String>>,
    written: AtomicU64,
}

impl<'m> Objects<'m> {
    pub fn new(location: &Location, home: Box<dyn Home>, monitor: &'m dyn Monitor) -> Self {
        let (warned, written) = Default::default();
        Self { location: location.clone(), home, monitor, dry_run: false, warns: true, warned, written }
    }

    pub fn error(&self, problem: ArchiveError) -> Error {
        self.location.error(problem)
    }

    pub fn damaged(&self, what: impl Into<String>) -> Error {
        self.error(ArchiveError::Damaged { what: what.into(), archive: quoted(self.location.path()) })
    }

    /// Says once that something is damaged.
    pub fn warn(&self, what: String) {
        if self.warns && lock(&self.warned).insert(what.clone()) {
            let path = self.location.path();
            self.monitor.warn(&format!("{}: {what}; try: sis check --repair {}", shown(path), quoted(path)));
        }
    }

    /// The bytes of all objects written so far.
    pub fn written(&self) -> u64 {
        self.written.load(Ordering::Relaxed)
    }

    /// The bytes that these objects take together, if they are all that the home has.
    pub fn size_of(&self, objects: &[(Name, u64)]) -> u64 {
        let (head, header) = self.home.framing();
        objects.iter().fold(head, |sum, (_, length)| sum + header + length)
    }

    /// The objects under `prefix`, in order, with their lengths. Files of other names are ignored.
    pub fn list(&self, prefix: &str) -> Result<Vec<(Name, u64)>> {
        let listed = self.home.list(prefix).context("list", self.location.path())?;
        let mut names: Vec<_> = listed.iter().filter_map(|it| Some((Name::parse(&it.name)?, it.length))).collect();
        names.sort();
        Ok(names)
    }

    /// Unchecked bytes; `None` if there is no such object.
    pub fn range(&self, name: Name, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        self.monitor.proceed()?;
        match self.home.read(&name.to_string(), range) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some).context("read", self.location.path()),
        }
    }

    /// The body, read through parity if need be; `None` if there is no such object.
    pub fn get(&self, name: Name) -> Result<Option<(Vec<u8>, State)>> {
        // A record has at most a sixteenth of a pack's bytes, so an eighth leaves room to spare.
        let longest = if matches!(name, Name::Pack(_)) { MAX_OBJECT } else { MAX_OBJECT / 8 };
        let found = self.range(name, 0..longest)?.map(|object| envelope::unwrap(&name.to_string(), object));
        match found {
            Some((_, State::Mendable { .. })) => {
                self.warn(format!("{name} is damaged, but its parity makes up for it"))
            }
            Some((_, State::Broken)) => self.warn(format!("{name} is damaged")),
            _ => {}
        }
        Ok(found)
    }

    /// Adds an object, and returns its length; `None` if the name is in use.
    pub fn create(&self, name: Name, mut body: Vec<u8>, parity: u8) -> Result<Option<u64>> {
        match self.write(name, &mut body, parity, |name, object| self.home.create(name, object)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(None),
            other => other.map(Some).context("write to", self.location.path()),
        }
    }

    /// Writes an object whatever is there, and returns its length.
    pub fn put(&self, name: Name, mut body: Vec<u8>, parity: u8) -> Result<u64> {
        self.put_from(name, &mut body, parity)
    }

    /// As [`put`](Self::put), from a buffer that the caller will use again.
    pub fn put_from(&self, name: Name, body: &mut Vec<u8>, parity: u8) -> Result<u64> {
        self.write(name, body, parity, |name, object| self.home.replace(name, object))
            .context("write to", self.location.path())
    }

    fn write(
        &self,
        name: Name,
        body: &mut Vec<u8>,
        parity: u8,
        to: impl Fn(&str, &[u8]) -> io::Result<()>,
    ) -> io::Result<u64> {
        let ((head, header), text) = (self.home.framing(), name.to_string());
        envelope::wrap(&text, body, parity);
        let length = body.len() as u64;
        if !self.dry_run {
            to(&text, body)?;
        }
        self.written.fetch_add(length + header + if name == Name::Config { head } else { 0 }, Ordering::Relaxed);
        Ok(length)
    }

    /// Deletes objects, after all earlier changes.
    pub fn delete(&self, names: impl IntoIterator<Item = Name>) -> Result<()> {
        let names: Vec<String> = names.into_iter().map(|name| name.to_string()).collect();
        self.change(|home| if names.is_empty() { Ok(()) } else { home.barrier().and_then(|()| home.delete(&names)) })
    }

    pub fn barrier(&self) -> Result<()> {
        self.change(Home::barrier)
    }

    pub fn sync(&self) -> Result<()> {
        self.change(Home::sync)
    }

    fn change(&self, call: impl FnOnce(&(dyn Home + 'static)) -> io::Result<()>) -> Result<()> {
        if self.dry_run { Ok(()) } else { call(&*self.home).context("write to", self.location.path()) }
    }

    /// Runs a change and makes it durable. If the disk fails it, the space that it took is given back.
    pub fn transact<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        change().and_then(|result| self.sync().map(|()| result)).inspect_err(|error| {
            if matches!(error, Error::Io { .. }) && !self.dry_run {
                self.home.abandon();
            }
        })
    }
}
