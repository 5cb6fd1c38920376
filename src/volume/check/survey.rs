//! What is in a volume: every store file and link, set against the catalog. Taking a survey changes nothing.

use std::collections::HashSet;
use std::path::PathBuf;

use super::depth::Depth;
use super::store::{StoreFile, StoreFiles};
use crate::content::ContentId;
use crate::error::Result;
use crate::tree::{EntryId, Tree};
use crate::volume::catalog::{Backpointer, Catalog, Mark, Query, Stored, Trust};
use crate::volume::mounted::Moves;
use crate::volume::{FileKey, LinkId, Volume};

/// Of a link itself. Its store file may be missing or damaged besides.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Sound,
    /// Its backpointer has an old mark or path.
    Touched,
    Unrecorded,
    /// A stub whose xattr was made for another inode, with the serial that it has.
    Copied {
        serial: u32,
    },
    /// A stub whose xattr is gone or wrong, and whose backpointer tells what it was.
    Lost,
    /// Only zeros, with the size of a store file that nothing else uses.
    Suspect,
    /// In a copy made without xattrs: written to, but with zeros where its store file has none.
    Torn,
    /// A clone with the right bytes in blocks of its own.
    Unshared,
    /// A clone with wrong bytes that its owner did not write.
    Corrupt,
}

pub struct FoundLink {
    pub id: EntryId,
    pub link: LinkId,
    pub stored: Stored,
    pub mark: Option<Mark>,
    pub condition: Condition,
}

/// A backpointer whose link was not found.
pub struct StaleBackpointer {
    pub backpointer: Backpointer,
    /// Where the link was last known to be.
    pub path: PathBuf,
    pub inode_exists: bool,
}

pub struct Survey<'a> {
    pub volume: &'a Volume,
    pub depth: Depth,
    /// `Foreign` also if the catalog cannot be read.
    pub trust: Trust,
    pub(super) usable: bool,
    pub tree: Tree,
    pub store: StoreFiles,
    /// Other names in the store, from `.sis/`.
    pub foreign_names: Vec<PathBuf>,
    /// In order of key.
    pub links: Vec<FoundLink>,
    /// Stubs that cannot be read, and why.
    pub broken: Vec<(EntryId, String)>,
    /// Plain files with a `user.sis` xattr.
    pub strays: Vec<EntryId>,
    pub stale: Vec<StaleBackpointer>,
    /// Store files to keep though no sound link was seen to use them.
    pub pinned: HashSet<ContentId>,
    /// No link can have been missed, but for those to pinned contents.
    pub complete: bool,
    pub(super) moves: Moves,
}

impl<'a> Survey<'a> {
    pub fn is_sound(&self, stored: Stored) -> bool {
        self.store.get(stored.digest.id).is_some_and(|file| file.sound)
    }

    pub fn link(&self, file: FileKey) -> Option<&FoundLink> {
        self.links.binary_search_by_key(&file, |found| found.link.file).ok().map(|at| &self.links[at])
    }

    pub fn files(&self) -> impl Iterator<Item = EntryId> + '_ {
        self.tree.ids().filter(|&id| !self.tree[id].is_directory())
    }

    /// The store files that nothing uses, as far as the survey saw.
    pub fn unreferenced(&self) -> Vec<&StoreFile> {
        self.store.except(self.links.iter().map(|found| found.stored.digest.id).chain(self.pinned.iter().copied()))
    }

    pub(super) fn query<T: Default>(&self, work: impl FnMut(&Catalog<'_>) -> Query<T>) -> Result<T> {
        if self.usable { self.volume.read_catalog(work) } else { Ok(T::default()) }
    }
}
