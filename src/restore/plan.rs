//! What a restore will do with each entry. Making the plan changes nothing, so a dry run cannot drift from a real one.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::path::PathBuf;

use super::survey::Survey;
use crate::error::Result;
use crate::tree::create::Existing;
use crate::tree::{EntryId, Tree};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Create,
    Replace,
    /// It is there and matches, or is a directory.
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

/// What a directory that is already there gets at the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finish {
    /// All of the set's metadata, if it then differs.
    Everything,
    /// The set's mtime, which making files in it disturbs.
    Mtime,
}

pub struct Plan {
    actions: Vec<Action>,
    /// The directories that are already there.
    pub found: HashMap<EntryId, Finish>,
    /// Names to be made as hard links, each with the name to link to.
    pub hard_links: HashMap<EntryId, EntryId>,
    /// Temporary files of killed restores, by directory and name.
    pub leftovers: Vec<(PathBuf, OsString)>,
    /// Files that are there and match by the word of their xattr.
    pub kept_stubs: HashSet<EntryId>,
    /// The directories that are there and have another file system mounted on them.
    pub mount_points: Vec<EntryId>,
    /// The files to be replaced, each with the storage that this may free.
    pub freed: Vec<(EntryId, u64)>,
    /// How much storage unfinished files may take at once, beside those that they will replace.
    pub room: u64,
}

impl Plan {
    /// `survey` is of DEST, if that exists.
    pub fn new(tree: &Tree, survey: Option<Survey>) -> Result<Self> {
        let groups = tree.hard_link_groups();
        let mut plan = survey.map_or_else(|| Ok(Self::of_everything(tree)), |survey| survey.run(&groups))?;
        for group in groups {
            let with = |wanted: &dyn Fn(Action) -> bool| group.iter().copied().find(|&id| wanted(plan.action(id)));
            let Some(first) = with(&|action| action == Action::Keep).or(with(&Action::makes)) else { continue };
            let others: Vec<_> = group.iter().filter(|&&id| id != first && plan.action(id).makes()).collect();
            plan.hard_links.extend(others.into_iter().map(|&id| (id, first)));
        }
        Ok(plan)
    }

    pub fn of_everything(tree: &Tree) -> Self {
        let (found, hard_links, leftovers, kept_stubs, mount_points, freed) = Default::default();
        let actions = vec![Action::Create; tree.capacity()];
        Self { actions, found, hard_links, leftovers, kept_stubs, mount_points, freed, room: u64::MAX }
    }

    /// A plan to make every file, some in the place of others, in directories that are there.
    pub fn of_files(tree: &Tree, replaced: &HashSet<EntryId>) -> Self {
        let mut plan = Self::of_everything(tree);
        tree.unordered().filter(|&id| tree[id].is_directory()).for_each(|id| plan.actions[id.index()] = Action::Keep);
        replaced.iter().for_each(|id| plan.actions[id.index()] = Action::Replace);
        plan
    }

    pub fn action(&self, id: EntryId) -> Action {
        self.actions[id.index()]
    }

    pub fn set_action(&mut self, id: EntryId, action: Action) {
        self.actions[id.index()] = action;
    }

    pub fn skip(&mut self, tree: &Tree, top: EntryId) {
        tree.below(top).for_each(|id| self.actions[id.index()] = Action::Skip);
    }

    /// Whether names are made right in the root.
    pub fn makes_in_root(&self, tree: &Tree) -> bool {
        tree.children(EntryId::ROOT).any(|child| self.action(child).makes())
    }

    /// Whether this is a new inode, and not just a new name.
    pub fn makes_inode(&self, id: EntryId) -> bool {
        self.action(id).makes() && !self.hard_links.contains_key(&id)
    }
}
