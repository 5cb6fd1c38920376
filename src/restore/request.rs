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
    pub overwrite: bool,
    pub space: SpaceCheck,
    pub dry_run: bool,
}
