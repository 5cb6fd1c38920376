//! Why an entry is not restored.

use std::ffi::OsStr;

use crate::text::shown;
use crate::tree::{EntryId, Tree};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Why {
    #[error("the archive is damaged, and has lost its content")]
    Lost,
    /// DEST folds names, and this sibling has the place.
    #[error("its name collides with that of {}, which this file system takes for the same", shown(.0))]
    Twin(Box<OsStr>),
    /// It is a stub that is there already, and its store file could not be made for this reason.
    #[error("its store file is missing or damaged, and {0}")]
    NoStoreFile(Box<Why>),
    /// DEST failed, in these words.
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
            Self::Twin(_) | Self::Failed(_) => false,
        }
    }
}
