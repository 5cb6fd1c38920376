//! A tree of any size, cut into batches that fit in memory.
//!
//! A batch is a stretch of the tree in tree order, with the directories that lead to its first entry. So it is a tree
//! itself, with the same root. A directory that is cut in two is *open* in the earlier batch and *resumed* in the later.

use std::collections::HashSet;

use crate::memory;
use crate::tree::{Entry, EntryId, Tree, TreeBuilder};

/// A batch also ends once its entries take this much memory each, on average, as those of large files do.
const BYTES_PER_ENTRY: u64 = 256;

pub struct Batch {
    pub tree: Tree,
    resumed: HashSet<EntryId>,
    open: HashSet<EntryId>,
}

impl Batch {
    /// Whether an earlier batch had this directory too.
    pub fn is_resumed(&self, id: EntryId) -> bool {
        self.resumed.contains(&id)
    }

    /// Whether the next batch has more of this directory.
    pub fn is_open(&self, id: EntryId) -> bool {
        self.open.contains(&id)
    }

    pub fn is_first(&self) -> bool {
        self.resumed.is_empty()
    }

    pub fn is_last(&self) -> bool {
        self.open.is_empty()
    }

    /// Whether it is the only batch of its tree.
    pub fn is_whole(&self) -> bool {
        self.is_first() && self.is_last()
    }

    /// The entries that no earlier batch had, in tree order, each with its depth.
    pub fn new_entries(&self) -> impl Iterator<Item = (usize, EntryId)> + '_ {
        self.tree.with_depths().filter(|&(_, id)| !self.tree[id].is_directory() || !self.is_resumed(id))
    }
}

/// Gathers entries that come in tree order into batches.
#[derive(Default)]
pub struct Batcher {
    builder: TreeBuilder,
    /// How many of the builder's entries the batch before had too.
    resumed: usize,
    footprint: u64,
}

impl Batcher {
    /// Takes the next entry. If that has no room in the batch so far, it starts a new one, and the full one is returned.
    pub fn push(&mut self, depth: usize, entry: Entry) -> Option<Batch> {
        let most = memory::batch_entries();
        let is_full = self.builder.len() - self.resumed >= most || self.footprint >= most as u64 * BYTES_PER_ENTRY;
        let full = if is_full { self.cut(depth) } else { None };
        self.footprint += entry.footprint();
        self.builder.push(depth, entry);
        full
    }

    /// The last batch; `None` once that has been given.
    pub fn finish(&mut self) -> Option<Batch> {
        self.cut(0)
    }

    /// Ends the batch, and leaves this many directories open.
    fn cut(&mut self, open: usize) -> Option<Batch> {
        let mut next = Self { resumed: open, ..Self::default() };
        for (depth, directory) in self.builder.last_path().take(open).enumerate() {
            next.builder.push(depth, directory.clone());
        }
        let Self { builder, resumed, .. } = std::mem::replace(self, next);
        let tree = builder.finish()?;
        let first_path = std::iter::successors(Some(EntryId::ROOT), |&id| tree.children(id).next());
        let last_path = std::iter::successors(Some(EntryId::ROOT), |&id| tree.children(id).next_back());
        let (resumed, open) = (first_path.take(resumed).collect(), last_path.take(open).collect());
        Some(Batch { tree, resumed, open })
    }
}
