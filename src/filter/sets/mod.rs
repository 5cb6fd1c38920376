//! An archive as a read-only file system: a directory for each set, and symlinks for `latest` and for the sets' names.
//!
//! The high half of an inode number is the set's place in the list, from 1, and the low half is the inode in its
//! [`View`]. Place 0 is the top directory.

mod fuse;
mod view;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock};

use fuser::{FileAttr, INodeNo, MountOption};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};

use super::session::{self, Mount};
use super::table;
use crate::archive::{Access, Archive, Location, Recent, Set, Unlock};
use crate::error::{Context, Error, MountError, Result};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::shown;
use crate::tree::{Entry, EntryId, Kind, Meta, Stamp, Time, Tree};
use view::View;

/// Sets that were not used last are dropped from memory when all together have more entries than this.
const LOADED_ENTRIES: usize = 1 << 20;

/// Of decoded blocks, and at most an eighth of the memory. Blocks hold similar files, so a walk of the directories
/// comes back to each of them many times.
const CACHE_BYTES: usize = 512 << 20;

/// Holds warnings from the threads that serve requests, until the one that has the caller's monitor passes them on.
#[derive(Default)]
struct Warnings(Mutex<Vec<String>>);

impl Monitor for Warnings {
    fn warn(&self, message: &str) {
        lock(&self.0).push(message.to_owned());
    }
}

struct Place {
    number: u64,
    /// `None` if it is damaged.
    set: Option<Set>,
    /// Of its root. They are kept, so that listing the top directory loads each set only once.
    attributes: OnceLock<FileAttr>,
    loading: Mutex<()>,
}

struct OpenFile {
    view: Arc<View>,
    recent: Mutex<Recent>,
}

struct Sets {
    archive: Archive<'static>,
    /// In order of number.
    places: Vec<Place>,
    /// The top directory, with a bare entry for each set.
    top: Arc<View>,
    /// By place, the one used last first.
    loaded: Mutex<VecDeque<(usize, Arc<View>)>>,
    /// With the number of handles.
    open: Mutex<HashMap<INodeNo, (usize, Arc<OpenFile>)>>,
}

/// Mounts the sets that an archive has now on an empty directory, calls `ready`, and serves until it is unmounted.
pub fn serve_archive(
    location: &Location,
    unlock: &Unlock,
    path: &Path,
    monitor: &dyn Monitor,
    ready: impl FnOnce(&Path),
) -> Result<()> {
    let path = table::vacate(path, monitor)?;
    let names = std::fs::read_dir(&path).and_then(|names| names.map(|name| Ok(name?.file_name().into())).collect());
    let names: Vec<_> = names.context("read the directory", &path)?;
    if !names.is_empty() {
        return Err(MountError::NotEmpty(names).at(&path));
    }
    session::available(&path)?;
    let warnings: &Warnings = Box::leak(Box::default());
    let pass_on = || std::mem::take(&mut *lock(&warnings.0)).iter().for_each(|warning| monitor.warn(warning));
    let sets = Archive::open(location, Access::Read, unlock, warnings).and_then(Sets::new);
    pass_on();
    // Whoever can open the archive can read all of it, and nobody else may: so no permissions, and no other users.
    Mount::new(sets?, &path, vec![MountOption::RO], false)?.serve(monitor, || ready(&path), pass_on)
}

fn top_directory(places: &[Place]) -> Tree {
    let entry = |name: &str, kind, place: Option<&Place>| {
        let mtime = place.and_then(|place| place.set.as_ref()).map_or_else(Time::now, |set| set.origin.time);
        let meta = Meta { mode: 0o500, uid: geteuid().as_raw(), gid: getegid().as_raw(), mtime, ..Meta::default() };
        Entry { name: OsStr::new(name).into(), kind, meta, stamp: Stamp::default() }
    };
    let mut aliases: BTreeMap<&str, Vec<&Place>> = BTreeMap::new();
    for place in places {
        let name = place.set.as_ref().and_then(|set| set.origin.name.as_deref());
        let usable = |name: &&str| {
            !name.contains(['/', '\0']) && !["", ".", ".."].contains(name) && name.parse::<u64>().is_err()
        };
        name.filter(usable).into_iter().for_each(|name| aliases.entry(name).or_default().push(place));
    }
    aliases.insert("latest", places.last().into_iter().collect());
    let symlinks = aliases.into_iter().filter_map(|(name, places)| match places[..] {
        [place] => Some(entry(name, Kind::Symlink(OsStr::new(&place.number.to_string()).into()), Some(place))),
        _ => None,
    });
    let directories = places.iter().map(|place| entry(&place.number.to_string(), Kind::Directory, Some(place)));
    let mut children: Vec<_> = directories.chain(symlinks).collect();
    children.sort_by(|a, b| a.name.cmp(&b.name));
    let mut tree = Tree::new(entry("", Kind::Directory, places.last()));
    tree.attach(EntryId::ROOT, children);
    tree
}

/// The place and the inode in its view.
fn split(number: INodeNo) -> (usize, usize) {
    (((number.0 - 1) >> 32) as usize, (number.0 - 1) as u32 as usize)
}

fn join(place: usize, inode: usize) -> INodeNo {
    INodeNo(((place as u64) << 32 | inode as u64) + 1)
}

impl Sets {
    fn new(mut archive: Archive<'static>) -> Result<Self> {
        let system = rustix::system::sysinfo();
        archive.cache_up_to(CACHE_BYTES.min((system.totalram as usize / 8).saturating_mul(system.mem_unit as usize)));
        let sets = archive.sets()?;
        for number in &sets.damaged {
            archive.monitor().warn(&format!("set {number} is lost, and its directory gives an error"));
        }
        let sound = sets.sound.into_iter().map(|set| (set.number, Some(set)));
        let all: BTreeMap<_, _> = sound.chain(sets.damaged.into_iter().map(|number| (number, None))).collect();
        let place = |(number, set)| Place { number, set, attributes: OnceLock::new(), loading: Mutex::new(()) };
        let places: Vec<_> = all.into_iter().map(place).collect();
        let top = Arc::new(View::new(top_directory(&places)));
        Ok(Self { archive, places, top, loaded: Mutex::default(), open: Mutex::default() })
    }

    /// A `forget` may have moved the data to other packs since the index was read.
    fn retried<T>(&self, mut read: impl FnMut() -> Result<T>) -> Result<T> {
        read().or_else(|_| {
            self.archive.refresh();
            read()
        })
    }

    /// A program can be told no more than `EIO`; the log gets the cause.
    fn failed(&self, what: &Path, error: &Error) -> io::Error {
        self.archive.monitor().warn(&format!("cannot read {}: {error}", shown(what)));
        Errno::IO.into()
    }

    fn view(&self, place: usize) -> io::Result<Arc<View>> {
        let Some(Place { number, set, loading, .. }) = place.checked_sub(1).map(|index| &self.places[index]) else {
            return Ok(self.top.clone());
        };
        let _once = lock(loading);
        let mut loaded = lock(&self.loaded);
        if let Some(used) = loaded.iter().position(|view| view.0 == place).and_then(|at| loaded.remove(at)) {
            loaded.push_front(used.clone());
            return Ok(used.1);
        }
        drop(loaded);
        // Part of a list would pass for a set with fewer files.
        let set = set.as_ref().ok_or(Errno::IO)?;
        let tree = self.retried(|| self.archive.tree(set));
        let view = Arc::new(View::new(tree.map_err(|error| self.failed(number.to_string().as_ref(), &error))?));
        let mut loaded = lock(&self.loaded);
        loaded.push_front((place, view.clone()));
        while loaded.len() > 2 && loaded.iter().map(|view| view.1.entries()).sum::<usize>() > LOADED_ENTRIES {
            loaded.pop_back();
        }
        Ok(view)
    }

    /// The number of an inode of a view. A directory in the top one is the root of its set.
    fn number(&self, place: usize, inode: usize) -> INodeNo {
        let set = (place == 0).then(|| self.top.entry(inode)).filter(|entry| entry.is_directory());
        let set = set.and_then(|entry| entry.name.to_str()?.parse().ok());
        let index = set.and_then(|number| self.places.binary_search_by_key(&number, |place| place.number).ok());
        index.map_or(join(place, inode), |index| join(index + 1, 0))
    }

    fn attributes(&self, number: INodeNo) -> io::Result<FileAttr> {
        let (place, inode) = split(number);
        let kept = (place > 0 && inode == 0).then(|| &self.places[place - 1].attributes);
        if let Some(&attributes) = kept.and_then(OnceLock::get) {
            return Ok(attributes);
        }
        let attributes = self.view(place)?.attributes(inode, number);
        Ok(kept.map_or(attributes, |kept| *kept.get_or_init(|| attributes)))
    }

    fn with_entry<T>(&self, number: INodeNo, look: impl FnOnce(&Entry) -> Result<T, Errno>) -> io::Result<T> {
        let (place, inode) = split(number);
        Ok(look(self.view(place)?.entry(inode))?)
    }

    fn read(&self, number: INodeNo, offset: u64, size: u32) -> io::Result<Vec<u8>> {
        let (place, inode) = split(number);
        let open = lock(&self.open).get(&number).ok_or(Errno::BADF)?.1.clone();
        let file = open.view.entry(inode).file().ok_or(Errno::INVAL)?;
        let mut bytes = vec![0; file.size.saturating_sub(offset).min(size.into()) as usize];
        self.retried(|| self.archive.read_at(file, offset, &mut bytes, &mut lock(&open.recent))).map_err(|error| {
            self.failed(&Path::new(&self.places[place - 1].number.to_string()).join(open.view.path(inode)), &error)
        })?;
        Ok(bytes)
    }
}
