//! The file lists of format 1: the root, and then for each directory from the top down a count and its children.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::io::BufReader;

use super::entry::{self, Budget, DeviceNumbers, EntryBefore, Fault, next_record, require, require_place};
use super::joined::{Joined, Store, store_cut};
use super::node::Listed;
use crate::archive::blobs::Blobs;
use crate::archive::format::{self, BlobRecord, MAX_DECODED};
use crate::archive::sets::set::ListRoot;
use crate::content::Cuts;
use crate::error::Result;
use crate::tree::{Entry, EntryId, Tree};

/// A set names at most this many blobs itself. A longer row of them is stored like the file list.
const MAX_DIRECT: usize = 64;
const MAX_LEVELS: u8 = 4;

pub fn write(tree: &Tree, store: Store, cuts: &Cuts) -> Result<ListRoot> {
    let mut blobs = store_cut(store, cuts, |append| {
        let (mut devices, mut previous) = (DeviceNumbers::default(), EntryBefore::default());
        let mut encode = |entry: &Entry| {
            let mut record = entry::record_of(entry, devices.number(entry.stamp.device));
            previous.subtract_from(&mut record);
            let mut bytes = format::encoded(&record);
            entry::write_tail(entry, &mut bytes);
            bytes
        };
        append(&encode(&tree[EntryId::ROOT]))?;
        for directory in tree.ids().filter(|&id| tree[id].is_directory()) {
            append(&format::encoded(&(tree.children(directory).count() as u64)))?;
            tree.children(directory).try_for_each(|child| append(&encode(&tree[child])))?;
        }
        Ok(())
    })?;
    let mut depth = 0;
    while blobs.len() > MAX_DIRECT {
        blobs = store_cut(store, cuts, |append| append(&format::encoded(&blobs)))?;
        depth += 1;
    }
    Ok(ListRoot::Flat { depth, blobs })
}

/// The blobs of each level of a list, from the set down. Fewer than `depth + 1` if one is lost.
pub fn levels(blobs: &Blobs, depth: u8, top: &[BlobRecord]) -> Result<Vec<Vec<BlobRecord>>> {
    let mut levels = vec![top.to_vec()];
    for level in 0..usize::from(depth.min(MAX_LEVELS)) {
        let bytes = Joined::new(blobs, levels[level].clone()).read_all(MAX_DECODED as u64 / 8)?;
        let Some(next) = bytes.and_then(|bytes| format::decode(&bytes)) else { break };
        levels.push(next);
    }
    Ok(levels)
}

/// What is still to come of one directory's children, each with the length of its path.
struct PendingChildren {
    entries: VecDeque<(Entry, usize)>,
    cost: u64,
}

/// Gives a list in tree order. It holds the listings of the open directories.
pub struct FlatCursor<'a> {
    list: BufReader<Joined<'a>>,
    previous: EntryBefore,
    entries_left: u64,
    budget: Budget,
    /// By the depth of their entries.
    listings: Vec<PendingChildren>,
    /// Nothing more is read after a fault, but what has been read is still given.
    has_ended: bool,
    pub fault: Option<Fault>,
}

impl<'a> FlatCursor<'a> {
    pub fn new(blobs: &'a Blobs<'a>, depth: u8, top: &[BlobRecord], entries: u64) -> Result<Self> {
        let row = levels(blobs, depth, top)?.into_iter().nth(depth.into());
        let is_cut = row.is_none();
        let mut joined = Joined::new(blobs, row.unwrap_or_default());
        joined.is_cut = is_cut;
        let mut cursor = Self {
            list: BufReader::new(joined),
            previous: EntryBefore::default(),
            entries_left: entries,
            budget: Budget::of_this_machine(),
            listings: Vec::new(),
            has_ended: false,
            fault: None,
        };
        cursor.open_listing(0);
        Ok(cursor)
    }

    pub fn next(&mut self) -> Option<Listed> {
        while let Some(listing) = self.listings.last_mut() {
            let Some((entry, path)) = listing.entries.pop_front() else {
                self.close_listing();
                continue;
            };
            let depth = self.listings.len() - 1;
            if entry.is_directory() {
                self.open_listing(path);
            }
            return Some(Listed { depth, entry, subtree: None });
        }
        if !std::mem::replace(&mut self.has_ended, true) && self.entries_left > 0 {
            self.fault = Some(Fault::Malformed("has fewer entries than its set says"));
        }
        None
    }

    pub fn leave(&mut self, depth: usize) {
        while self.listings.len() > depth + 1 {
            if self.listings.last().is_some_and(|listing| listing.entries.is_empty()) {
                self.close_listing();
            } else {
                self.next();
            }
        }
    }

    pub fn skip_to(&mut self, depth: usize, name: &OsStr) {
        self.leave(depth + 1);
        let comes_before =
            |listing: &PendingChildren| listing.entries.front().is_some_and(|(entry, _)| *entry.name < *name);
        while self.listings.get(depth + 1).is_some_and(comes_before) {
            self.next();
            self.leave(depth + 1);
        }
    }

    fn close_listing(&mut self) {
        self.budget.0 += self.listings.pop().map_or(0, |listing| listing.cost);
    }

    /// Reads the children of the directory that was given last, whose path has this length.
    fn open_listing(&mut self, path: usize) {
        let (mut entries, before) = (VecDeque::new(), self.budget.0);
        if !self.has_ended
            && let Err(fault) = self.read_listing(path, &mut entries)
        {
            self.fault = Some(fault.behind(self.list.get_mut()));
            self.has_ended = true;
        }
        self.listings.push(PendingChildren { entries, cost: before - self.budget.0 });
    }

    fn read_listing(&mut self, path: usize, entries: &mut VecDeque<(Entry, usize)>) -> Result<(), Fault> {
        let depth = self.listings.len();
        let count: u64 = if depth == 0 { 1 } else { next_record(&mut self.list)? };
        for _ in 0..count {
            require(self.entries_left > 0, "has more entries than its set says")?;
            self.entries_left -= 1;
            let mut record = next_record(&mut self.list)?;
            self.previous.add_to(&mut record);
            let entry = entry::read_entry(record, &mut self.list, &mut self.budget)?;
            let before = entries.back().map_or(OsStr::new(""), |(entry, _)| &entry.name);
            let own_path = require_place(&entry, depth, before, path)?;
            entries.push_back((entry, own_path));
        }
        Ok(())
    }
}
