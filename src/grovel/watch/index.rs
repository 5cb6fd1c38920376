//! The files that the watcher knows, so that a changed one leads to its possible equals without a walk.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::path::Path;
use std::rc::Rc;

use crate::volume::FileKey;

#[derive(Default)]
pub struct Index {
    files: BTreeMap<Rc<Path>, (u64, FileKey)>,
    /// The files that are not links, by size. Links are left out, because their store files stand for them.
    plain: BTreeSet<(u64, Rc<Path>)>,
    names: HashMap<FileKey, u32>,
}

impl Index {
    /// Adds a file, whose path must not be in the index yet.
    pub fn add(&mut self, path: &Path, size: u64, file: FileKey) {
        let path: Rc<Path> = path.into();
        self.plain.insert((size, path.clone()));
        self.files.insert(path, (size, file));
        *self.names.entry(file).or_default() += 1;
    }

    /// Forgets a path and all below it, and returns the inodes that lost a name.
    pub fn remove(&mut self, top: &Path) -> Vec<FileKey> {
        let from_top = self.files.range::<Path, _>((Bound::Included(top), Bound::Unbounded));
        let below = from_top.take_while(|(path, _)| path.starts_with(top));
        let below: Vec<_> = below.map(|(path, &known)| (path.clone(), known)).collect();
        for (path, (size, file)) in &below {
            self.files.remove(path);
            self.plain.remove(&(*size, path.clone()));
            if let Some(names) = self.names.remove(file).filter(|&names| names > 1) {
                self.names.insert(*file, names - 1);
            }
        }
        below.into_iter().map(|(_, (_, file))| file).collect()
    }

    pub fn has(&self, file: FileKey) -> bool {
        self.names.contains_key(&file)
    }

    /// Returns the files of this size that are not known to be links.
    pub fn plain(&self, size: u64) -> impl Iterator<Item = (Rc<Path>, FileKey)> + '_ {
        let from_size = self.plain.range((size, Rc::from(Path::new("")))..);
        from_size.take_while(move |(other, _)| *other == size).map(|(_, path)| (path.clone(), self.files[path].1))
    }

    pub fn mark_as_link(&mut self, path: Rc<Path>) {
        if let Some(&(size, _)) = self.files.get(&path) {
            self.plain.remove(&(size, path));
        }
    }
}
