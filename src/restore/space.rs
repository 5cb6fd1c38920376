//! Whether a restore fits. Each file system below DEST is judged by itself, and by the least that it will need.

use std::collections::{HashMap, HashSet};
use std::os::fd::AsFd;
use std::path::Path;

use super::destination::Destination;
use super::request::{LinkChoice, Request};
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::sink::directory::Plan;
use crate::text::{bytes, shown};
use crate::tree::cloning::can_clone;
use crate::tree::{EntryId, FileData, Root, Tree, disk};

/// What goes to one file system.
pub struct Share {
    top: Root,
    block: u64,
    /// Whether equal files take space once.
    pub stores_once: bool,
    written: u64,
    freed: u64,
    /// The further growth if files that look right turn out to have other bytes.
    doubtful: u64,
}

impl Share {
    /// For the file system that DEST itself is on, or will be.
    pub fn of_dest(destination: &Destination, request: &Request) -> Result<Self> {
        let top = destination.nearest.as_fd().try_clone_to_owned().context("open the directory", &request.dest)?;
        Ok(Self::new(Root::new(top, &request.dest), destination.clones || destination.method.is_some()))
    }

    /// For the file system that is mounted at `path` below DEST.
    pub fn of_mount(destination: &Destination, request: &Request, path: &Path) -> Result<Self> {
        let shown = request.dest.join(path);
        let top = destination.nearest.directory(path).context("open the directory", &shown)?;
        let clones = request.link != LinkChoice::None && can_clone(top.as_fd());
        Ok(Self::new(Root::new(top, &shown), clones))
    }

    fn new(top: Root, stores_once: bool) -> Self {
        let block = rustix::fs::fstatvfs(&top).map_or(1, |it| it.f_frsize.clamp(1, 4096));
        Self { top, block, stores_once, written: 0, freed: 0, doubtful: 0 }
    }

    /// The storage that a file takes here.
    pub fn storage(&self, file: &FileData) -> u64 {
        file.dense_size().checked_next_multiple_of(self.block).unwrap_or(u64::MAX)
    }

    pub fn write(&mut self, file: &FileData) {
        self.written = self.written.saturating_add(self.storage(file));
    }

    pub fn free(&mut self, bytes: u64) {
        self.freed = self.freed.saturating_add(bytes);
    }

    pub fn may_grow(&mut self, bytes: u64) {
        self.doubtful = self.doubtful.saturating_add(bytes);
    }

    fn require(&self, request: &Request, monitor: &dyn Monitor) -> Result<()> {
        let path = self.top.display("".as_ref());
        request.space.require(&self.top, self.growth(), &path, monitor)?;
        let most = self.written.saturating_add(self.doubtful).saturating_sub(self.freed);
        if request.space == disk::SpaceCheck::On
            && let Some(free) = disk::free_space(&self.top).filter(|free| (self.growth()..most).contains(free))
        {
            let (path, most, free) = (shown(path), bytes(most), bytes(free));
            monitor.warn(&format!("{path} may run out of space: up to {most} needed, and it reports {free} free"));
        }
        Ok(())
    }

    fn growth(&self) -> u64 {
        self.written.saturating_sub(self.freed)
    }
}

/// What a restore, or one batch of it, needs of each file system.
pub struct Demand(pub Vec<Share>);

impl Demand {
    /// `is_in_store` says whether the volume has a content already.
    pub fn of_plan(
        tree: &Tree,
        plan: &Plan,
        destination: &Destination,
        request: &Request,
        is_in_store: impl Fn(&FileData) -> bool,
    ) -> Result<Self> {
        let mut shares = vec![Share::of_dest(destination, request)?];
        let mut mounts = HashMap::new();
        for &id in &plan.mount_points {
            mounts.insert(id, shares.len());
            shares.push(Share::of_mount(destination, request, &tree.path(id))?);
        }
        let share_of = |id: EntryId| {
            if mounts.is_empty() {
                0
            } else {
                tree.lineage(id).find_map(|above| mounts.get(&above).copied()).unwrap_or(0)
            }
        };
        let mut contents = HashSet::new();
        for id in plan.new_files(tree) {
            let Some(file) = tree[id].file().filter(|file| !is_in_store(file)) else { continue };
            let at = share_of(id);
            if !shares[at].stores_once || contents.insert((at, &file.digest.id)) {
                shares[at].write(file);
            }
        }
        for &(id, bytes) in &plan.freed {
            shares[share_of(id)].free(bytes);
        }
        Ok(Self(shares))
    }

    /// Fails if the files are sure not to fit. The error says that nothing was written.
    pub fn require(&self, request: &Request, monitor: &dyn Monitor) -> Result<()> {
        self.0.iter().try_for_each(|it| it.require(request, monitor))
    }

    /// How much storage unfinished files may take at once. A replaced file goes only once its successor is whole.
    pub fn room(&self) -> u64 {
        let room = |share: &Share| {
            let free = disk::free_space(&share.top).filter(|&free| share.written > free && share.freed > 0)?;
            // Half, as the sizes are estimates and the other files are written meanwhile.
            Some(free.saturating_sub(share.growth()) / 2)
        };
        self.0.iter().filter_map(room).min().unwrap_or(u64::MAX)
    }
}
