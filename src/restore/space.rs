//! Whether a restore fits. Each file system below DEST is judged by itself, and by the least that it will need.

use std::collections::{HashMap, HashSet};
use std::os::fd::AsFd;

use super::links::Needs;
use super::place::Place;
use super::plan::Plan;
use super::{Link, Request};
use crate::content::ContentId;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::tree::{EntryId, FileData, Root, Tree, disk};

/// What goes to one file system.
struct Share<'a> {
    top: Root,
    block: u64,
    /// The contents so far, where equal files take space once.
    contents: Option<HashSet<&'a ContentId>>,
    written: u64,
    freed: u64,
}

impl<'a> Share<'a> {
    fn new(top: Root, stores_once: bool) -> Self {
        let block = rustix::fs::fstatvfs(&top).map_or(1, |it| it.f_frsize.clamp(1, 4096));
        Self { top, block, contents: stores_once.then(HashSet::new), written: 0, freed: 0 }
    }

    fn add(&mut self, file: &'a FileData) {
        if self.contents.as_mut().is_none_or(|contents| contents.insert(&file.digest.id)) {
            self.written = self.written.saturating_add(file.dense_size().next_multiple_of(self.block));
        }
    }
}

/// Fails if the files are sure not to fit. Returns how much storage unfinished files may take at once.
pub fn require(
    tree: &Tree,
    plan: &Plan,
    place: &Place,
    needs: Option<&Needs>,
    request: &Request,
    monitor: &dyn Monitor,
) -> Result<u64> {
    let dest = place.nearest.as_fd().try_clone_to_owned().context("open the directory", &request.dest)?;
    let whole = Share::new(Root::new(dest, &request.dest), place.clones || needs.is_some());
    let mut shares = HashMap::from([(EntryId::ROOT, whole)]);
    for &id in &plan.mount_points {
        let path = tree.path(id);
        let top = place.nearest.directory(&path).context("open the directory", request.dest.join(&path))?;
        let clones = request.link != Link::None && crate::tree::cloning::can_clone(top.as_fd());
        shares.insert(id, Share::new(Root::new(top, &request.dest.join(path)), clones));
    }
    let mount_points: HashSet<EntryId> = plan.mount_points.iter().copied().collect();
    let top = |id| match mount_points.is_empty() {
        true => EntryId::ROOT,
        false => tree.lineage(id).find(|above| mount_points.contains(above)).unwrap_or(EntryId::ROOT),
    };
    for id in tree.unordered().filter(|&id| plan.makes_inode(id)) {
        if let Some(file) =
            tree[id].file().filter(|it| !needs.is_some_and(|needs| needs.is_stocked(it.digest, it.size)))
        {
            shares.entry(top(id)).and_modify(|share| share.add(file));
        }
    }
    for &(id, bytes) in &plan.freed {
        shares.entry(top(id)).and_modify(|share| share.freed = share.freed.saturating_add(bytes));
    }
    let mut room = u64::MAX;
    for Share { top, written, freed, .. } in shares.into_values() {
        let growth = written.saturating_sub(freed);
        request.space.require(&top, growth, &top.display("".as_ref()), monitor)?;
        // A replaced file goes only once its successor is whole.
        if let Some(free) = disk::free_space(&top).filter(|&free| written > free && freed > 0) {
            // Half, as the sizes are estimates and the other files are written meanwhile.
            room = room.min(free.saturating_sub(growth) / 2);
        }
    }
    Ok(room)
}
