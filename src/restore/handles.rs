//! New directories that stay open until they are finished. Files are made in the order of the archive's blocks, all
//! over the tree, and finding each one's directory by its path would be a fifth of the work for small files.

use std::ffi::OsStr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex};

use rustix::fs::{Mode, OFlags, openat};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::plan::Plan;
use crate::parallel::{cores, lock};
use crate::tree::{EntryId, Root, Tree};

/// With fewer new directories than this, their paths stay in the CPU's cache.
const FEWEST: usize = 256;
const MOST: u64 = 60_000;

/// For each entry, whether it is chosen, and its handle while it has one.
#[derive(Default)]
pub struct Handles(Vec<Option<Mutex<Option<Arc<OwnedFd>>>>>);

impl Handles {
    /// Chooses the directories with the most children, as far as the limit on open files leaves room.
    pub fn choose(tree: &Tree, plan: &Plan, root: &Root) -> Self {
        let mut new: Vec<_> = tree.ids().filter(|&id| tree[id].is_directory() && plan.action(id).makes()).collect();
        if new.len() < FEWEST {
            return Self::default();
        }
        let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
        let _ =
            setrlimit(Resource::Nofile, Rlimit { current: current.max(maximum.map(|it| it.min(1 << 16))), maximum });
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let room = new.len().min(limit.saturating_sub(512 + 16 * cores() as u64).min(MOST) as usize);
        // The kernel stalls all threads each time that the table of descriptors grows, so it grows just once.
        let _ = rustix::io::fcntl_dupfd_cloexec(root, room as i32 + 64);
        new.sort_by_cached_key(|&id| std::cmp::Reverse(tree.children(id).count()));
        let mut handles: Vec<_> = (0..tree.capacity()).map(|_| None).collect();
        new[..room].iter().for_each(|id| handles[id.index()] = Some(Mutex::default()));
        Self(handles)
    }

    fn slot(&self, id: EntryId) -> Option<&Mutex<Option<Arc<OwnedFd>>>> {
        self.0.get(id.index())?.as_ref()
    }

    /// Opens a directory that has just been made, if it is one of the chosen.
    pub fn offer(&self, id: EntryId, parent: BorrowedFd<'_>, name: &OsStr) {
        if let Some(slot) = self.slot(id) {
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            *lock(slot) = openat(parent, name, flags, Mode::empty()).ok().map(Arc::new);
        }
    }

    pub fn get(&self, id: EntryId) -> Option<Arc<OwnedFd>> {
        lock(self.slot(id)?).clone()
    }

    pub fn take(&self, id: EntryId) -> Option<Arc<OwnedFd>> {
        lock(self.slot(id)?).take()
    }
}
