//! Reads the files of a batch that are still unread into the archive, on all cores. An inode is read once.

use std::collections::HashMap;
use std::collections::hash_map::Entry as Slot;
use std::sync::Mutex;

use super::contents::{Buffers, Contents, Trouble};
use super::file::FileReader;
use super::order;
use super::remembered::{Reading, Remembered};
use super::versions::Versions;
use crate::archive::Writer;
use crate::content::{Digest, MAX_CHUNK};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::source::directory::SourceTree;
use crate::stream::{Batch, LinkKey};
use crate::tree::identity::Devices;
use crate::tree::{Entry, EntryId, Kind, Stamp, Time, Tree};

/// A thread takes this many files at once, or fewer if they have this many bytes.
const SHARE_FILES: usize = 64;
const SHARE_BYTES: u64 = 1 << 20;

/// What was read.
#[derive(Debug, Default, Clone, Copy)]
pub struct Counts {
    pub files: u64,
    pub bytes: u64,
}

/// The unread files of a batch.
#[derive(Default)]
struct Unread {
    /// One name of each inode. Where two files may have one inode number, every name.
    first_names: Vec<EntryId>,
    /// The other names, each with its first name.
    other_names: Vec<(EntryId, EntryId)>,
    /// The first names that may have others in later batches, each with its key and stamp from before the reading.
    linked: Vec<(EntryId, LinkKey, Stamp)>,
}

pub struct Reader<'a, 'w> {
    contents: Contents<'a, 'w>,
    monitor: &'a dyn Monitor,
    /// The inodes with several names that earlier batches have read, by the key that they had while unread.
    hard_links: Remembered,
    counts: Counts,
}

impl<'a, 'w> Reader<'a, 'w> {
    pub fn new(writer: &'a Writer<'w>, rehash: bool, monitor: &'a dyn Monitor) -> Self {
        let contents = Contents::new(writer, rehash, monitor);
        Self { contents, monitor, hard_links: Remembered::new(), counts: Counts::default() }
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Counts a file that was read in another way.
    pub fn count(&mut self, size: u64) {
        self.counts.files += 1;
        self.counts.bytes = self.counts.bytes.saturating_add(size);
    }

    /// Files that cannot be read are reported, and removed from the batch.
    pub fn read_batch(&mut self, batch: &mut Batch, source: &SourceTree, versions: &Versions) -> Result<()> {
        let Unread { mut first_names, other_names, linked } = self.find_unread(&mut batch.tree, source.devices());
        order::sort(&batch.tree, &mut first_names);
        self.show_progress(batch, &first_names);
        tracing::debug!(files = first_names.len(), "reading a batch");
        let (tree, start) = (&mut batch.tree, Time::now());
        self.read_all(tree, &first_names, source, versions)?;
        // If an inode's first name is gone or now leads elsewhere, the others are read themselves.
        let mut orphans = Vec::new();
        for (id, first) in other_names {
            match tree[first].clone() {
                read if is_unread(&read) || read.stamp.identity() != tree[id].stamp.identity() => orphans.push(id),
                read => tree[id] = Entry { name: std::mem::take(&mut tree[id].name), ..read },
            }
        }
        self.read_all(tree, &orphans, source, versions)?;
        if !batch.is_last() {
            self.remember(&batch.tree, linked, start);
            self.contents.end_batch();
        }
        Ok(())
    }

    /// Also completes the names of inodes that an earlier batch has read, and that have not changed since.
    fn find_unread(&self, tree: &mut Tree, mut devices: Devices) -> Unread {
        let (mut unread, mut inodes) = (Unread::default(), HashMap::new());
        for id in Vec::from_iter(tree.ids().filter(|&id| is_unread(&tree[id]))) {
            let Some(key) = LinkKey::of(&tree[id]).filter(|_| devices.is_native(tree, id)) else {
                unread.first_names.push(id);
                continue;
            };
            let stamp = tree[id].stamp;
            if let Some(earlier) = self.hard_links.get(key.0).filter(|earlier| earlier.ctime == stamp.ctime) {
                tree[id].kind = Kind::File(earlier.content);
                tree[id].meta.xattrs = earlier.xattrs;
                continue;
            }
            // The entries of a batch may have been seen hours apart, and an inode number been reused meanwhile.
            match inodes.entry((key, stamp.ctime)) {
                Slot::Occupied(first) => unread.other_names.push((id, *first.get())),
                Slot::Vacant(slot) => {
                    unread.first_names.push(*slot.insert(id));
                    unread.linked.push((id, key, stamp));
                }
            }
        }
        unread
    }

    /// Keeps the readings for which an equal ctime will prove that nothing has changed. They began at `start`.
    fn remember(&mut self, tree: &Tree, linked: Vec<(EntryId, LinkKey, Stamp)>, start: Time) {
        for (id, key, seen) in linked {
            let (entry, ctime) = (&tree[id], seen.ctime);
            if let Some(content) = entry.file()
                && !is_unread(entry)
                && (entry.stamp.identity(), entry.stamp.ctime) == (seen.identity(), ctime)
                && ctime.is_clearly_before(start)
            {
                let reading = Reading { ctime, content: content.clone(), xattrs: entry.meta.xattrs.clone() };
                self.hard_links.insert(key.0, &reading);
            }
        }
    }

    /// A tree of several batches has no known total, so there the files that need no reading count as progress too.
    fn show_progress(&self, batch: &Batch, unread: &[EntryId]) {
        let size = |&id: &EntryId| batch.tree[id].size();
        let to_read = unread.iter().map(size).fold(0, u64::saturating_add);
        if batch.is_whole() {
            return self.monitor.phase("reading", Some(to_read));
        }
        if batch.is_first() {
            self.monitor.phase("saving", None);
        }
        let all = batch.tree.unordered().map(|id| size(&id)).fold(0, u64::saturating_add);
        self.monitor.advance(all - to_read);
    }

    fn read_all(
        &mut self,
        tree: &mut Tree,
        mut files: &[EntryId],
        source: &SourceTree,
        versions: &Versions,
    ) -> Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let monitor = self.monitor;
        let reader = FileReader { source, contents: &self.contents, monitor };
        let shared = Mutex::new((tree, &mut self.counts));
        let shares = std::iter::from_fn(|| {
            let tree = &lock(&shared).0;
            let (mut share, mut bytes) = (Vec::new(), 0u64);
            while share.len() < SHARE_FILES
                && bytes < SHARE_BYTES
                && let Some(&id) = files.split_off_first()
            {
                bytes = bytes.saturating_add(tree[id].size());
                share.push((id, tree.path(id), tree[id].clone(), false));
            }
            (!share.is_empty()).then_some(share)
        });
        parallel::for_each(shares, |buffers: &mut Buffers, mut share| {
            monitor.proceed()?;
            for (id, path, entry, was_read) in &mut share {
                let earlier = versions.of(*id, path, entry);
                match reader.read(path, entry, earlier.as_ref(), buffers) {
                    Ok(read) => *was_read = read,
                    Err(Trouble::File(error)) => source.report(path, &error, monitor),
                    Err(Trouble::Fatal(error)) => return Err(error),
                }
            }
            // A large file counts its own progress.
            let sizes = share.iter().map(|(_, _, entry, _)| entry.size());
            monitor.advance(sizes.filter(|&size| size <= MAX_CHUNK as u64).sum());
            let (tree, counts) = &mut *lock(&shared);
            for (id, _, entry, was_read) in share {
                if was_read {
                    counts.files += 1;
                    counts.bytes = counts.bytes.saturating_add(entry.size());
                }
                if is_unread(&entry) {
                    tree.remove(id);
                } else {
                    tree[id] = entry;
                }
            }
            Ok(())
        })
    }
}

fn is_unread(entry: &Entry) -> bool {
    entry.file().is_some_and(|file| file.digest == Digest::UNREAD)
}
