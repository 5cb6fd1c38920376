//! Comparing trees by their names and bytes, which every file system can hold, and apart from that by their metadata.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::common::snapshot::{Facts, Snapshot};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Content {
    Directory,
    File { size: usize, hash: blake3::Hash },
    Symlink(PathBuf),
}

/// Each entry of a tree. Reading it relies on neither inode numbers nor the places of holes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Contents(pub BTreeMap<PathBuf, Content>);

impl Contents {
    /// A top that is no directory is the only entry, and one that does not exist has none.
    pub fn of(top: &Path) -> Self {
        let mut contents = Self::default();
        if top.exists() {
            contents.add(top, Path::new(""));
        }
        contents
    }

    fn add(&mut self, path: &Path, name: &Path) {
        let file_type = fs::symlink_metadata(path).unwrap().file_type();
        let content = if file_type.is_dir() {
            for child in fs::read_dir(path).unwrap() {
                let child = child.unwrap();
                self.add(&child.path(), &name.join(child.file_name()));
            }
            Content::Directory
        } else if file_type.is_symlink() {
            Content::Symlink(fs::read_link(path).unwrap())
        } else {
            let bytes = fs::read(path).unwrap();
            Content::File { size: bytes.len(), hash: blake3::hash(&bytes) }
        };
        self.0.insert(name.to_owned(), content);
    }

    /// The names that only one tree has, or that have other contents in the two.
    pub fn differences<'a>(&'a self, other: &'a Self) -> BTreeSet<&'a PathBuf> {
        self.0.keys().chain(other.0.keys()).filter(|&name| self.0.get(name) != other.0.get(name)).collect()
    }

    #[track_caller]
    pub fn assert_matches(&self, top: &Path) {
        let actual = Self::of(top);
        let differences = self.differences(&actual);
        assert!(differences.is_empty(), "these are missing, extra or wrong in {top:?}: {differences:?}");
    }
}

/// Asserts that the entries below two tops agree in mode, owner, mtime, xattrs and hard links. Holes are not compared,
/// because a FUSE mount may not show them.
#[track_caller]
pub fn assert_same_metadata(expected: &Snapshot, top: &Path) {
    assert_same_facts(expected, top, |facts| Facts { data: Vec::new(), ..facts.clone() });
}

/// As [`assert_same_metadata`], for a file system that may not take mtimes.
#[track_caller]
pub fn assert_same_metadata_but_mtimes(expected: &Snapshot, top: &Path) {
    assert_same_facts(expected, top, |facts| Facts { data: Vec::new(), mtime: (0, 0), ..facts.clone() });
}

#[track_caller]
fn assert_same_facts(expected: &Snapshot, top: &Path, compared: fn(&Facts) -> Facts) {
    let actual = Snapshot::of(top);
    for (name, facts) in expected.0.iter().filter(|(name, _)| *name != Path::new(".")) {
        assert_eq!(Some(compared(facts)), actual.0.get(name).map(compared), "{name:?} in {top:?}");
    }
}
