//! An archive's sets as inodes. Directories are read as they are asked for, and nothing is kept for an inode: its number
//! says where it is. The high bits are its set's *slot*, from 1, and the low bits are its place in that set's tree order.
//! Slot 0 is the top directory. The names of a hard-linked file share the number of the first.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use fuser::{FileAttr, FileType, INodeNo};
use lru::LruCache;
use rustix::io::Errno;

use super::attributes::{attributes, kind};
use super::top::Top;
use crate::archive::{Archive, Browser, Choice, Filter, NumberedEntry, Recent, Set};
use crate::error::{ArchiveError, Error, Result, unless_damaged};
use crate::memory;
use crate::parallel::lock;
use crate::text::shown;
use crate::tree::Entry;

const PLACE_BITS: u32 = 40;

/// Sets that were not used last are dropped from memory when all together take more than this.
const KEPT_LISTS: u64 = 256 << 20;
/// Of decoded blocks, and at most an eighth of the memory. Blocks hold similar files, so a walk of the directories
/// comes back to each of them many times.
const KEPT_BLOCKS: u64 = 512 << 20;

struct Slot {
    number: u64,
    /// `None` if it is damaged.
    set: Option<Set>,
    /// Of its root. They are kept, so that listing the top directory opens each set only once.
    attributes: OnceLock<FileAttr>,
    opening: Mutex<()>,
}

/// An entry of a set, with the means to go on from it.
#[derive(Clone)]
pub struct InSet {
    slot: usize,
    browser: Arc<Browser>,
    found: NumberedEntry,
}

pub struct Inodes {
    archive: Archive<'static>,
    /// In order of number.
    slots: Vec<Slot>,
    top: Top,
    browsers: Mutex<LruCache<usize, Arc<Browser>>>,
}

fn split(inode: INodeNo) -> (usize, u64) {
    (((inode.0 - 1) >> PLACE_BITS) as usize, (inode.0 - 1) % (1 << PLACE_BITS))
}

fn join(slot: usize, place: u64) -> INodeNo {
    INodeNo(((slot as u64) << PLACE_BITS | place) + 1)
}

impl Inodes {
    pub fn new(mut archive: Archive<'static>, filter: &Filter) -> Result<Self> {
        archive.blobs.cache_up_to(KEPT_BLOCKS.min(memory::limit() / 8) as usize);
        let sets = archive.sets()?;
        let latest = match filter.resolve(&archive.blobs, &sets, &Choice::Latest) {
            Err(Error::Archive { problem: ArchiveError::NoSets, .. }) => None,
            other => unless_damaged(other)?,
        };
        let sets = filter.narrow(&archive.blobs, &sets)?;
        let mut all: BTreeMap<_, _> = sets.sound.into_iter().map(|set| (set.number, Some(set))).collect();
        for number in sets.damaged {
            archive.monitor().warn(&format!("set {number} is lost, and its directory gives an error"));
            all.insert(number, None);
        }
        let top = Top::new(&all, latest);
        let slot = |(number, set)| Slot { number, set, attributes: OnceLock::new(), opening: Mutex::new(()) };
        Ok(Self { archive, slots: all.into_iter().map(slot).collect(), top, browsers: LruCache::unbounded().into() })
    }

    /// A `forget` may have moved the data to other packs since the index was read. A program can be told no more than
    /// `EIO`, so the log gets the cause, and the path that `what` gives below the set.
    fn attempt<T>(
        &self,
        slot: usize,
        what: impl Fn() -> PathBuf,
        mut read: impl FnMut() -> Result<T>,
    ) -> io::Result<T> {
        let retried = read().or_else(|_| {
            self.archive.blobs.refresh();
            read()
        });
        retried.map_err(|error| {
            let path: PathBuf = [self.slots[slot - 1].number.to_string().as_ref()].into_iter().chain(&what()).collect();
            self.archive.monitor().warn(&format!("cannot read {}: {error}", shown(path)));
            Errno::IO.into()
        })
    }

    /// As [`attempt`](Self::attempt), for something about this entry.
    fn attempt_at<T>(&self, at: &InSet, read: impl FnMut() -> Result<T>) -> io::Result<T> {
        self.attempt(at.slot, || at.browser.path(&self.archive.blobs, at.found.number()).unwrap_or_default(), read)
    }

    fn browser(&self, slot: usize) -> io::Result<Arc<Browser>> {
        let Slot { set, opening, .. } = self.slots.get(slot - 1).ok_or(Errno::NOENT)?;
        let _once = lock(opening);
        let known = lock(&self.browsers).get(&slot).cloned();
        let set = set.as_ref().filter(|set| set.entries < 1 << PLACE_BITS).ok_or(Errno::IO)?;
        let browser = match known {
            Some(browser) => return Ok(browser),
            None => Arc::new(self.attempt(slot, PathBuf::new, || Browser::new(&self.archive.blobs, set))?),
        };
        let mut browsers = lock(&self.browsers);
        browsers.put(slot, browser.clone());
        let limit = KEPT_LISTS.min(memory::limit() / 8);
        while browsers.len() > 2 && browsers.iter().map(|(_, browser)| browser.footprint()).sum::<u64>() > limit {
            browsers.pop_lru();
        }
        Ok(browser)
    }

    /// `None` for what lies in no set.
    pub fn in_set(&self, inode: INodeNo) -> io::Result<Option<InSet>> {
        let (slot @ 1.., place) = split(inode) else { return Ok(None) };
        let browser = self.browser(slot)?;
        let found = self.attempt(slot, PathBuf::new, || browser.entry(&self.archive.blobs, place))?;
        Ok(Some(InSet { slot, browser, found: found.ok_or(Errno::NOENT)? }))
    }

    pub fn with_entry<T>(&self, inode: INodeNo, look: impl FnOnce(&Entry) -> Result<T, Errno>) -> io::Result<T> {
        Ok(match self.in_set(inode)? {
            Some(at) => look(at.found.entry())?,
            None => look(self.top.entries.get(split(inode).1 as usize).ok_or(Errno::NOENT)?)?,
        })
    }

    /// The inode of an entry's file, and how many names that has.
    fn identity(&self, at: &InSet) -> io::Result<(INodeNo, u32)> {
        let (first, names) = self.attempt_at(at, || at.browser.names(&self.archive.blobs, &at.found))?;
        Ok((join(at.slot, first), names))
    }

    /// A directory in the top one that is named by a number is the root of its set.
    fn inode_in_top(&self, place: usize) -> INodeNo {
        let number =
            Some(&self.top.entries[place]).filter(|it| it.is_directory()).and_then(|it| it.name.to_str()?.parse().ok());
        let index = number.and_then(|number| self.slots.binary_search_by_key(&number, |slot| slot.number).ok());
        index.map_or(join(0, place as u64), |index| join(index + 1, 0))
    }

    pub fn attributes(&self, inode: INodeNo) -> io::Result<FileAttr> {
        let of_root = match split(inode) {
            (slot @ 1.., 0) => self.slots.get(slot - 1).map(|slot| &slot.attributes),
            _ => None,
        };
        if let Some(&known) = of_root.and_then(OnceLock::get) {
            return Ok(known);
        }
        let found = match self.in_set(inode)? {
            Some(at) => self.attributes_of(&at)?,
            None => self.with_entry(inode, |entry| Ok(attributes(entry, inode)))?,
        };
        Ok(of_root.map_or(found, |kept| *kept.get_or_init(|| found)))
    }

    fn attributes_of(&self, at: &InSet) -> io::Result<FileAttr> {
        let (inode, nlink) = self.identity(at)?;
        Ok(FileAttr { nlink, ..attributes(at.found.entry(), inode) })
    }

    pub fn look_up(&self, directory: INodeNo, name: &OsStr) -> io::Result<FileAttr> {
        let Some(at) = self.in_set(directory)? else {
            let place = self.top.child(split(directory).1 as usize, name).ok_or(Errno::NOENT)?;
            return self.attributes(self.inode_in_top(place));
        };
        let child = self.attempt_at(&at, || at.browser.child(&self.archive.blobs, &at.found, name))?;
        self.attributes_of(&InSet { found: child.ok_or(Errno::NOENT)?, ..at })
    }

    pub fn parent(&self, directory: INodeNo) -> io::Result<INodeNo> {
        let below_root = self.in_set(directory)?.filter(|at| at.found.number() > 0);
        Ok(below_root.map_or(INodeNo::ROOT, |at| join(at.slot, at.found.parent())))
    }

    /// Gives `add` each child from the position `from` on, with the position after it, until that says it is full.
    /// The first position is 0.
    pub fn list(
        &self,
        directory: INodeNo,
        from: u64,
        mut add: impl FnMut(&OsStr, INodeNo, FileType, u64) -> bool,
    ) -> io::Result<()> {
        let Some(at) = self.in_set(directory)? else {
            for (after, place) in (1..).zip(self.top.children(split(directory).1 as usize)).skip(from as usize) {
                let entry = &self.top.entries[place];
                if add(&entry.name, self.inode_in_top(place), kind(entry), after) {
                    break;
                }
            }
            return Ok(());
        };
        let first = at.found.number() + 1;
        let mut place = first.saturating_add(from);
        while place < at.found.end() {
            let found = self.attempt_at(&at, || at.browser.entry(&self.archive.blobs, place))?;
            // A program may seek to any position.
            let found = found.filter(|found| found.parent() == at.found.number()).ok_or(Errno::INVAL)?;
            let child = InSet { found, ..at.clone() };
            let entry = child.found.entry();
            place = child.found.end();
            if add(&entry.name, self.identity(&child)?.0, kind(entry), place - first) {
                break;
            }
        }
        Ok(())
    }

    pub fn read(&self, at: &InSet, offset: u64, size: u32, recent: &mut Recent) -> io::Result<Vec<u8>> {
        let file = at.found.entry().file().ok_or(Errno::INVAL)?;
        let mut bytes = vec![0; file.size.saturating_sub(offset).min(size.into()) as usize];
        self.attempt_at(at, || self.archive.blobs.read_at(file, offset, &mut bytes, recent)).map(|()| bytes)
    }
}
