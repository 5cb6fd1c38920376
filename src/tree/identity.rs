//! Whether two names are one file. Equal device and inode numbers prove that only on a native file system; on any
//! other, the names must also agree in all else, and in their bytes.

use std::collections::HashMap;
use std::hash::Hash;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::{EntryId, Kind, Root, Status, Tree, disk};
use crate::content::Digest;

/// Real device numbers end below this bit.
pub const SPARE_DEVICE_BITS: u32 = 44;

/// A file or directory that a command must stay clear of, such as its own archive.
pub struct Landmark {
    pub status: Status,
    /// With no symlink in it.
    path: PathBuf,
    is_native: bool,
}

impl Landmark {
    /// Follows symlinks. `None` if nothing can be seen at `path`.
    pub fn at(path: &Path) -> Option<Self> {
        let place = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        Some(Self { status: Status::of(&place).ok()?, path, is_native: disk::is_native(&place) })
    }

    /// Whether `found` is of this file. `path` says where it was found.
    pub fn is(&self, found: &Status, path: impl FnOnce() -> PathBuf) -> bool {
        let own = &self.status;
        if (own.stamp.identity(), own.file_type) != (found.stamp.identity(), found.file_type) {
            return false;
        }
        let path = path();
        let looks = |status: &Status| (status.size, status.meta.mtime, status.stamp.ctime);
        // An archive changes while a backup runs, so the look that it has now counts too.
        let looks_the_same =
            || looks(own) == looks(found) || Self::at(&self.path).is_some_and(|now| looks(&now.status) == looks(found));
        self.is_native || path == self.path || self.path.file_name() == path.file_name() && looks_the_same()
    }

    /// Whether `path` leads to this file.
    pub fn is_at(&self, path: &Path) -> bool {
        Self::at(path).is_some_and(|other| self.is(&other.status, || other.path))
    }
}

/// Says which entries of a tree lie on native file systems, and asks each device once.
pub struct Devices<'a> {
    root: &'a Root,
    native: HashMap<u64, bool>,
}

impl<'a> Devices<'a> {
    /// `root` is where the tree was read from.
    pub fn new(root: &'a Root) -> Self {
        Self { root, native: HashMap::new() }
    }

    pub fn is_native(&mut self, tree: &Tree, id: EntryId) -> bool {
        self.is_native_at(tree[id].stamp.device, || tree.path(id))
    }

    /// `path` gives an entry on the device. If that has vanished, the next one is asked.
    pub fn is_native_at(&mut self, device: u64, path: impl FnOnce() -> PathBuf) -> bool {
        if let Some(&known) = self.native.get(&device) {
            return known;
        }
        let Ok(open) = self.root.open_at(&path(), OFlags::PATH) else { return false };
        *self.native.entry(device).or_insert(disk::is_native(open))
    }
}

/// The entries with each key that several have, in the order that they came in.
pub fn sharing<K: Ord>(keyed: impl Iterator<Item = (K, EntryId)>) -> Vec<Vec<EntryId>> {
    let mut keyed = Vec::from_iter(keyed);
    keyed.sort_by(|a, b| a.0.cmp(&b.0));
    let groups = keyed.chunk_by(|a, b| a.0 == b.0).filter(|group| group.len() > 1);
    groups.map(|group| group.iter().map(|&(_, id)| id).collect()).collect()
}

/// Sorts names that have one inode number into the files that they really are. `digest` reads a regular file; one
/// that it cannot read is a file by itself.
pub fn tell_apart(tree: &Tree, names: &[EntryId], digest: impl Fn(EntryId) -> Option<Digest>) -> Vec<Vec<EntryId>> {
    let looks = |id: EntryId| {
        let entry = &tree[id];
        let target = if let Kind::Symlink(target) = &entry.kind { Some(target) } else { None };
        Some((std::mem::discriminant(&entry.kind), target, entry.size(), &entry.meta, entry.stamp.ctime))
    };
    let mut files = Vec::new();
    for alike in split(names, looks) {
        let needs_reading = alike.len() > 1 && tree[alike[0]].file().is_some();
        for equal in if needs_reading { split(&alike, &digest) } else { vec![alike] } {
            // More names than the file has are several files, and nothing says which name is whose.
            if equal.len() > tree[equal[0]].stamp.names as usize {
                files.extend(equal.into_iter().map(|id| vec![id]))
            } else {
                files.push(equal)
            }
        }
    }
    files
}

/// The names with each key, in the order that they came in. A name without a key is alone.
fn split<K: Hash + Eq>(names: &[EntryId], key: impl Fn(EntryId) -> Option<K>) -> Vec<Vec<EntryId>> {
    let (mut places, mut parts) = (HashMap::new(), Vec::new());
    for &id in names {
        let place = key(id).map_or(parts.len(), |key| *places.entry(key).or_insert(parts.len()));
        parts.resize_with(parts.len().max(place + 1), Vec::new);
        parts[place].push(id);
    }
    parts
}
