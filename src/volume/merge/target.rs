//! What a merge works on, and what it achieved.

use crate::tree::{EntryId, Root};
use crate::volume::{Method, Volume};

/// Where and how to merge.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub root: &'a Root,
    /// Only a dry run can be without a volume.
    pub volume: Option<&'a Volume>,
    pub method: Method,
    /// A dry run compares and counts, but changes nothing.
    pub dry_run: bool,
}

impl<'a> Target<'a> {
    pub fn real(volume: &'a Volume) -> Self {
        Self { root: &volume.tree, volume: Some(volume), method: volume.method, dry_run: false }
    }
}

/// Equal files, as a dry run lists them.
pub struct EqualFiles {
    pub files: Vec<EntryId>,
    pub saving: u64,
}

#[derive(Default)]
pub struct Tally {
    /// The number of files that have come to share their content.
    pub merged: u64,
    /// The bytes freed, less the space that new store files take.
    pub freed: i64,
    pub groups: Vec<EqualFiles>,
}
