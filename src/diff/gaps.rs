//! The paths of a directory that could not be read. They are noted ahead of the comparison, and dropped as it passes.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::focus::{Focus, Reach};
use super::side::Gap;
use crate::parallel::lock;
use crate::source::directory::Rules;
use crate::tree::{Admit, Names, Status, Visitor};

/// Steers a walk as the rules of a backup do, and keeps it within the focus.
pub struct Gaps<'a> {
    pub rules: &'a Rules<'a>,
    focus: Focus<'a>,
    /// Paths compare in tree order.
    noted: Mutex<BTreeMap<PathBuf, Gap>>,
}

impl<'a> Gaps<'a> {
    pub fn new(rules: &'a Rules<'a>, focus: Focus<'a>) -> Self {
        Self { rules, focus, noted: Mutex::default() }
    }

    pub fn note(&self, path: &Path, gap: Gap) {
        lock(&self.noted).entry(path.into()).and_modify(|noted| *noted = gap.max(*noted)).or_insert(gap);
    }

    /// Paths must be asked for in tree order.
    pub fn at(&self, path: &Path) -> Option<Gap> {
        let mut noted = lock(&self.noted);
        while let Some(first) = noted.first_entry().filter(|first| first.key().as_path() <= path) {
            if first.key() == path || *first.get() == Gap::Everything && path.starts_with(first.key()) {
                return Some(*first.get());
            }
            first.remove();
        }
        None
    }
}

impl Visitor for Gaps<'_> {
    fn admit(&self, directory: &Path, parent: &Status, name: &OsStr, status: &Status) -> Admit {
        let path = directory.join(name);
        if self.focus.paths.meet(&path) == Reach::Outside {
            return Admit::Skip;
        } else if self.focus.by_old.prunes(&path, status) {
            self.note(&path, Gap::Everything);
            return Admit::Skip;
        }
        self.rules.admit(directory, parent, name, status)
    }

    fn enter(&self, directory: &Path) -> io::Result<bool> {
        self.rules.enter(directory)
    }

    fn sift(&self, directory: &Path, names: &mut Names) {
        self.rules.sift(directory, names);
    }

    fn unreadable(&self, path: &Path, error: &io::Error) {
        // What has vanished is known to be gone.
        if error.kind() != io::ErrorKind::NotFound {
            self.note(path, Gap::Everything);
        }
        self.rules.unreadable(path, error);
    }

    fn lacks_xattrs(&self, path: &Path, error: &io::Error) {
        self.note(path, Gap::Xattrs);
        self.rules.lacks_xattrs(path, error);
    }
}
