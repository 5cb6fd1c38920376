//! Parts of a tree that are read from elsewhere, as from a snapshot, and keep their paths.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// What stands for a path: the file or directory `inside` of `directory`.
pub struct Graft {
    pub directory: Arc<OwnedFd>,
    pub inside: PathBuf,
    /// Whether to show it as a mount point, even if it is none where it is read from.
    pub is_mount_point: bool,
}

#[derive(Default)]
pub struct Grafts {
    by_path: HashMap<PathBuf, Graft>,
    /// The bytes of the longest path. No longer one needs hashing.
    longest: usize,
}

impl Grafts {
    pub fn insert(&mut self, path: PathBuf, graft: Graft) {
        self.longest = self.longest.max(path.as_os_str().len());
        self.by_path.insert(path, graft);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_path.is_empty()
    }

    pub(super) fn at(&self, path: &Path) -> Option<&Graft> {
        if path.as_os_str().len() > self.longest { None } else { self.by_path.get(path) }
    }

    /// The directory and the path in it that the innermost graft gives for `path`.
    pub(super) fn resolve(&self, path: &Path) -> Option<(Arc<OwnedFd>, PathBuf)> {
        if self.is_empty() {
            return None;
        }
        let (at, graft) = path.ancestors().find_map(|at| Some((at, self.at(at)?)))?;
        Some((graft.directory.clone(), graft.inside.iter().chain(path.strip_prefix(at).ok()?).collect()))
    }
}
