//! Reads the files that are still unread into the archive, on all cores.
//! A file counts as read only if it looked the same before and after.

use std::collections::HashMap;
use std::collections::hash_map::Entry as Slot;
use std::io;
use std::path::Path;
use std::sync::Mutex;

use rustix::fs::FileType;

use super::contents::{Buffers, Contents, Trouble};
use super::{Source, order};
use crate::archive::Writer;
use crate::content::{Digest, MAX_CHUNK};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::text::shown;
use crate::tree::identity::Devices;
use crate::tree::meta::LINK_XATTR;
use crate::tree::{Entry, EntryId, FileData, Kind, PRIVATE, Status, Time, Tree, Xattr};
use crate::volume::Stub;

/// A thread takes this many files at once, or fewer if they have this many bytes.
const BATCH: (usize, u64) = (64, 1 << 20);
/// How often a file that keeps changing is read.
const ATTEMPTS: usize = 3;

/// What was read.
#[derive(Debug, Default, Clone, Copy)]
pub struct Counts {
    pub files: u64,
    pub bytes: u64,
}

struct Reader<'a, 'w> {
    source: &'a Source,
    contents: Contents<'a, 'w>,
    monitor: &'a dyn Monitor,
    /// The links that needed no reading.
    taken: Mutex<Counts>,
}

/// Files that cannot be read are reported, and removed from the tree.
pub fn read_files(
    source: &Source,
    tree: &mut Tree,
    writer: &Writer,
    rehash: bool,
    monitor: &dyn Monitor,
) -> Result<Counts> {
    let (mut unread, other_names) = unread(tree, source.devices());
    order::sort(tree, &mut unread);
    monitor.phase("reading", Some(unread.iter().fold(0, |sum, &id| sum.saturating_add(tree[id].size()))));
    let reader = Reader { source, contents: Contents::new(writer, rehash, monitor), monitor, taken: Mutex::default() };
    let mut counts = reader.read_all(tree, &unread)?;
    // An inode is read once. If its first name is gone or now leads elsewhere, the others are read themselves.
    let mut orphans = Vec::new();
    for (id, first) in other_names {
        match tree[first].clone() {
            read if is_unread(&read) || read.stamp.identity() != tree[id].stamp.identity() => orphans.push(id),
            read => tree[id] = Entry { name: std::mem::take(&mut tree[id].name), ..read },
        }
    }
    let more = reader.read_all(tree, &orphans)?;
    let taken = parallel::unshare(reader.taken);
    counts.files = counts.files + more.files - taken.files;
    counts.bytes = counts.bytes.saturating_add(more.bytes).saturating_sub(taken.bytes);
    Ok(counts)
}

fn is_unread(entry: &Entry) -> bool {
    entry.file().is_some_and(|file| file.digest == Digest::UNREAD)
}

/// One name of each unread inode; and its other names, each with that one. Where two files may have one inode number,
/// every name is read.
fn unread(tree: &Tree, mut devices: Devices) -> (Vec<EntryId>, Vec<(EntryId, EntryId)>) {
    let (mut first_names, mut other_names, mut inodes) = (Vec::new(), Vec::new(), HashMap::new());
    for id in tree.ids().filter(|&id| is_unread(&tree[id])) {
        match tree[id].hard_link_group().filter(|_| devices.is_native(tree, id)).map(|inode| inodes.entry(inode)) {
            Some(Slot::Occupied(first)) => other_names.push((id, *first.get())),
            Some(Slot::Vacant(slot)) => first_names.push(*slot.insert(id)),
            None => first_names.push(id),
        }
    }
    (first_names, other_names)
}

impl Reader<'_, '_> {
    fn read_all(&self, tree: &mut Tree, mut files: &[EntryId]) -> Result<Counts> {
        let shared = Mutex::new((tree, Counts::default()));
        let batches = std::iter::from_fn(|| {
            let tree = &lock(&shared).0;
            let mut bytes = 0u64;
            let has_room = |id: &&EntryId| {
                let before = bytes;
                bytes = bytes.saturating_add(tree[**id].size());
                before < BATCH.1
            };
            let batch: Vec<_> = files
                .iter()
                .take(BATCH.0)
                .take_while(has_room)
                .map(|&id| (id, tree.path(id), tree[id].clone()))
                .collect();
            files = &files[batch.len()..];
            (!batch.is_empty()).then_some(batch)
        });
        parallel::for_each(batches, |buffers: &mut Buffers, mut batch| {
            self.monitor.proceed()?;
            for (_, path, entry) in &mut batch {
                match self.read_file(path, entry, buffers) {
                    Ok(()) => {}
                    Err(Trouble::File(error)) => self.source.report(path, &error, self.monitor),
                    Err(Trouble::Fatal(error)) => return Err(error),
                }
            }
            self.monitor
                .advance(batch.iter().map(|(.., entry)| entry.size()).filter(|&size| size <= MAX_CHUNK as u64).sum());
            let (tree, counts) = &mut *lock(&shared);
            for (id, _, entry) in batch {
                if is_unread(&entry) {
                    tree.remove(id);
                } else {
                    (counts.files, counts.bytes) = (counts.files + 1, counts.bytes.saturating_add(entry.size()));
                    tree[id] = entry;
                }
            }
            Ok(())
        })?;
        Ok(parallel::unshare(shared).1)
    }

    /// Leaves `entry` unread if it fails.
    fn read_file(&self, path: &Path, entry: &mut Entry, buffers: &mut Buffers) -> Result<(), Trouble> {
        let mut file = self.source.open_entry(path, entry)?;
        if let Some(stored) = file.stored {
            let (content, xattrs) = (self.contents.read_link(&file, stored, buffers), self.source.xattrs(path, &file));
            if matches!(content, Err(Trouble::Fatal(_))) || entry.is_current(&file.status()?) {
                let (content, was_read) = content?;
                complete(entry, content, xattrs);
                if !was_read {
                    let taken = &mut *lock(&self.taken);
                    (taken.files, taken.bytes) = (taken.files + 1, taken.bytes.saturating_add(stored.size));
                    self.monitor.advance(if stored.size > MAX_CHUNK as u64 { stored.size } else { 0 });
                }
                return Ok(());
            }
            file = self.source.open_file(path)?;
        }
        // The walk's look at a small file serves as the look before; a large one is worth a new look.
        if entry.size() > MAX_CHUNK as u64 {
            look_again(entry, file.status()?)?;
        }
        for attempt in 1.. {
            let content = match self.contents.read(&file, entry.size(), buffers) {
                Err(Trouble::Fatal(error)) => return Err(error.into()),
                other => other,
            };
            let xattrs = self.source.xattrs(path, &file);
            let after = file.status()?;
            let is_steady = entry.is_current(&after);
            if is_steady || attempt == ATTEMPTS {
                complete(entry, content?, xattrs);
                if entry.file().is_some_and(|it| it.size > 0 && it.dense_size() == 0)
                    && entry.meta.xattrs.iter().any(|it| it.name == LINK_XATTR && Stub::decode(&it.value).is_some())
                {
                    if self.source.display(path).iter().any(|name| name == PRIVATE) {
                        entry.kind = Kind::File(FileData::unread(entry.size()));
                        let cause =
                            "it is a stub of a volume that has lost its marker; try `sis check --repair` on that";
                        return Err(io::Error::other(cause).into());
                    }
                    let name = shown(self.source.display(path));
                    self.monitor.warn(&format!("{name} looks like a stub outside its volume, and is saved as zeros"));
                }
                if !is_steady {
                    let name = shown(self.source.display(path));
                    self.monitor
                        .warn(&format!("{name} kept changing while it was read, and is saved as it was last read"));
                }
                break;
            }
            look_again(entry, after)?;
        }
        Ok(())
    }
}

fn complete(entry: &mut Entry, content: FileData, (xattrs, are_all): (Box<[Xattr]>, bool)) {
    entry.kind = Kind::File(content);
    entry.meta.xattrs = xattrs;
    if !are_all {
        // The next backup must not take the file over as unchanged, or the xattrs would be missed for good.
        entry.stamp.ctime = Time::default();
    }
}

fn look_again(entry: &mut Entry, now: Status) -> io::Result<()> {
    if now.file_type != FileType::RegularFile {
        return Err(io::Error::other("it stopped being a regular file"));
    }
    (entry.kind, entry.meta, entry.stamp) = (Kind::File(FileData::unread(now.size)), now.meta, now.stamp);
    Ok(())
}
