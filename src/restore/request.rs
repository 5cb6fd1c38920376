//! What a restore is asked to do.

use std::path::PathBuf;

use crate::tree::disk::SpaceCheck;
use crate::volume::Method;

/// What restored files become.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkChoice {
    /// Links in a volume that DEST lies in, or in a new one if the set was made from one; else plain files or clones.
    Auto {
        /// Whether a new volume may have stubs.
        stubs: bool,
    },
    /// Links in a volume of this method, which is made if need be.
    Make(Method),
    /// Plain copies.
    None,
}

impl Default for LinkChoice {
    fn default() -> Self {
        Self::Auto { stubs: false }
    }
}

#[derive(Debug, Default)]
pub struct Request {
    pub link: LinkChoice,
    pub dest: PathBuf,
    /// All of the set if empty.
    pub paths: Vec<PathBuf>,
    /// Patterns, from the set's root.
    pub include: Vec<String>,
    pub exclude: Vec<String>,
    /// Whether links are made at once, and their contents left to the fill. It needs a stub volume.
    pub lazy: bool,
    pub overwrite: bool,
    pub delete: Option<Delete>,
    pub owners: OwnersBy,
    pub space: SpaceCheck,
    pub dry_run: bool,
}

impl Request {
    /// Whether DEST is to become equal to the set, as far as the request reaches.
    pub(super) fn rolls_back(&self) -> bool {
        self.overwrite && self.delete.is_some()
    }
}

/// The wish that what the set lacks be deleted.
#[derive(Debug, Default)]
pub struct Delete {
    /// Also if the set does not say what its backup left out.
    pub force: bool,
    /// It is never deleted or replaced.
    pub password_file: Option<PathBuf>,
}

/// What users and groups are known by.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum OwnersBy {
    #[default]
    Number,
    Name,
}
