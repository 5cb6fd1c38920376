//! A home seen through the envelopes: bodies in and out, by [`Name`]. This much works without the key.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::envelope::{self, MAX_OBJECT, State};
use super::home::{Home, Location, Verify};
use super::name::Name;
use crate::error::{ArchiveError, Context, Error, Result, is_io_failure};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::{quoted, shown};

/// What an archive was opened for, which decides how far the disk or the server is taken at its word.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To get data out. What cannot be read is done without, if anything can stand in for it.
    Read,
    /// To add a set.
    Add,
    /// To delete or replace objects. All that is written may become the only copy, so it is read back.
    Rewrite,
    /// To check, and perhaps repair as for `Rewrite`. Damage gets no warning, as the report has it.
    Check,
}

pub struct Objects<'m> {
    pub location: Location,
    pub home: Box<dyn Home>,
    pub monitor: &'m dyn Monitor,
    /// Whether writes are only counted.
    pub dry_run: bool,
    purpose: Purpose,
    warned: Mutex<HashSet<String>>,
    written: AtomicU64,
}

impl<'m> Objects<'m> {
    pub fn new(location: &Location, home: Box<dyn Home>, purpose: Purpose, monitor: &'m dyn Monitor) -> Self {
        let (warned, written) = Default::default();
        Self { location: location.clone(), home, monitor, dry_run: false, purpose, warned, written }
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
            Err(error) if is_io_failure(&error) => {
                Err(self.error(ArchiveError::Unreadable { object: name.to_string() }))
            }
            other => other.map(Some).context("read", self.location.path()),
        }
    }

    /// As [`get`](Self::get), for an object that another can stand in for. To a reader, one that cannot be read is
    /// absent, and the error is left in `unreadable` in case the other fails too.
    pub fn get_or_do_without(&self, name: Name, unreadable: &mut Option<Error>) -> Result<Option<(Vec<u8>, State)>> {
        match self.get(name) {
            Err(error) if error.is_unreadable() && self.purpose == Purpose::Read => {
                self.monitor.warn(&error.to_string());
                *unreadable = Some(error);
                Ok(None)
            }
            other => other,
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
        match self.write(name, &mut body, parity, Home::create) {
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
        self.write(name, body, parity, Home::replace).context("write to", self.location.path())
    }

    fn write(
        &self,
        name: Name,
        body: &mut Vec<u8>,
        parity: u8,
        to: impl Fn(&(dyn Home + 'static), &str, &[u8], Verify) -> io::Result<()>,
    ) -> io::Result<u64> {
        let ((head, header), text) = (self.home.framing(), name.to_string());
        envelope::wrap(&text, body, parity);
        let length = body.len() as u64;
        if !self.dry_run {
            // A backup on a shared home has no lock, and only reading its set shows that the number is its own.
            let is_claim = self.location.is_shared() && matches!(name, Name::Set(_));
            let verify = if self.purpose != Purpose::Add || is_claim { Verify::Bytes } else { Verify::Length };
            to(&*self.home, &text, body, verify)?;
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

    /// Fails unless creating an object can be relied on to replace none.
    pub fn require_exclusive_create(&self) -> Result<()> {
        self.change(Home::require_exclusive_create)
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
