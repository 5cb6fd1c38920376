//! Going through the lists of many sets for the blobs that they use. What they share is read once, so a hundred sets
//! that are nearly equal take hardly longer than one.

use std::collections::HashSet;
use std::ffi::OsStr;

use super::entries::Entries;
use super::flat;
use crate::archive::blobs::Blobs;
use crate::archive::format::{self, BlobRecord};
use crate::archive::sets::set::{ListRoot, Set};
use crate::error::{Error, Result};
use crate::tree::FileData;

/// What a survey comes across.
pub enum Sight<'a> {
    /// A blob of the list itself, or of an attachment.
    Blob(BlobRecord),
    /// A regular file, with the names that lead to it from the root.
    File(&'a FileData, &'a [Box<OsStr>]),
}

type Fingerprint = [u8; 16];

/// A set is inflated if it has more entries than the first, and more than the second for each that is stored.
const FEW_ENTRIES: u64 = 1 << 20;
const MOST_REPEATS: u64 = 1000;

pub(super) fn is_inflated(entries: u64, stored: u64) -> bool {
    entries > FEW_ENTRIES.max(stored.saturating_mul(MOST_REPEATS))
}

pub struct Survey<'a> {
    blobs: &'a Blobs<'a>,
    /// Of the nodes, and the whole lists of format 1, that have been gone through.
    seen: HashSet<Fingerprint>,
    /// Those of them that the last set brought.
    last_added: Vec<Fingerprint>,
    /// How many entries have been gone through.
    entries: u64,
}

impl<'a> Survey<'a> {
    pub fn new(blobs: &'a Blobs<'a>) -> Self {
        Self { blobs, seen: HashSet::new(), last_added: Vec::new(), entries: 0 }
    }

    /// Shows what no earlier call has shown of a set. Returns the damage that keeps any of its list from being read.
    pub fn add(&mut self, set: &Set, visit: impl FnMut(Sight) -> Result<()>) -> Result<Option<Error>> {
        let (seen, added) = (&mut self.seen, &mut self.last_added);
        added.clear();
        let is_new = |fingerprint| {
            let is_new = seen.insert(fingerprint);
            if is_new {
                added.push(fingerprint);
            }
            is_new
        };
        walk(self.blobs, set, &mut self.entries, is_new, visit)
    }

    /// As [`add`](Self::add), and fails on damage.
    pub fn add_whole(&mut self, set: &Set, visit: impl FnMut(Sight) -> Result<()>) -> Result<()> {
        self.add(set, visit)?.map_or(Ok(()), Err)
    }

    /// Whether a set that has been added names the same nodes so often that going through all its names might never end.
    pub fn is_inflated(&self, set: &Set) -> bool {
        is_inflated(set.entries, self.entries)
    }

    /// Takes back the last [`add`](Self::add), which was of this set, and shows under all its names what that showed.
    /// Of an inflated set it shows each node once.
    pub fn repeat(&mut self, set: &Set, visit: impl FnMut(Sight) -> Result<()>) -> Result<Option<Error>> {
        for fingerprint in self.last_added.drain(..) {
            self.seen.remove(&fingerprint);
        }
        let (is_inflated, mut shown) = (self.is_inflated(set), HashSet::new());
        let is_wanted = |fingerprint| !self.seen.contains(&fingerprint) && (!is_inflated || shown.insert(fingerprint));
        walk(self.blobs, set, &mut 0, is_wanted, visit)
    }
}

fn walk(
    blobs: &Blobs,
    set: &Set,
    entries_read: &mut u64,
    mut is_wanted: impl FnMut(Fingerprint) -> bool,
    mut visit: impl FnMut(Sight) -> Result<()>,
) -> Result<Option<Error>> {
    set.extras.attachments.iter().flat_map(|(_, row)| row).try_for_each(|&blob| visit(Sight::Blob(blob)))?;
    if let ListRoot::Flat { depth, blobs: top } = &set.list {
        let hash = blake3::hash(&format::encoded(&(depth, top, set.entries)));
        if !is_wanted(std::array::from_fn(|at| hash.as_bytes()[at])) {
            return Ok(None);
        }
        flat::levels(blobs, *depth, top)?.into_iter().flatten().try_for_each(|blob| visit(Sight::Blob(blob)))?;
    }
    let (mut entries, mut path) = (Entries::new(blobs, set)?, Vec::new());
    loop {
        let next = entries.next_of(|node| is_wanted(node.fingerprint()))?;
        entries.take_used().into_iter().try_for_each(|blob| visit(Sight::Blob(blob)))?;
        let Some(mut listed) = next else { return Ok(entries.damage()) };
        blobs.objects.monitor.proceed()?;
        *entries_read += 1;
        if listed.depth > 0 {
            path.truncate(listed.depth - 1);
            path.push(std::mem::take(&mut listed.entry.name));
        }
        if let Some(file) = listed.entry.file() {
            visit(Sight::File(file, &path))?;
        }
    }
}
