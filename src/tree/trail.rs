//! The paths of entries that come in tree order, where each has only its depth and its name.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::ops::Bound;
use std::path::{Path, PathBuf};

/// Whether a path is one of some others, or lies above one.
pub fn leads_to_any(path: &Path, others: &BTreeSet<PathBuf>) -> bool {
    others.range::<Path, _>((Bound::Included(path), Bound::Unbounded)).next().is_some_and(|it| it.starts_with(path))
}

#[derive(Default)]
pub struct Trail {
    path: PathBuf,
    depth: usize,
}

impl Trail {
    /// For entries that start inside a directory, whose children have this depth.
    pub fn inside(directory: &Path, depth: usize) -> Self {
        Self { path: directory.into(), depth: depth.saturating_sub(1) }
    }

    /// Goes to the next entry, and returns its path. That of the root is empty.
    pub fn step(&mut self, depth: usize, name: &OsStr) -> &Path {
        for _ in depth..=self.depth {
            self.path.pop();
        }
        if depth > 0 {
            self.path.push(name);
        }
        self.depth = depth;
        &self.path
    }
}
