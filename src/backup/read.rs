//! Reads the files that are still unread into the archive, on all cores.
//! A file counts as read only if it looked the same before and after.

use std::collections::HashMap;
use std::collections::hash_map::Entry as Slot;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

use rustix::fs::FileType;

use super::volumes::Opened;
use super::{Source, order};
use crate::archive::Writer;
use crate::content::{self, ContentId, Digest, Hole, MAX_CHUNK};
use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::text::shown;
use crate::tree::meta::LINK_XATTR;
use crate::tree::{Entry, EntryId, FileData, Kind, PRIVATE, Status, Tree};
use crate::volume::Stub;
use crate::volume::catalog::Stored;

/// A thread takes this many files at once, or fewer if they have this many bytes.
const BATCH: (usize, u64) = (64, 1 << 20);
/// No file system puts a hole beside data in a file this small.
const ONE_BLOCK: u64 = 4096;
/// How often a file that keeps changing is read.
const ATTEMPTS: usize = 3;

/// What was read.
#[derive(Debug, Default, Clone, Copy)]
pub struct Counts {
    pub files: u64,
    pub bytes: u64,
}

/// What stops one file, or the whole backup.
enum Trouble {
    File(io::Error),
    Fatal(Error),
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        Self::File(error)
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

struct Reader<'a, 'w> {
    source: &'a Source,
    writer: &'a Writer<'w>,
    monitor: &'a dyn Monitor,
    /// The last large content of each size and sample. A file that matches one is hashed before it is cut: if it is
    /// the same content, that is all the work.
    large: Mutex<HashMap<(u64, ContentId), FileData>>,
    rehash: bool,
    /// The contents of links, each read by whoever comes first.
    linked: Mutex<HashMap<Stored, Arc<Mutex<Option<FileData>>>>>,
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
    let (mut unread, other_names) = unread(tree);
    order::sort(tree, &mut unread);
    monitor.phase("reading", Some(unread.iter().fold(0, |sum, &id| sum.saturating_add(tree[id].size()))));
    let reader = Reader {
        source,
        writer,
        monitor,
        rehash,
        large: Mutex::default(),
        linked: Mutex::default(),
        taken: Mutex::default(),
    };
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

/// One name of each unread inode; and its other names, each with that one.
fn unread(tree: &Tree) -> (Vec<EntryId>, Vec<(EntryId, EntryId)>) {
    let (mut first_names, mut other_names, mut inodes) = (Vec::new(), Vec::new(), HashMap::new());
    for id in tree.ids().filter(|&id| is_unread(&tree[id])) {
        match tree[id].hard_link_group().map(|inode| inodes.entry(inode)) {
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
        parallel::for_each(batches, |buffer: &mut Vec<u8>, mut batch| {
            self.monitor.proceed()?;
            for (_, path, entry) in &mut batch {
                match self.read_file(path, entry, buffer) {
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
    fn read_file(&self, path: &Path, entry: &mut Entry, buffer: &mut Vec<u8>) -> Result<(), Trouble> {
        let mut file = self.source.open_entry(path, entry)?;
        if let Some(stored) = file.stored {
            let (content, xattrs) = (self.read_link(&file, stored, buffer), file.xattrs()?);
            if matches!(content, Err(Trouble::Fatal(_))) || entry.is_current(&file.status()?) {
                let (content, was_read) = content?;
                (entry.kind, entry.meta.xattrs) = (Kind::File(content), xattrs);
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
            let content = match self.read_content(&file, entry.size(), buffer) {
                Err(Trouble::Fatal(error)) => return Err(error.into()),
                other => other,
            };
            let xattrs = file.xattrs()?;
            let after = file.status()?;
            let is_steady = entry.is_current(&after);
            if is_steady || attempt == ATTEMPTS {
                (entry.kind, entry.meta.xattrs) = (Kind::File(content?), xattrs);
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

    /// The content of a link, and whether it had to be read. What is read must be what the link names.
    fn read_link(&self, file: &Opened, stored: Stored, buffer: &mut Vec<u8>) -> Result<(FileData, bool), Trouble> {
        let slot = lock(&self.linked).entry(stored).or_default().clone();
        let mut slot = lock(&slot);
        if let Some(known) = slot.as_ref().filter(|_| file.is_trusted || file.is_stub()) {
            return Ok((known.clone(), false));
        }
        // The archive knows a large content only by its chunks.
        if file.is_trusted
            && !self.rehash
            && stored.size <= MAX_CHUNK as u64
            && self.writer.index().has(stored.digest.id)
        {
            let known = FileData::new(stored.size, stored.digest, file.holes(stored.size)?, Vec::new());
            return Ok((slot.insert(known).clone(), false));
        }
        match self.read_content(file, stored.size, buffer)? {
            read if read.digest == stored.digest => Ok((slot.insert(read).clone(), true)),
            _ => Err(io::Error::other("it is a link whose bytes are damaged; see `sis check` on its volume").into()),
        }
    }

    fn read_content(&self, file: &Opened, size: u64, buffer: &mut Vec<u8>) -> Result<FileData, Trouble> {
        let read = |offset, part: &mut [u8]| match file.read_exact_at(part, offset) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(io::Error::other("it is shorter than its size says").into())
            }
            other => other.map_err(Trouble::File),
        };
        if size <= ONE_BLOCK {
            let bytes = &mut [0; ONE_BLOCK as usize][..size as usize];
            read(0, bytes)?;
            let holes = if content::is_zero(bytes) { file.holes(size)? } else { Vec::new() };
            return Ok(FileData::new(size, self.writer.store_small(bytes)?, holes, Vec::new()));
        }
        // Before any read: reading makes preallocated space look like data.
        let holes = file.holes(size)?;
        if size <= MAX_CHUNK as u64 {
            self.writer.store(size, holes, buffer, read)
        } else {
            self.read_large(size, holes, buffer, read)
        }
    }

    fn read_large(
        &self,
        size: u64,
        holes: Vec<Hole>,
        buffer: &mut Vec<u8>,
        read: impl Fn(u64, &mut [u8]) -> Result<(), Trouble>,
    ) -> Result<FileData, Trouble> {
        let mut sample = [0; ONE_BLOCK as usize];
        let middle = content::data_ranges(&holes, size / 2..size / 2 + ONE_BLOCK).next();
        middle.map_or(Ok(()), |at| read(at.start, &mut sample[..(at.end - at.start) as usize]))?;
        let key = (size, ContentId::of(&sample));
        let known = lock(&self.large).get(&key).cloned();
        if let Some(known) = known {
            let mut hasher = content::Hasher::new(size);
            content::scan(size, &holes, buffer, &read, |offset, window| {
                hasher.update(offset, window);
                Ok(self.monitor.proceed()?)
            })?;
            if hasher.finish() == known.digest {
                self.monitor.advance(size);
                return Ok(FileData::new(size, known.digest, holes, known.chunks().to_vec()));
            }
        }
        let counted =
            |offset, part: &mut [u8]| read(offset, part).inspect(|()| self.monitor.advance(part.len() as u64));
        let stored = self.writer.store(size, holes, buffer, counted)?;
        self.monitor.advance(size - stored.dense_size());
        lock(&self.large).insert(key, stored.clone());
        Ok(stored)
    }
}

fn look_again(entry: &mut Entry, now: Status) -> io::Result<()> {
    if now.file_type != FileType::RegularFile {
        return Err(io::Error::other("it stopped being a regular file"));
    }
    (entry.kind, entry.meta, entry.stamp) = (Kind::File(FileData::unread(now.size)), now.meta, now.stamp);
    Ok(())
}
