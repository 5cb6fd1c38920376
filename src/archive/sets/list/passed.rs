//! The files of a leaf that a search has no use for. The next version of that leaf has most of them again, byte for
//! byte, and they are then passed over without being decoded or matched.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::ops::Range;

use super::entry::EntryBefore;

/// How many files of the version before may have changed or gone in a row. After more, the rest is decoded.
const LOOK_AHEAD: usize = 8;

#[derive(Clone)]
struct File {
    /// Where its item lies in the leaf.
    bytes: Range<usize>,
    /// As [`Passed::directories`] numbers it.
    directory: usize,
    /// What it adds to the times and the inode of the entry before.
    step: EntryBefore,
}

/// For the versions of one leaf, one after another.
#[derive(Default)]
pub struct Passed {
    /// The version before, its files, and the first of them that may still come.
    old_leaf: Vec<u8>,
    old: Vec<File>,
    next: usize,
    new: Vec<File>,
    /// Numbers those within the leaf, by their parents and names. The one that the leaf lists is 0.
    directories: HashMap<(usize, Box<OsStr>), usize>,
    /// The open ones, by how far they lie below that.
    open: Vec<usize>,
}

impl Passed {
    /// If the item at this position of the leaf is a file that was of no use before, its length and its step.
    /// `level` is 0 for a child of the directory that the leaf lists.
    pub fn pass(&mut self, leaf: &[u8], position: usize, level: usize) -> Option<(usize, &EntryBefore)> {
        let (directory, rest) = (self.directory_at(level), &leaf[position..]);
        let is_it = |file: &File| file.directory == directory && rest.starts_with(&self.old_leaf[file.bytes.clone()]);
        self.next += self.old[self.next..].iter().take(LOOK_AHEAD).position(is_it)? + 1;
        let file = &self.old[self.next - 1];
        self.new.push(File { bytes: position..position + file.bytes.len(), ..file.clone() });
        Some((file.bytes.len(), &file.step))
    }

    /// For a file that was decoded, and is of no use.
    pub fn add_file(&mut self, bytes: Range<usize>, level: usize, step: EntryBefore) {
        self.new.push(File { bytes, directory: self.directory_at(level), step });
    }

    /// For each directory in the leaf. The same bytes in another directory are another path.
    pub fn add_directory(&mut self, name: &OsStr, level: usize) {
        let (parent, next) = (self.directory_at(level), self.directories.len() + 1);
        self.open.truncate(level);
        self.open.push(*self.directories.entry((parent, name.into())).or_insert(next));
    }

    pub fn end_version(&mut self, leaf: Vec<u8>) {
        std::mem::swap(&mut self.old, &mut self.new);
        self.new.clear();
        self.old_leaf = leaf;
        self.next = 0;
    }

    fn directory_at(&self, level: usize) -> usize {
        level.checked_sub(1).map_or(0, |above| self.open[above])
    }
}
