//! What is copied, as a stream. Its root is the top of a tree; for anything else it is the directory that the copy
//! goes into, with that one entry under its new name.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::path::PathBuf;

use rustix::fs::OFlags;

use super::end::End;
use super::staging::Staging;
use super::steering::Steering;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::stream::{Batch, Batcher, HardLinks, LinkKey, Source};
use crate::tree::identity::{Devices, SPARE_DEVICE_BITS};
use crate::tree::{Entry, EntryId, Kind, Selection, Status, Tree, Walk};

pub struct CopySource<'a> {
    pub from: &'a End<'a>,
    pub to: &'a End<'a>,
    walk: Walk<'a>,
    /// The entries from the root of `from` down to the top of what is copied.
    pub way: Vec<Entry>,
    batcher: Batcher,
    devices: Devices<'a>,
    /// The full batch that the first entries have made.
    ready: Option<Batch>,
    /// The directory that the copy is made in, as it was before. It may be a part of the source.
    pub undisturbed: Option<Status>,
    /// How many names each doubtful inode has in all batches, once that has been needed.
    name_counts: Option<HardLinks<u64>>,
    monitor: &'a dyn Monitor,
}

impl<'a> CopySource<'a> {
    /// `walk` selects the path of `from`.
    pub fn new(mut walk: Walk<'a>, from: &'a End<'a>, to: &'a End<'a>, monitor: &'a dyn Monitor) -> Result<Self> {
        walk.stop_counting_progress();
        let mut way = Vec::new();
        for _ in 0..=from.path.iter().count() {
            let (_, entry) =
                walk.next()?.ok_or(io::Error::other("it cannot be copied")).context("read", from.shown())?;
            way.push(entry);
        }
        let top = &way[way.len() - 1];
        let mut batcher = Batcher::default();
        batcher.push(0, Entry { name: OsStr::new("").into(), kind: Kind::Directory, ..top.clone() });
        let mut ready = None;
        if !top.is_directory() {
            ready = batcher.push(1, Entry { name: to.path.file_name().unwrap_or_default().into(), ..top.clone() });
        }
        Ok(Self {
            from,
            to,
            walk,
            way,
            batcher,
            devices: Devices::new(from.root),
            ready,
            undisturbed: None,
            name_counts: None,
            monitor,
        })
    }

    pub fn is_tree(&self) -> bool {
        self.way.last().is_some_and(Entry::is_directory)
    }

    /// The entry of a batch that stands for the path of `from`.
    pub fn top(&self, tree: &Tree) -> EntryId {
        tree.children(EntryId::ROOT).next().filter(|_| !self.is_tree()).unwrap_or(EntryId::ROOT)
    }

    /// Where an entry of a batch is below the root of one end.
    pub fn path(&self, end: &End, tree: &Tree, id: EntryId) -> PathBuf {
        if id == self.top(tree) { end.path.clone() } else { end.path.join(tree.path(id)) }
    }

    /// Gives the directory that the copy is made in the mtime that it had before.
    fn undo_disturbance(&self, tree: &mut Tree) {
        let Some(before) = &self.undisturbed else { return };
        let has_numbers =
            |&id: &EntryId| tree[id].is_directory() && tree[id].stamp.identity() == before.stamp.identity();
        for id in Vec::from_iter(tree.unordered().filter(has_numbers)) {
            // Another directory may have the same numbers.
            let staging = self.path(self.from, tree, id).join(Staging::name(self.to));
            if self.from.root.open_at(&staging, OFlags::PATH).is_ok() {
                tree[id].meta.mtime = before.meta.mtime;
            }
        }
    }

    /// More names than a file has are several files, and nothing says which name is whose.
    fn part_false_links(&mut self, batch: &mut Batch) -> Result<()> {
        for (key, names) in self.doubtful_links(&mut batch.tree) {
            if self.name_counts.is_none() && !batch.is_whole() {
                self.name_counts = Some(self.count_names()?);
            }
            let in_all = self.name_counts.as_ref().map(|counts| counts.get(key)).transpose()?.flatten();
            if in_all.unwrap_or(0).max(names.len() as u64) > u64::from(batch.tree[names[0]].stamp.names) {
                names.into_iter().for_each(|id| batch.tree[id].stamp.names = 1);
            }
        }
        Ok(())
    }

    /// Walks the source once more, as a link that one batch has made cannot be taken back by a later one.
    fn count_names(&self) -> Result<HardLinks<u64>> {
        let mut selection = Selection::default();
        selection.add(&self.from.path);
        let staging = Staging::name(self.to);
        let steering = Steering { end: self.from, staging: &staging, monitor: &() };
        let walk = Walk::new(self.from.root, &selection, &steering, self.monitor)?;
        let mut again = CopySource::new(walk, self.from, self.to, self.monitor)?;
        let mut counts = HardLinks::default();
        while let Some(mut batch) = again.next_as_walked()? {
            for (key, names) in again.doubtful_links(&mut batch.tree) {
                let count = counts.get(key)?.unwrap_or(0) + names.len() as u64;
                counts.insert(key, &count)?;
            }
        }
        Ok(counts)
    }

    fn next_as_walked(&mut self) -> Result<Option<Batch>> {
        let mut batch = self.ready.take();
        while batch.is_none()
            && let Some((depth, entry)) = self.walk.next()?
        {
            batch = self.batcher.push(depth + 1 - self.way.len(), entry);
        }
        Ok(batch.or_else(|| self.batcher.finish()))
    }

    /// Where inode numbers prove nothing, names are links only if they agree in their ctime and their bytes too.
    /// Returns the names that do.
    fn doubtful_links(&mut self, tree: &mut Tree) -> HashMap<LinkKey, Vec<EntryId>> {
        let mut names: HashMap<LinkKey, Vec<EntryId>> = HashMap::new();
        for id in Vec::from_iter(tree.unordered().filter(|&id| tree[id].hard_link_group().is_some())) {
            let path = self.path(self.from, tree, id);
            if self.devices.is_native_at(tree[id].stamp.device, || path.clone()) {
                continue;
            }
            let Entry { kind, stamp, .. } = &mut tree[id];
            stamp.device ^= (stamp.ctime.as_nanos() as u64 % SPARE_NUMBERS) << SPARE_DEVICE_BITS;
            if let Kind::File(file) = kind {
                match self.from.digest(&path) {
                    Ok(digest) => file.digest = digest,
                    Err(_) => stamp.names = 1,
                }
            }
            if let Some(key) = LinkKey::of(&tree[id]) {
                names.entry(key).or_default().push(id);
            }
        }
        names
    }
}

/// The largest prime that fits in the spare bits of a device number. A prime tells apart times that are rounded.
const SPARE_NUMBERS: u64 = 1_048_573;

impl Source for CopySource<'_> {
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        let mut batch = self.next_as_walked()?;
        if let Some(batch) = batch.as_mut().filter(|_| self.is_tree()) {
            self.undo_disturbance(&mut batch.tree);
            self.part_false_links(batch)?;
        }
        Ok(batch)
    }
}
