//! File lists: a tree as a stream of records, cut into chunks and stored as data is, so that sets share what has not
//! changed. The root comes first; then, for each directory from the top down, a count and its children by name.

mod decode;
mod encode;
mod entries;

use std::io::{self, Read};
use std::path::PathBuf;

pub use decode::decode;
pub use encode::encode;
pub use entries::{Entries, ListWriter, Listed, Subtree};

use super::format::{self, BlobRecord};
use super::pack::Role;
use super::{Archive, Set, Writer};
use crate::content::{Chunker, ContentId, Piece};
use crate::error::{ArchiveError, Error, Result};
use crate::text;
use crate::tree::{Entry, EntryId, Tree};

/// A set names at most this many blobs itself. A longer list of them is stored like the file list.
const MAX_DIRECT: usize = 64;
const MAX_LEVELS: u8 = 4;

/// The blobs of a file list, or with `depth` above 0, of the list of those, and so on.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ListRoot {
    pub depth: u8,
    pub blobs: Vec<BlobRecord>,
}

/// Why a file list cannot be read to its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// Says what is wrong with it.
    Malformed(&'static str),
    TooLarge,
}

impl Writer<'_> {
    /// Stores a tree whose files have all been stored. Returns also every blob that this took.
    pub(in crate::archive) fn store_list(&self, tree: &Tree) -> Result<(ListRoot, Vec<ContentId>)> {
        let cuts = self.list_cuts();
        let chunker = || Chunker::new(&cuts, |piece: Piece, chunk: &[u8]| self.store_blob(piece.id, chunk, Role::List));
        let (mut level, mut depth, mut used) = (chunker(), 0, Vec::new());
        encode(tree, |bytes| level.append(bytes))?;
        loop {
            let blobs: Vec<BlobRecord> = level.finish()?.iter().map(|piece| (piece.id.0, piece.length)).collect();
            used.extend(blobs.iter().map(|&(id, _)| ContentId(id)));
            if blobs.len() <= MAX_DIRECT {
                return Ok((ListRoot { depth, blobs }, used));
            }
            (level, depth) = (chunker(), depth + 1);
            level.append(&format::encoded(&blobs))?;
        }
    }
}

/// The bytes of a row of blobs. They end early at a blob that is lost.
struct Joined<'a> {
    archive: &'a Archive<'a>,
    blobs: std::slice::Iter<'a, BlobRecord>,
    current: io::Cursor<Vec<u8>>,
    failure: Option<Error>,
    is_cut: bool,
}

impl Read for Joined<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.position() == self.current.get_ref().len() as u64 && !self.is_cut {
            let Some(&(id, _)) = self.blobs.next() else { break };
            match self.archive.blob(ContentId(id)) {
                Ok(Some(bytes)) => self.current = io::Cursor::new(bytes),
                other => (self.failure, self.is_cut) = (other.err(), true),
            }
        }
        self.current.read(buffer)
    }
}

impl Archive<'_> {
    fn joined<'a>(&'a self, blobs: &'a [BlobRecord]) -> Joined<'a> {
        Joined { archive: self, blobs: blobs.iter(), current: io::Cursor::default(), failure: None, is_cut: false }
    }

    /// The blobs of each level of a set's list, from the set down. Fewer than `depth + 1` if one is lost.
    pub(super) fn list_levels(&self, set: &Set) -> Result<Vec<Vec<BlobRecord>>> {
        let mut levels = vec![set.list.blobs.clone()];
        for level in 0..usize::from(set.list.depth.min(MAX_LEVELS)) {
            let (mut joined, mut bytes) = (self.joined(&levels[level]), Vec::new());
            let _ = (&mut joined).take(format::MAX_DECODED as u64 / 8).read_to_end(&mut bytes);
            joined.failure.map_or(Ok(()), Err)?;
            let Some(next) = format::decode(&bytes) else { break };
            levels.push(next);
        }
        Ok(levels)
    }

    /// Goes through a set's entries without keeping them. `visit` gets what it returned for the entry's parent, and
    /// `None` for the root. If the list is damaged, a `Damaged` error comes after the entries that can be read.
    pub fn visit<S>(&self, set: &Set, visit: impl FnMut(Option<&S>, Entry) -> S) -> Result<()> {
        let too_large = || {
            let entries = text::count(set.entries, "entry");
            self.objects.error(ArchiveError::TooLarge(format!(
                "set {} ({entries}) does not fit in this machine's memory",
                set.number
            )))
        };
        let budget = crate::memory::limit() / 2;
        if set.entries.saturating_mul(size_of::<Entry>() as u64) > budget || set.entries > u32::MAX.into() {
            return Err(too_large());
        }
        let levels = self.list_levels(set)?;
        let mut joined = self.joined(levels.get(usize::from(set.list.depth)).map_or(&[], |blobs| blobs));
        let decoded = decode(&mut joined, set.entries, budget, visit);
        let is_cut = joined.is_cut || levels.len() <= set.list.depth.into();
        match (joined.failure, decoded) {
            (Some(failure), _) => Err(failure),
            (None, Ok(())) => Ok(()),
            (None, Err(Fault::TooLarge)) => Err(too_large()),
            (None, Err(_)) if is_cut => {
                Err(self.objects.damaged(format!("part of the file list of set {} is lost", set.number)))
            }
            (None, Err(Fault::Malformed(how))) => {
                Err(self.objects.damaged(format!("the file list of set {} {how}", set.number)))
            }
        }
    }

    /// As much of a set's tree as can be read, with the damage that keeps the rest from being read.
    pub fn salvage_tree(&self, set: &Set) -> Result<(Tree, Option<Error>)> {
        let mut tree: Option<Tree> = None;
        let visited = self.visit(set, |parent: Option<&EntryId>, entry| match (&mut tree, parent) {
            (Some(tree), Some(&parent)) => tree.push(parent, entry),
            _ => {
                tree.insert(Tree::new(entry)).reserve(set.entries as usize);
                EntryId::ROOT
            }
        });
        self.cache.clear();
        match (tree, visited) {
            (Some(tree), Ok(())) => Ok((tree, None)),
            (Some(tree), Err(damage)) if damage.is_damage() => Ok((tree, Some(damage))),
            (_, visited) => Err(visited.err().unwrap_or_else(|| self.objects.damaged("a set has no root"))),
        }
    }

    /// The entries at these paths of a set's tree; its root if there are none. A path is from the set's root, or is
    /// where the entry was when it was backed up.
    pub fn find_paths(&self, set: &Set, tree: &Tree, paths: &[PathBuf]) -> Result<Vec<EntryId>> {
        let find = |path: &PathBuf| {
            let original = path.strip_prefix(&set.origin.root).ok().and_then(|path| tree.find(path));
            original.or_else(|| tree.find(path)).ok_or_else(|| {
                let (path, archive) = (text::shown(path), text::quoted(self.location().path()));
                self.objects.error(ArchiveError::NoSuchPath { path, set: set.number, archive })
            })
        };
        if paths.is_empty() { Ok(vec![EntryId::ROOT]) } else { paths.iter().map(find).collect() }
    }

    /// A set's whole tree.
    pub fn tree(&self, set: &Set) -> Result<Tree> {
        self.salvage_tree(set).and_then(|(tree, damage)| damage.map_or(Ok(tree), Err))
    }
}
