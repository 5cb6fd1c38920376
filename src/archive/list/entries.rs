//! A set's entries one at a time, in tree order: each directory before what it holds, and siblings by name.

use std::ffi::OsStr;

use crate::archive::{Archive, Set};
use crate::content::ContentId;
use crate::error::{Error, Result};
use crate::tree::{Entry, EntryId, Tree, TreeBuilder};

/// An entry of a set.
pub struct Listed {
    /// 0 for the root.
    pub depth: usize,
    pub entry: Entry,
    /// Of a directory that is stored apart from its parent. Small ones are not, and none in format 1.
    pub subtree: Option<Subtree>,
}

/// All that is below a directory. Directories with equal subtrees hold equal entries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Subtree {
    pub id: ContentId,
    pub entries: u64,
    /// The sizes of its regular files together.
    pub bytes: u64,
    /// How many of its entries are hard links.
    pub linked: u64,
}

pub struct Entries<'a> {
    tree: Tree,
    pending: Vec<(usize, EntryId)>,

    damage: Option<Error>,
    _archive: &'a Archive<'a>,
}

impl<'a> Entries<'a> {
    pub fn new(archive: &'a Archive<'a>, set: &Set) -> Result<Self> {
        let (tree, damage) = archive.salvage_tree(set)?;
        Ok(Self { tree, pending: vec![(0, EntryId::ROOT)], damage, _archive: archive })
    }

    /// The root comes first. Parts of the list that are lost are passed over: see [`damage`](Self::damage).
    pub fn next(&mut self) -> Result<Option<Listed>> {
        let Some((depth, id)) = self.pending.pop() else { return Ok(None) };
        self.pending.extend(self.tree.children(id).rev().map(|child| (depth + 1, child)));
        Ok(Some(Listed { depth, entry: self.tree[id].clone(), subtree: None }))
    }

    /// Passes over all that is still to come below the open directory of this depth, without reading it.
    pub fn leave(&mut self, depth: usize) {
        while self.pending.pop_if(|(own, _)| *own > depth).is_some() {}
    }

    /// In the open directory of this depth, passes over all names before `name`, without reading them.
    pub fn skip_to(&mut self, depth: usize, name: &OsStr) -> Result<()> {
        self.leave(depth + 1);
        while self.pending.pop_if(|(own, id)| *own == depth + 1 && *self.tree[*id].name < *name).is_some() {}
        Ok(())
    }

    /// The first damage that has been met since the last call. It is known before any entry behind it is given.
    pub fn damage(&mut self) -> Option<Error> {
        self.damage.take()
    }
}

/// Takes the entries of a new set, in tree order.
#[derive(Default)]
pub struct ListWriter<'a>(TreeBuilder, std::marker::PhantomData<&'a ()>);

impl ListWriter<'_> {
    /// The root has depth 0 and comes first. A regular file's content must have been stored.
    pub fn push(&mut self, depth: usize, entry: Entry) -> Result<()> {
        self.0.push(depth, entry);
        Ok(())
    }

    pub(in crate::archive) fn finish(self) -> Tree {
        self.0.finish().expect("a set has a root")
    }
}
