//! What becomes of an entry that fails: it is named once, with its reason, and the work goes on without it.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::{cause_at, shown};
use crate::tree::{EntryId, Tree};

/// Why an entry is left out.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Why {
    #[error("the archive is damaged, and has lost its content")]
    Lost,
    /// The file system folds names, and this sibling has the place.
    #[error("its name collides with that of {}, which this file system takes for the same", shown(.0))]
    Twin(Box<OsStr>),
    /// It is a stub that is there already, and its store file could not be made for this reason.
    #[error("its store file is missing or damaged, and {0}")]
    NoStoreFile(Box<Why>),
    #[error("it is a hard link to {}, which is left out", shown(.0))]
    FirstNameLeftOut(PathBuf),
    /// A file system failed, in these words.
    #[error("{0}")]
    Failed(String),
}

impl Why {
    /// For an entry whose place is taken, if a sibling's name differs from its own only in case.
    pub fn name_taken(tree: &Tree, id: EntryId) -> Option<Self> {
        let own = tree[id].name.to_string_lossy().to_uppercase();
        let is_alike =
            |other: EntryId| tree[other].name.to_string_lossy().chars().flat_map(char::to_uppercase).eq(own.chars());
        let twin = tree.children(tree.parent(id)).find(|&other| other != id && is_alike(other))?;
        Some(Self::Twin(tree[twin].name.clone()))
    }

    /// Whether the archive is at fault.
    pub fn is_loss(&self) -> bool {
        match self {
            Self::Lost => true,
            Self::NoStoreFile(why) => why.is_loss(),
            Self::Twin(_) | Self::FirstNameLeftOut(_) | Self::Failed(_) => false,
        }
    }
}

/// The entries of one batch that have been left out.
pub struct Failures<'a> {
    tree: &'a Tree,
    /// What messages call the root.
    top: &'a Path,
    monitor: &'a dyn Monitor,
    failed: Mutex<HashMap<EntryId, Why>>,
}

impl<'a> Failures<'a> {
    pub fn new(tree: &'a Tree, top: &'a Path, monitor: &'a dyn Monitor) -> Self {
        Self { tree, top, monitor, failed: Mutex::default() }
    }

    /// What messages call an entry.
    pub fn shown(&self, id: EntryId) -> PathBuf {
        if id == EntryId::ROOT { self.top.to_owned() } else { self.top.join(self.tree.path(id)) }
    }

    /// Names an entry, unless it or a directory above it has been named.
    pub fn leave_out(&self, id: EntryId, why: Why) {
        let mut failed = lock(&self.failed);
        if !failed.contains_key(&id) && !self.tree.lineage(id).any(|id| failed.contains_key(&id)) {
            self.monitor.left_out(&self.shown(id), &why.to_string());
            failed.insert(id, why);
        }
    }

    /// Leaves an entry out for what a file system answered.
    pub fn fail(&self, id: EntryId, error: &io::Error) {
        let twin = (error.kind() == io::ErrorKind::AlreadyExists).then(|| Why::name_taken(self.tree, id)).flatten();
        self.leave_out(id, twin.unwrap_or_else(|| Why::Failed(cause_at(&self.shown(id), error))));
    }

    /// Why an entry, or a directory above it, has been left out.
    pub fn why(&self, id: EntryId) -> Option<Why> {
        let failed = lock(&self.failed);
        if failed.is_empty() {
            return None;
        }
        self.tree.lineage(id).chain([EntryId::ROOT]).find_map(|id| failed.get(&id)).cloned()
    }

    /// The entries that have been named.
    pub fn named(&self) -> Vec<EntryId> {
        lock(&self.failed).keys().copied().collect()
    }

    /// How many of them the archive has lost.
    pub fn lost(&self) -> u64 {
        lock(&self.failed).values().filter(|why| why.is_loss()).count() as u64
    }
}
