//! The pass over a batch that makes all that is still missing, but for hard links. It goes a directory at a time and
//! finishes small subtrees as it leaves them, while the kernel's records of them are in the CPU's cache.

use std::os::fd::{AsFd, BorrowedFd};

use super::files::{Contents, Files};
use super::plan::{Action, Plan};
use crate::error::Result;
use crate::parallel;
use crate::stream::Batch;
use crate::tree::EntryId;
use crate::tree::meta::Inode;

/// How many entries a thread takes at once.
const RUN: u32 = 256;
/// How many directories a thread keeps open.
const HEIGHT: u8 = 6;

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

/// The work of the pass, shared out.
#[derive(Default)]
pub struct Schedule {
    /// Children of one directory, each to be made with all that is below it.
    runs: Vec<(EntryId, Vec<EntryId>)>,
    /// The directories that are to be finished after the pass, by depth. Open ones wait for a later batch.
    pub unfinished: Vec<Vec<EntryId>>,
}

impl Schedule {
    pub fn new(batch: &Batch, plan: &Plan) -> Self {
        let (bulks, mut schedule) = (bulks(batch, plan), Self::default());
        let mut pending = vec![(EntryId::ROOT, 0)];
        while let Some((directory, depth)) = pending.pop() {
            schedule.unfinished.resize_with(schedule.unfinished.len().max(depth + 1), Vec::new);
            if !batch.is_open(directory) {
                schedule.unfinished[depth].push(directory);
            }
            let (mut run, mut entries, first) = (Vec::new(), 0, pending.len());
            for child in batch.tree.children(directory).filter(|&id| plan.action(id) != Action::Skip) {
                if !bulks[child.index()].is_small() {
                    pending.push((child, depth + 1));
                } else if plan.makes_inode(child) {
                    run.push(child);
                    entries += bulks[child.index()].entries;
                }
                if entries >= RUN {
                    schedule.runs.push((directory, std::mem::take(&mut run)));
                    entries = 0;
                }
            }
            // Even an empty run makes its directory.
            if !run.is_empty() || plan.action(directory).makes() {
                schedule.runs.push((directory, run));
            }
            pending[first..].reverse();
        }
        schedule
    }

    pub fn run(&self, files: &Files, contents: &dyn Contents) -> Result<()> {
        parallel::for_each(&self.runs, |buffer, (id, run)| match files.directories.open(*id) {
            Ok(directory) => run.iter().try_for_each(|&id| make(files, contents, id, directory.as_fd(), buffer)),
            Err(error) => files.job.settle(*id, Err(error)),
        })
    }
}

fn bulks(batch: &Batch, plan: &Plan) -> Vec<Bulk> {
    let tree = &batch.tree;
    let mut bulks = vec![Bulk::ONE; tree.capacity()];
    // An inode with one name here may have others in later batches.
    for group in plan.link_groups.iter().filter(|it| it.names.len() > 1 || it.outside.is_some() || !batch.is_last()) {
        group.names.iter().for_each(|&id| bulks[tree.parent(id).index()] = Bulk::ENDLESS);
    }
    for id in tree.unordered().filter(|&id| tree[id].is_directory()) {
        if plan.action(id) == Action::Keep || batch.is_open(id) {
            bulks[id.index()] = Bulk::ENDLESS;
        }
    }
    for id in tree.unordered().rev().filter(|&id| id != EntryId::ROOT) {
        let (child, parent) = (bulks[id.index()], &mut bulks[tree.parent(id).index()]);
        parent.entries = parent.entries.saturating_add(child.entries);
        parent.height = parent.height.max(child.height.saturating_add(1));
    }
    bulks
}

/// Makes an entry with all that is below it.
fn make(
    files: &Files,
    contents: &dyn Contents,
    id: EntryId,
    parent: BorrowedFd<'_>,
    buffer: &mut Vec<u8>,
) -> Result<()> {
    let (job, entry) = (files.job, &files.job.tree[id]);
    if entry.file().is_some() {
        return contents.write(files, id, parent, buffer);
    } else if !entry.is_directory() {
        return job.settle(id, files.make_special(id, parent));
    }
    let directory = match files.directories.enter(id, parent) {
        Ok(directory) => directory,
        Err(error) => return job.settle(id, Err(error)),
    };
    for child in job.tree.children(id).filter(|&child| job.plan.action(child).makes()) {
        make(files, contents, child, directory.as_fd(), buffer)?;
    }
    job.settle(id, job.apply(id, Inode::Open(directory.as_fd()), &entry.meta, None))
}
