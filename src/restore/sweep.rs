//! The pass over the whole tree that makes all that is still missing, but for hard links. It goes a directory at a
//! time and finishes small subtrees as it leaves them, while the kernel's records of them are in the CPU's cache.

use std::os::fd::{AsFd, BorrowedFd};

use super::plan::Action;
use super::target::Target;
use crate::error::Result;
use crate::parallel;
use crate::tree::EntryId;
use crate::tree::meta::Inode;

/// How many entries a thread takes at once.
const RUN: u32 = 256;
/// How many directories a thread keeps open.
const HEIGHT: u8 = 6;

/// Makes a regular file in its directory, if that is still to be done. The buffer is the thread's own.
pub type MakeFile<'a> = &'a (dyn Fn(EntryId, BorrowedFd<'_>, &mut Vec<u8>) -> Result<()> + Sync);

/// The size of an entry with all that is below it.
#[derive(Clone, Copy)]
struct Bulk {
    entries: u32,
    height: u8,
}

impl Bulk {
    const ONE: Self = Self { entries: 1, height: 0 };
    /// For a directory that must be finished last, as must those above it.
    const ENDLESS: Self = Self { entries: u32::MAX, height: 0 };

    fn is_small(self) -> bool {
        self.entries <= RUN && self.height < HEIGHT
    }
}

/// The work of a sweep, shared out.
#[derive(Default)]
pub struct Route {
    /// Children of one directory, each to be made with all that is below it.
    runs: Vec<(EntryId, Vec<EntryId>)>,
    /// The directories that the sweep leaves unfinished, by depth.
    pub levels: Vec<Vec<EntryId>>,
}

impl Target<'_> {
    pub fn route(&self) -> Route {
        let (bulks, mut route) = (self.bulks(), Route::default());
        let mut pending = vec![(EntryId::ROOT, 0)];
        while let Some((directory, depth)) = pending.pop() {
            route.levels.resize_with(route.levels.len().max(depth + 1), Vec::new);
            route.levels[depth].push(directory);
            let (mut run, mut entries, first) = (Vec::new(), 0, pending.len());
            for child in self.tree.children(directory).filter(|&id| self.plan.action(id) != Action::Skip) {
                if !bulks[child.index()].is_small() {
                    pending.push((child, depth + 1));
                } else if self.plan.makes_inode(child) {
                    run.push(child);
                    entries += bulks[child.index()].entries;
                }
                if entries >= RUN {
                    route.runs.push((directory, std::mem::take(&mut run)));
                    entries = 0;
                }
            }
            // Even an empty run makes its directory.
            if !run.is_empty() || self.plan.action(directory).makes() {
                route.runs.push((directory, run));
            }
            pending[first..].reverse();
        }
        route
    }

    fn bulks(&self) -> Vec<Bulk> {
        let mut bulks = vec![Bulk::ONE; self.tree.capacity()];
        let linked = self.plan.hard_links.iter().flat_map(|(&name, &first)| [name, first]);
        linked.for_each(|id| bulks[self.tree.parent(id).index()] = Bulk::ENDLESS);
        self.plan.found.keys().for_each(|id| bulks[id.index()] = Bulk::ENDLESS);
        for id in self.tree.unordered().rev().filter(|&id| id != EntryId::ROOT) {
            let (child, parent) = (bulks[id.index()], &mut bulks[self.tree.parent(id).index()]);
            parent.entries = parent.entries.saturating_add(child.entries);
            parent.height = parent.height.max(child.height.saturating_add(1));
        }
        bulks
    }

    pub fn sweep(&self, route: &Route, make_file: MakeFile) -> Result<()> {
        parallel::for_each(&route.runs, |buffer, (id, run)| match self.directory(*id) {
            Ok(directory) => run.iter().try_for_each(|&child| self.visit(child, directory.as_fd(), make_file, buffer)),
            Err(error) => self.settle(*id, Err(error)),
        })
    }

    fn visit(&self, id: EntryId, parent: BorrowedFd<'_>, make_file: MakeFile, buffer: &mut Vec<u8>) -> Result<()> {
        if self.tree[id].file().is_some() {
            return make_file(id, parent, buffer);
        } else if !self.tree[id].is_directory() {
            return self.settle(id, self.make_special(id, parent));
        }
        let directory = match self.enter(id, parent) {
            Ok(directory) => directory,
            Err(error) => return self.settle(id, Err(error)),
        };
        for child in self.tree.children(id).filter(|&child| self.plan.action(child).makes()) {
            self.visit(child, directory.as_fd(), make_file, buffer)?;
        }
        self.settle(id, self.apply(id, Inode::Open(directory.as_fd())))
    }
}
