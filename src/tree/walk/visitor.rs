//! How a caller steers a walk.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;

use super::names::Names;
use crate::tree::Status;

/// What to do with a name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admit {
    Skip,
    /// Keep it, but if it is a directory, leave it empty.
    Shallow,
    Whole,
}

/// Steers a walk. Paths are relative to its root.
pub trait Visitor: Sync {
    /// `parent` is the status of `directory`. Sockets are offered too, but never kept.
    fn admit(&self, directory: &Path, parent: &Status, name: &OsStr, status: &Status) -> Admit;

    /// Called for a directory that may be a volume's, before anything in it is offered. True if it is to be listed
    /// again, because the root now has a detour for it.
    fn enter(&self, _directory: &Path) -> io::Result<bool> {
        Ok(false)
    }

    /// May take names out of a directory's listing before any of them is looked at. It comes after `enter`.
    fn sift(&self, _directory: &Path, _names: &mut Names) {}

    /// An entry could not be read, and is left out. A directory that could not be listed stays, empty.
    fn unreadable(&self, path: &Path, error: &io::Error);

    /// Not all the xattrs of an entry could be read. It is kept with the others.
    fn lacks_xattrs(&self, _path: &Path, _error: &io::Error) {}
}

/// The parts of a tree to walk.
#[derive(Debug, Default)]
pub struct Selection {
    pub(super) whole: bool,
    pub(super) named: BTreeMap<OsString, Selection>,
}

impl Selection {
    pub fn everything() -> Self {
        Self { whole: true, named: BTreeMap::new() }
    }

    /// Adds a path with all that is below it. It is reached even through a [`Admit::Shallow`] directory.
    pub fn add(&mut self, path: &Path) {
        path.iter().fold(self, |selection, name| selection.named.entry(name.to_owned()).or_default()).whole = true;
    }
}

impl<P: AsRef<Path>> FromIterator<P> for Selection {
    fn from_iter<I: IntoIterator<Item = P>>(paths: I) -> Self {
        let mut selection = Self::default();
        paths.into_iter().for_each(|path| selection.add(path.as_ref()));
        selection
    }
}
