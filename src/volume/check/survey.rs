//! What a check found in a volume: every store file and every link, compared with the catalog.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use super::depth::Depth;
use super::store::{StoreFile, StoreFiles};
use crate::content::ContentId;
use crate::error::Result;
use crate::tree::{EntryId, Tree};
use crate::volume::catalog::{Backpointer, Catalog, Mark, Query, Stored, Trust};
use crate::volume::fill::Awaited;
use crate::volume::mounted::Moves;
use crate::volume::{FileKey, LinkId, Volume};

/// The condition of a link itself. Apart from this, its store file may be missing or damaged.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Sound,
    /// Its backpointer has an old mark or path.
    Touched,
    Unrecorded,
    /// The stub's xattr was made for another inode, and holds this serial.
    Copied {
        serial: u32,
    },
    /// A stub whose xattr is gone or wrong, and whose backpointer tells what it was.
    Lost,
    /// The file is all zeros, and has the size of a store file that nothing else uses.
    Suspect,
    /// The file was a partial link, and was copied without its xattr. It has zeros where its store file has none.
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
    /// A catalog that cannot be read counts as `Foreign`.
    pub trust: Trust,
    pub(super) usable: bool,
    pub tree: Tree,
    pub store: StoreFiles,
    /// The names in the store that are not store files, as paths from `.sis/`.
    pub foreign_names: Vec<PathBuf>,
    /// The links, in order of key.
    pub links: Vec<FoundLink>,
    /// The contents of links that have not arrived yet.
    pub awaited: HashMap<Stored, Awaited>,
    /// Stubs that cannot be read, and why.
    pub broken: Vec<(EntryId, String)>,
    /// Plain files with a `user.sis` xattr.
    pub strays: Vec<EntryId>,
    pub stale: Vec<StaleBackpointer>,
    /// Store files to keep though no sound link was seen to use them.
    pub pinned: HashSet<ContentId>,
    /// Whether the survey is sure to have seen every link, apart from links to pinned contents.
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

    /// Returns the store files that nothing uses, as far as the survey saw.
    pub fn unreferenced(&self) -> Vec<&StoreFile> {
        self.store.except(self.links.iter().map(|found| found.stored.digest.id).chain(self.pinned.iter().copied()))
    }

    pub(super) fn query<T: Default>(&self, work: impl FnMut(&Catalog<'_>) -> Query<T>) -> Result<T> {
        if self.usable { self.volume.read_catalog(work) } else { Ok(T::default()) }
    }
}
