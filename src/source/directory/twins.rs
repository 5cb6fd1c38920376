//! Twins are different files with one device and inode number, as where a mount joins two disks. They must be taken
//! neither for each other's past nor for hard links. A native file system has none, and costs nothing here.

use std::os::unix::ffi::OsStrExt;

use super::census;
use super::rules::Rules;
use crate::error::Result;
use crate::spill::Map;
use crate::stream::{Batch, LinkKey};
use crate::tree::identity::{Devices, SPARE_DEVICE_BITS};
use crate::tree::{Entry, EntryId, Kind};

type Key = [u8; 32];

/// How often each key has come.
#[derive(Default)]
struct Tally(Map<u64>);

impl Tally {
    fn get(&self, key: Key) -> Result<u64> {
        Ok(self.0.get(&key)?.unwrap_or(0))
    }

    /// Returns how often the key had come before.
    fn add(&mut self, key: Key) -> Result<u64> {
        let before = self.get(key)?;
        self.0.insert(key, &(before + 1))?;
        Ok(before)
    }
}

pub struct Twins<'a> {
    rules: &'a Rules<'a>,
    devices: Devices<'a>,
    /// The names in the whole tree, by [`looks`]. They are counted when first needed, as are the next.
    by_looks: Option<Tally>,
    /// The names of hard links in the whole tree, by [`looks_and_content`].
    by_content: Option<Tally>,
    /// Whether some hard links that look alike are more than their link count allows.
    has_crowded_links: bool,
    /// How many files, and how many names of each, the batches so far have had.
    given: Tally,
    /// Which of the files with its inode number each one is.
    numbers: Map<u64>,
}

impl<'a> Twins<'a> {
    pub fn new(rules: &'a Rules<'a>) -> Self {
        Self {
            rules,
            devices: rules.tree.devices(),
            by_looks: None,
            by_content: None,
            has_crowded_links: false,
            given: Tally::default(),
            numbers: Map::default(),
        }
    }

    /// Whether the inode number, size and times of this file may be those of another too. Had the two changed places,
    /// only their bytes would show it.
    pub fn is_lookalike(&mut self, batch: &Batch, id: EntryId) -> Result<bool> {
        if self.devices.is_native(&batch.tree, id) {
            return Ok(false);
        }
        let entry = &batch.tree[id];
        let names = self.names_by_looks(batch)?.get(looks(entry))?;
        // A file that was not counted has come or changed since, and nothing is known of its twins.
        Ok(names == 0 || names > link_count(entry))
    }

    /// Gives files that only seem to be hard links device numbers of their own, so that whoever reads the tree from now
    /// on can go by the numbers. To be called for each batch, once its files have been read.
    pub fn part_false_links(&mut self, batch: &mut Batch) -> Result<()> {
        for id in self.doubted_links(batch) {
            let number = self.number_of(batch, id)?;
            batch.tree[id].stamp.device ^= number << SPARE_DEVICE_BITS;
        }
        Ok(())
    }

    /// In tree order, so that an unchanged tree gets the same numbers again.
    fn doubted_links(&mut self, batch: &Batch) -> Vec<EntryId> {
        let tree = &batch.tree;
        tree.ids().filter(|&id| tree[id].hard_link_group().is_some() && !self.devices.is_native(tree, id)).collect()
    }

    /// Which of the files with its inode number this name belongs to, counted from 0.
    fn number_of(&mut self, batch: &Batch, id: EntryId) -> Result<u64> {
        let entry = &batch.tree[id];
        let Some(LinkKey(link)) = LinkKey::of(entry) else { return Ok(0) };
        let file = key(entry, looks_hasher(entry).update(&link));
        let so_far = self.given.add(file)? + 1;
        let in_all = self.names_by_content(batch)?.get(looks_and_content(entry))?;
        // More names than the file has are several files, and nothing says which name is whose.
        if so_far.max(in_all) <= link_count(entry)
            && let Some(number) = self.numbers.get(&file)?
        {
            return Ok(number);
        }
        let number = self.given.add(key(entry, &identity_hasher(entry)))?;
        self.numbers.insert(file, &number)?;
        Ok(number)
    }

    fn names_by_looks(&mut self, batch: &Batch) -> Result<&Tally> {
        let tally = match self.by_looks.take() {
            Some(tally) => tally,
            None => self.count_by_looks(batch)?,
        };
        Ok(self.by_looks.insert(tally))
    }

    fn count_by_looks(&mut self, batch: &Batch) -> Result<Tally> {
        let mut tally = Tally::default();
        let mut count = |entry: &Entry| {
            let is_crowded = tally.add(looks(entry))? >= link_count(entry);
            self.has_crowded_links |= is_crowded && entry.hard_link_group().is_some();
            Ok(())
        };
        if batch.is_whole() {
            let tree = &batch.tree;
            let mut doubted = tree.ids().filter(|&id| !tree[id].is_directory() && !self.devices.is_native(tree, id));
            doubted.try_for_each(|id| count(&tree[id]))?;
        } else {
            census::each_doubted(self.rules, |_, entry| count(&entry))?;
        }
        Ok(tally)
    }

    fn names_by_content(&mut self, batch: &Batch) -> Result<&Tally> {
        let tally = match self.by_content.take() {
            Some(tally) => tally,
            None => self.count_by_content(batch)?,
        };
        Ok(self.by_content.insert(tally))
    }

    /// In a tree of several batches this has to read files, so there it counts only those that have too many lookalikes.
    fn count_by_content(&mut self, batch: &Batch) -> Result<Tally> {
        let mut tally = Tally::default();
        if batch.is_whole() {
            for id in self.doubted_links(batch) {
                tally.add(looks_and_content(&batch.tree[id]))?;
            }
            return Ok(tally);
        }
        self.names_by_looks(batch)?;
        let Some(by_looks) = self.by_looks.as_ref().filter(|_| self.has_crowded_links) else { return Ok(tally) };
        let mut buffer = Vec::new();
        census::each_doubted(self.rules, |path, mut entry| {
            if entry.hard_link_group().is_none() || by_looks.get(looks(&entry))? <= link_count(&entry) {
                return Ok(());
            }
            if let Kind::File(file) = &mut entry.kind {
                match self.rules.tree.open_file(path).and_then(|opened| opened.digest(file.size, &mut buffer)) {
                    Ok(digest) => file.digest = digest,
                    // The file is reported when its batch is read.
                    Err(_) => return Ok(()),
                }
            }
            tally.add(looks_and_content(&entry)).map(drop)
        })?;
        Ok(tally)
    }
}

/// Some file systems give every file a link count of 0.
fn link_count(entry: &Entry) -> u64 {
    entry.stamp.names.max(1).into()
}

/// It starts with the inode number. The files of a directory mostly have near numbers, so a table that has moved to
/// the disk is read and written in few places at a time.
fn key(entry: &Entry, hasher: &blake3::Hasher) -> Key {
    let mut key = Key::from(hasher.finalize());
    key[..8].copy_from_slice(&entry.stamp.inode.to_be_bytes());
    key
}

fn identity_hasher(entry: &Entry) -> blake3::Hasher {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&entry.stamp.device.to_le_bytes()).update(&entry.stamp.inode.to_le_bytes());
    hasher
}

fn looks_hasher(entry: &Entry) -> blake3::Hasher {
    let mut hasher = identity_hasher(entry);
    hasher.update(&entry.size().to_le_bytes());
    hasher.update(&entry.meta.mtime.as_nanos().to_le_bytes()).update(&entry.stamp.ctime.as_nanos().to_le_bytes());
    hasher
}

/// Equal for names with the same device and inode number, size and times.
fn looks(entry: &Entry) -> Key {
    key(entry, &looks_hasher(entry))
}

fn looks_and_content(entry: &Entry) -> Key {
    let mut hasher = looks_hasher(entry);
    for number in [entry.meta.mode, entry.meta.uid, entry.meta.gid] {
        hasher.update(&number.to_le_bytes());
    }
    let content = match &entry.kind {
        Kind::File(file) => &file.digest.id.0,
        Kind::Symlink(target) => target.as_bytes(),
        _ => &[],
    };
    key(entry, hasher.update(content))
}
