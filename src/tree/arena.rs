//! A tree in memory. A directory's children lie side by side in order of name, and after their parent.

use std::ffi::OsStr;
use std::ops::{Index, IndexMut, Range};
use std::path::{Component, Path, PathBuf};

use super::Entry;

/// An entry's place in its [`Tree`]. A parent's id is lower than its children's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId(u32);

impl EntryId {
    pub const ROOT: Self = Self(0);

    /// For tables that run beside a tree; below [`Tree::capacity`].
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

struct Node {
    entry: Entry,
    parent: EntryId,
    children: Range<u32>,
    removed: bool,
}

pub struct Tree {
    nodes: Vec<Node>,
}

impl Tree {
    pub fn new(root: Entry) -> Self {
        Self { nodes: vec![Node { entry: root, parent: EntryId::ROOT, children: 0..0, removed: false }] }
    }

    /// The number of ids given out.
    pub fn capacity(&self) -> usize {
        self.nodes.len()
    }

    /// Gives a directory all its children, in order of name.
    pub fn attach(&mut self, parent: EntryId, children: impl IntoIterator<Item = Entry>) {
        let first = self.nodes.len() as u32;
        self.nodes.extend(children.into_iter().map(|entry| Node { entry, parent, children: 0..0, removed: false }));
        self.nodes[parent.index()].children = first..self.nodes.len() as u32;
    }

    /// Gives a directory its next child. No other directory may get one until this one has all of its own.
    pub fn push(&mut self, parent: EntryId, entry: Entry) -> EntryId {
        let id = self.nodes.len() as u32;
        self.nodes.push(Node { entry, parent, children: 0..0, removed: false });
        let children = &mut self.nodes[parent.index()].children;
        *children = if children.start == children.end { id } else { children.start }..id + 1;
        EntryId(id)
    }

    /// Hides an entry with all that is below it. Other ids stay valid.
    pub fn remove(&mut self, id: EntryId) {
        for id in Vec::from_iter(self.below(id)) {
            self.nodes[id.index()].removed = true;
        }
    }

    /// The root is its own parent.
    pub fn parent(&self, id: EntryId) -> EntryId {
        self.nodes[id.index()].parent
    }

    pub fn children(&self, id: EntryId) -> impl DoubleEndedIterator<Item = EntryId> + '_ {
        self.nodes[id.index()].children.clone().map(EntryId).filter(|child| !self.nodes[child.index()].removed)
    }

    pub fn child(&self, id: EntryId, name: &OsStr) -> Option<EntryId> {
        let Range { start, end } = self.nodes[id.index()].children;
        let siblings = &self.nodes[start as usize..end as usize];
        let at = siblings.binary_search_by(|node| (*node.entry.name).cmp(name)).ok()?;
        (!siblings[at].removed).then_some(EntryId(start + at as u32))
    }

    /// The entry at a path from the root. A leading `/` or `./` means nothing.
    pub fn find(&self, path: &Path) -> Option<EntryId> {
        path.components().try_fold(EntryId::ROOT, |id, component| match component {
            Component::Normal(name) => self.child(id, name),
            Component::RootDir | Component::CurDir => Some(id),
            Component::ParentDir | Component::Prefix(_) => None,
        })
    }

    /// The entry, its parent, and so on up to but without the root.
    pub fn lineage(&self, id: EntryId) -> impl Iterator<Item = EntryId> + '_ {
        std::iter::successors(Some(id), |&id| Some(self.parent(id))).take_while(|&id| id != EntryId::ROOT)
    }

    /// The path from the root, which is empty for the root itself.
    pub fn path(&self, id: EntryId) -> PathBuf {
        use std::os::unix::ffi::{OsStrExt, OsStringExt};
        let length: usize = self.lineage(id).map(|id| self[id].name.len() + 1).sum();
        let mut path = vec![b'/'; length.saturating_sub(1)];
        let mut end = length;
        for name in self.lineage(id).map(|id| self[id].name.as_bytes()) {
            end -= name.len() + 1;
            path[end..end + name.len()].copy_from_slice(name);
        }
        std::ffi::OsString::from_vec(path).into()
    }

    /// The entry and all below it: parents first, siblings in order of name.
    pub fn below(&self, top: EntryId) -> impl Iterator<Item = EntryId> + '_ {
        let mut pending = vec![top];
        std::iter::from_fn(move || {
            let id = pending.pop()?;
            pending.extend(self.children(id).rev());
            Some(id)
        })
    }

    /// Every entry, in the order of [`below`](Self::below).
    pub fn ids(&self) -> impl Iterator<Item = EntryId> + '_ {
        self.below(EntryId::ROOT)
    }

    /// As [`ids`](Self::ids), each with its depth. That of the root is 0.
    pub fn with_depths(&self) -> impl Iterator<Item = (usize, EntryId)> + '_ {
        let mut pending = vec![(0, EntryId::ROOT)];
        std::iter::from_fn(move || {
            let (depth, id) = pending.pop()?;
            pending.extend(self.children(id).rev().map(|child| (depth + 1, child)));
            Some((depth, id))
        })
    }

    /// Every entry, more quickly, and in no order but that parents come first.
    pub fn unordered(&self) -> impl DoubleEndedIterator<Item = EntryId> + '_ {
        (0..self.nodes.len() as u32).map(EntryId).filter(|id| !self.nodes[id.index()].removed)
    }
}

impl Index<EntryId> for Tree {
    type Output = Entry;

    fn index(&self, id: EntryId) -> &Entry {
        &self.nodes[id.index()].entry
    }
}

impl IndexMut<EntryId> for Tree {
    fn index_mut(&mut self, id: EntryId) -> &mut Entry {
        &mut self.nodes[id.index()].entry
    }
}

/// Makes a [`Tree`] of entries that come in tree order: each directory before what it holds, and siblings by name.
#[derive(Default)]
pub struct TreeBuilder {
    /// In the order that they came in. Until `finish`, `children.end` counts a node's children.
    nodes: Vec<Node>,
    /// The last node of each depth.
    path: Vec<EntryId>,
}

impl TreeBuilder {
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// The root has depth 0 and comes first. Any other entry lies in the last one of the depth above its own.
    pub fn push(&mut self, depth: usize, entry: Entry) {
        self.path.truncate(depth);
        let parent = self.path.last().copied();
        if let Some(parent) = parent {
            self.nodes[parent.index()].children.end += 1;
        }
        self.path.push(EntryId(self.nodes.len() as u32));
        self.nodes.push(Node { entry, parent: parent.unwrap_or(EntryId::ROOT), children: 0..0, removed: false });
    }

    /// The entry that came last at each depth, from the root down.
    pub fn last_path(&self) -> impl Iterator<Item = &Entry> {
        self.path.iter().map(|id| &self.nodes[id.index()].entry)
    }

    /// Puts siblings side by side. `None` if not even a root has come.
    pub fn finish(self) -> Option<Tree> {
        let mut nodes = self.nodes;
        let (mut targets, mut free) = (vec![0u32; nodes.len()], 1);
        for at in 0..nodes.len() {
            if at > 0 {
                let parent = nodes[at].parent.index();
                targets[at] = nodes[parent].children.end;
                nodes[parent].children.end += 1;
                nodes[at].parent = EntryId(targets[parent]);
            }
            let count = nodes[at].children.end;
            nodes[at].children = free..free;
            free += count;
        }
        for at in 0..nodes.len() {
            while targets[at] as usize != at {
                let target = targets[at] as usize;
                nodes.swap(at, target);
                targets.swap(at, target);
            }
        }
        (!nodes.is_empty()).then_some(Tree { nodes })
    }
}
