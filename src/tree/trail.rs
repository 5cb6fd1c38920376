//! The paths of entries that come in tree order, where each has only its depth and its name.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

#[derive(Default)]
pub struct Trail {
    path: PathBuf,
    depth: usize,
}

impl Trail {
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
