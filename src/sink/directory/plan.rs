//! What will be done with each entry of a batch. Making the plan changes nothing, so a dry run cannot drift from a
//! real one.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::path::PathBuf;

use super::first_names::{FirstName, Seen};
use crate::stream::LinkKey;
use crate::tree::create::Existing;
use crate::tree::{EntryId, Tree};

/// The mode of a directory that has been made and not finished. A later run knows it by that, and finishes it.
pub const UNFINISHED: u32 = 0o1700;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Create,
    Replace,
    /// It is there and matches, or is a directory that is there.
    Keep,
    /// It has been reported, or lies below something that has.
    Skip,
}

impl Action {
    pub fn makes(self) -> bool {
        matches!(self, Action::Create | Action::Replace)
    }

    pub fn existing(self) -> Existing {
        if self == Action::Replace { Existing::Replace } else { Existing::Keep }
    }
}

/// What a directory that was already there gets at the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finish {
    /// All of the entry's metadata, if it then differs.
    Everything,
    /// The entry's mtime, which making files in it disturbs.
    Mtime,
    Nothing,
}

/// The names that a batch has of one hard-linked inode.
pub struct LinkGroup {
    pub key: LinkKey,
    /// In tree order.
    pub names: Vec<EntryId>,
    /// The name in another batch that these are links to.
    pub outside: Option<FirstName>,
    /// Without such a name, the one of these that is kept or gets the content.
    pub first: Option<EntryId>,
    /// The inode of `first`, once it is there.
    pub seen: Option<Seen>,
}

pub struct Plan {
    actions: Vec<Action>,
    /// The directories that were there before the first batch. Any other that is kept was made by an earlier batch.
    pub found: HashMap<EntryId, Finish>,
    pub link_groups: Vec<LinkGroup>,
    /// Names to be made as hard links, each with its place in `link_groups`.
    pub hard_links: HashMap<EntryId, usize>,
    /// Temporary files of killed runs, by directory and name.
    pub leftovers: Vec<(PathBuf, OsString)>,
    /// Files that are there and match by the word of their xattr.
    pub kept_stubs: HashSet<EntryId>,
    /// The directories that are there and have another file system mounted on them.
    pub mount_points: Vec<EntryId>,
    /// The files to be replaced, each with the storage that this may free.
    pub freed: Vec<(EntryId, u64)>,
    /// The entries that are skipped unreported, as a directory with files in it has their place.
    pub obstructed: Vec<EntryId>,
    /// The directories that are there with other metadata than they get. Only a monitor's wish for verdicts fills it.
    pub updated: HashSet<EntryId>,
}

impl Plan {
    pub fn of_everything(tree: &Tree) -> Self {
        let actions = vec![Action::Create; tree.capacity()];
        Self {
            actions,
            found: Default::default(),
            link_groups: Default::default(),
            hard_links: Default::default(),
            leftovers: Default::default(),
            kept_stubs: Default::default(),
            mount_points: Default::default(),
            freed: Default::default(),
            obstructed: Default::default(),
            updated: Default::default(),
        }
    }

    /// A plan to make every file, some in the place of others, in directories that are there.
    pub fn of_files(tree: &Tree, replaced: &HashSet<EntryId>) -> Self {
        let mut plan = Self::of_everything(tree);
        tree.unordered().filter(|&id| tree[id].is_directory()).for_each(|id| plan.set_action(id, Action::Keep));
        replaced.iter().for_each(|&id| plan.set_action(id, Action::Replace));
        plan
    }

    /// A plan to make everything below a root that is there, and is no part of what is written.
    pub fn below_root(tree: &Tree) -> Self {
        let mut plan = Self::of_everything(tree);
        plan.keep_directory(EntryId::ROOT, Finish::Nothing);
        plan
    }

    pub fn action(&self, id: EntryId) -> Action {
        self.actions[id.index()]
    }

    pub fn set_action(&mut self, id: EntryId, action: Action) {
        self.actions[id.index()] = action;
    }

    pub fn keep_directory(&mut self, id: EntryId, finish: Finish) {
        self.set_action(id, Action::Keep);
        self.found.insert(id, finish);
    }

    pub fn skip(&mut self, tree: &Tree, top: EntryId) {
        tree.below(top).for_each(|id| self.set_action(id, Action::Skip));
    }

    /// Whether names are made right in this directory.
    pub fn makes_in(&self, tree: &Tree, directory: EntryId) -> bool {
        tree.children(directory).any(|child| self.action(child).makes())
    }

    /// Whether this is a new inode, and not just a new name.
    pub fn makes_inode(&self, id: EntryId) -> bool {
        self.action(id).makes() && !self.hard_links.contains_key(&id)
    }

    /// The regular files that get an inode of their own, in no order.
    pub fn new_files<'a>(&'a self, tree: &'a Tree) -> impl Iterator<Item = EntryId> + 'a {
        tree.unordered().filter(|&id| tree[id].file().is_some() && self.makes_inode(id))
    }
}
