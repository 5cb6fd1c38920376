//! Where a repair finds contents that the store has lost.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;
use std::sync::Mutex;

use crate::content::{ContentId, Digest};
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::tree::{EntryId, Root, Selection, Tree};
use crate::volume::Volume;
use crate::volume::bytes::{copy, digest};
use crate::volume::scan::Scan;

/// A place that can supply contents by their ids, such as an archive or a directory.
pub trait Contents {
    /// Writes a content into an empty file, or returns false if it does not have it. The caller verifies what was
    /// written.
    fn write_to(&self, digest: Digest, size: u64, file: &File) -> Result<bool>;
}

/// Finds contents among the files of a tree. Each file is hashed at most once, and only if its size is asked for.
#[derive(Default)]
pub(super) struct FilesBySize {
    unread: HashMap<u64, Vec<EntryId>>,
    read: HashMap<ContentId, EntryId>,
}

impl FilesBySize {
    pub fn new(tree: &Tree, files: impl Iterator<Item = EntryId>) -> Self {
        let mut pool = Self::default();
        for id in files {
            pool.unread.entry(tree[id].size()).or_default().push(id);
        }
        pool
    }

    pub fn find(&mut self, root: &Root, tree: &Tree, id: ContentId, size: u64) -> Option<File> {
        while !self.read.contains_key(&id) {
            let file = self.unread.get_mut(&size)?.pop()?;
            if let Ok(found) = root.read(&tree.path(file)).and_then(|file| digest(&file, size, || Ok(()))) {
                self.read.insert(found.id, file);
            }
        }
        root.read(&tree.path(self.read[&id])).ok()
    }
}

/// A directory of files under any names, or a part of another volume.
pub struct Donor {
    volume: Option<Volume>,
    root: Root,
    tree: Tree,
    pool: Mutex<FilesBySize>,
}

impl Donor {
    pub fn open(path: &Path, monitor: &dyn Monitor) -> Result<Self> {
        let volume = Volume::enclosing(path)?;
        let root = match &volume {
            Some((volume, inside)) => Root::new(volume.tree.directory(inside).context("open", path)?, path),
            None => Root::open(path)?,
        };
        let scan = Scan::of(&root, &Selection::everything(), &|_, _, _| true, monitor)?;
        let pool = Mutex::new(FilesBySize::new(&scan.tree, scan.files()));
        Ok(Self { volume: volume.map(|(volume, _)| volume), root, tree: scan.tree, pool })
    }
}

impl Contents for Donor {
    fn write_to(&self, Digest { id, .. }: Digest, size: u64, file: &File) -> Result<bool> {
        let is_sound = |file: &File| digest(file, size, || Ok(())).is_ok_and(|digest| digest.id == id);
        let stored = self.volume.as_ref().and_then(|volume| volume.store.open_unchecked(id).ok()).filter(is_sound);
        let Some(source) = stored.or_else(|| lock(&self.pool).find(&self.root, &self.tree, id, size)) else {
            return Ok(false);
        };
        copy(&source, file, size).context("copy from", self.root.display(Path::new(""))).map(|()| true)
    }
}
