//! What is copied, as a stream. Its root is the top of a tree; for anything else it is the directory that the copy
//! goes into, with that one entry under its new name.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::path::PathBuf;

use super::end::End;
use crate::error::{Context, Result};
use crate::stream::{Batch, Batcher, LinkKey, Source};
use crate::tree::identity::{Devices, SPARE_DEVICE_BITS};
use crate::tree::{Entry, EntryId, Kind, Tree, Walk};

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
}

impl<'a> CopySource<'a> {
    /// `walk` selects the path of `from`.
    pub fn new(mut walk: Walk<'a>, from: &'a End<'a>, to: &'a End<'a>) -> Result<Self> {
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
        Ok(Self { from, to, walk, way, batcher, devices: Devices::new(from.root), ready })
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

    /// Where inode numbers prove nothing, names are links only if they agree in their ctime and their bytes too.
    fn part_false_links(&mut self, tree: &mut Tree) {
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
        for names in names.into_values() {
            // More names than the file has are several files, and nothing says which name is whose.
            if names.len() > tree[names[0]].stamp.names as usize {
                names.into_iter().for_each(|id| tree[id].stamp.names = 1);
            }
        }
    }
}

/// The largest prime that fits in the spare bits of a device number. A prime tells apart times that are rounded.
const SPARE_NUMBERS: u64 = 1_048_573;

impl Source for CopySource<'_> {
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        let mut batch = self.ready.take();
        while batch.is_none()
            && let Some((depth, entry)) = self.walk.next()?
        {
            batch = self.batcher.push(depth + 1 - self.way.len(), entry);
        }
        let mut batch = batch.or_else(|| self.batcher.finish());
        if let Some(batch) = batch.as_mut().filter(|_| self.is_tree()) {
            self.part_false_links(&mut batch.tree);
        }
        Ok(batch)
    }
}
