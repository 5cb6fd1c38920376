//! An archive's directory on an SFTP server. It has the layout of a local one, and may be used as that at the same time.
//!
//! There is no lock, and no telling whether a rename replaces a file. Every change is durable when its call returns, if
//! the server can make it so.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;

use super::client::{Client, DirectorySync, unless_refused};
use super::reply::{Refusal, if_present};
use super::tag::tag;
use super::upload::Upload;
use super::wire::{Attributes, Entry, Request};
use crate::archive::backend::contract::{Abilities, Backend, RawObject, Tag, Verify};
use crate::archive::backend::directory::{
    PARTIAL_LIFE, SUBDIRECTORIES, is_of_empty_archive, is_partial, is_unfinished,
};
use crate::archive::format::envelope;
use crate::archive::format::name::Name;
use crate::parallel::{self, lock};
use crate::tree::Time;
use crate::tree::create::Existing;

/// Requests for small objects mostly wait, so many are made at once.
const REQUESTS: usize = 32;
/// How many files are removed or looked at in one round trip.
const BATCH: usize = 256;

/// What is where an archive is looked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Found {
    Nothing,
    /// However damaged, or an empty directory.
    Archive,
    File,
    OtherThings,
}

pub struct SftpBackend {
    client: Client,
    /// Ends in `/`.
    root: Vec<u8>,
    /// As the user gave it.
    address: Vec<u8>,
    is_to_be_made: Mutex<bool>,
    was_full: AtomicBool,
}

impl SftpBackend {
    /// Makes no request. A relative `path` starts in the home directory.
    pub fn new(client: Client, path: &[u8], address: &[u8]) -> Self {
        let mut root = if path.is_empty() { b".".to_vec() } else { path.to_vec() };
        if !root.ends_with(b"/") {
            root.push(b'/');
        }
        Self {
            client,
            root,
            address: address.to_vec(),
            is_to_be_made: Mutex::new(false),
            was_full: AtomicBool::new(false),
        }
    }

    fn path(&self, name: &str) -> Vec<u8> {
        [&self.root, name.as_bytes()].concat()
    }

    /// Takes one round trip for a sound archive.
    pub fn look(&self) -> io::Result<Found> {
        let configs = [Name::Config, Name::SpareConfig].map(|name| self.path(&name.to_string()));
        let configs = configs.map(|path| self.client.send(Request::Stat(&path)));
        let Some(root) = self.client.stat(without_slash(&self.root))? else { return Ok(Found::Nothing) };
        if !root.may_be_directory() {
            return Ok(Found::File);
        } else if configs.into_iter().all(|stat| stat.attributes().is_ok_and(|found| found.is_file())) {
            return Ok(Found::Archive);
        }
        // In this order, an archive that another writer is making is seen as one or the other.
        let is_ignored = |it: &Entry| is_of_empty_archive(OsStr::from_bytes(&it.name), it.attributes.size.unwrap_or(0));
        let is_ours = self.entries("")?.iter().all(is_ignored)
            || self.is_marked(Name::Config)?
            || self.is_marked(Name::SpareConfig)?
            || self.list("packs/")?.iter().any(|it| Name::parse(&it.name).is_some());
        Ok(if is_ours { Found::Archive } else { Found::OtherThings })
    }

    /// Whether the directory has a file of this name and nothing else.
    pub fn has_only(&self, name: &[u8]) -> io::Result<bool> {
        Ok(matches!(&self.entries("")?[..], [only] if only.name == name && only.attributes.is_file()))
    }

    fn is_marked(&self, name: Name) -> io::Result<bool> {
        Ok(if_present(self.read(&name.to_string(), 0..1 << 16))?.is_some_and(|start| envelope::has_mark(&start)))
    }

    /// Only a directory that was missing from the start is made. One that goes missing may have gone with its disk.
    pub fn make_when_written_to(&self) {
        *lock(&self.is_to_be_made) = true;
    }

    /// Makes the directory, but not its parent.
    fn make(&self) -> io::Result<()> {
        let making = self.client.send(Request::MakeDirectory(without_slash(&self.root)));
        let synced = self.client.sync_directory(&self.path(".."));
        match making.done() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(io::Error::other("the directory that is to hold it does not exist on the server"))
            }
            // Another writer may have been first.
            Err(error) if Refusal::of(&error).is_none() || self.look()? != Found::Archive => Err(error),
            _ => synced,
        }
    }

    /// Clears away what writers without a lock left when they were killed.
    pub fn remove_leftovers(&self) -> io::Result<()> {
        let oldest = Time::now().seconds - PARTIAL_LIFE.as_secs() as i64;
        let is_left = |entry: &&Entry| {
            let is_old = entry.attributes.modified.is_some_and(|seconds| (1..oldest).contains(&seconds.into()));
            is_partial(OsStr::from_bytes(&entry.name)) && entry.attributes.is_file() && is_old
        };
        let leftovers = each_directory("", |directory| {
            let path = |entry: &Entry| [&self.path(directory)[..], &entry.name].concat();
            Ok(self.entries(directory)?.iter().filter(is_left).map(path).collect())
        })?;
        self.remove(&leftovers)
    }

    fn entries(&self, directory: &str) -> io::Result<Vec<Entry>> {
        Ok(self.client.entries(without_slash(&self.path(directory)))?.unwrap_or_default())
    }

    fn objects_in(&self, directory: &str) -> io::Result<Vec<RawObject>> {
        let (mut objects, mut unclear, now) = (Vec::new(), Vec::new(), Time::now().seconds);
        let mut add = |name: String, found: Attributes| {
            if let Some(length) = found.size.filter(|_| found.is_file()) {
                objects.push(RawObject { tag: tag(&self.address, &name, &found, now), name, length });
            }
        };
        for Entry { name, attributes } in self.entries(directory)? {
            if is_unfinished(OsStr::from_bytes(&name)) {
                continue;
            }
            let name = format!("{directory}{}", String::from_utf8_lossy(&name));
            if attributes.is_symlink() || attributes.is_file() && attributes.size.is_none() {
                unclear.push(name);
            } else {
                add(name, attributes);
            }
        }
        for names in unclear.chunks(BATCH) {
            let stats = Vec::from_iter(names.iter().map(|name| self.client.send(Request::Stat(&self.path(name)))));
            for (name, stat) in names.iter().zip(stats) {
                match if_present(stat.attributes())? {
                    // To leave it out would be to report it lost.
                    Some(found) if found.is_file() && found.size.is_none() => {
                        return Err(io::Error::other("the server does not tell the sizes of files"));
                    }
                    Some(found) => add(name.clone(), found),
                    None => {}
                }
            }
        }
        Ok(objects)
    }

    fn write(&self, name: &str, bytes: &[u8], existing: Existing, verify: Verify) -> io::Result<Tag> {
        let mut is_to_be_made = lock(&self.is_to_be_made);
        if *is_to_be_made {
            self.make()?;
            *is_to_be_made = false;
        }
        drop(is_to_be_made);
        let Self { client, root, was_full, .. } = self;
        let (directory, target) = (&self.path(directory_of(name)), &self.path(name));
        let found = Upload { client, root, directory, target, bytes, existing, verify, was_full }.run()?;
        Ok(found.and_then(|found| tag(&self.address, name, &found, Time::now().seconds)))
    }

    fn remove(&self, paths: &[Vec<u8>]) -> io::Result<()> {
        for paths in paths.chunks(BATCH) {
            let removals = Vec::from_iter(paths.iter().map(|path| self.client.send(Request::Remove(path))));
            for (path, removal) in paths.iter().zip(removals) {
                // Not every server says "no such file" when another writer was first.
                match if_present(removal.done()) {
                    Err(error) if Refusal::of(&error).is_none() || self.client.stat(path)?.is_some() => {
                        return Err(error);
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

/// Empty, or ends in `/`.
fn directory_of(name: &str) -> &str {
    &name[..name.rfind('/').map_or(0, |slash| slash + 1)]
}

fn without_slash(path: &[u8]) -> &[u8] {
    path.strip_suffix(b"/").filter(|rest| !rest.is_empty()).unwrap_or(path)
}

/// Runs `work` side by side for each directory whose objects' names start with `prefix`.
fn each_directory<T: Send>(prefix: &str, work: impl Fn(&str) -> io::Result<Vec<T>> + Sync) -> io::Result<Vec<T>> {
    let directories = Vec::from_iter(SUBDIRECTORIES.into_iter().chain([""]).filter(|it| it.starts_with(prefix)));
    let results = parallel::map_on(REQUESTS, &directories, |it| Ok(work(it))).map_err(io::Error::other)?;
    Ok(results.into_iter().collect::<io::Result<Vec<_>>>()?.into_iter().flatten().collect())
}

impl Backend for SftpBackend {
    fn list(&self, prefix: &str) -> io::Result<Vec<RawObject>> {
        each_directory(prefix, |directory| self.objects_in(directory))
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.client.read(&self.path(name), range)
    }

    fn create(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        self.write(name, bytes, Existing::Keep, verify)
    }

    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        self.write(name, bytes, Existing::Replace, verify)
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        let directories: BTreeSet<&str> = names.iter().map(|name| directory_of(name)).collect();
        let opening = Vec::from_iter(directories.into_iter().filter_map(|it| self.client.open_to_sync(&self.path(it))));
        let removed = self.remove(&Vec::from_iter(names.iter().map(|name| self.path(name))));
        let handles = opening.into_iter().map(unless_refused).collect::<io::Result<Vec<_>>>()?;
        let syncs = Vec::from_iter(handles.iter().map(|handle| self.client.start_sync(handle.as_ref())));
        removed.and(syncs.into_iter().try_for_each(DirectorySync::finish))
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn abilities(&self) -> Abilities {
        Abilities { has_lock: false, is_directory: true, is_remote: true, requests: REQUESTS, ..Abilities::local() }
    }

    fn creates_exclusively(&self) -> io::Result<bool> {
        Ok(false)
    }

    fn free_space(&self) -> Option<u64> {
        self.client.space(&self.root).map(|space| space.free_bytes)
    }
}
