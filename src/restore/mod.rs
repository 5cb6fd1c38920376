//! Restore: compare the set with DEST to get a plan, then make directories, files, hard links, and last of all the
//! directories' metadata. Everything is reached from DEST through no symlink, and gets its name only when it is whole.

mod compare;
mod contents;
mod names;
mod plan;
mod target;

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::archive::{Archive, Set};
use crate::error::{Context, Result};
use crate::tree::{EntryId, Root, create};
use plan::{Action, Plan};
use target::Target;

/// The mode of a directory that a restore has made and not finished. A later run knows it by that, and finishes it.
const UNFINISHED: u32 = 0o1700;

#[derive(Debug, Default)]
pub struct Request {
    pub dest: PathBuf,
    /// All of the set if empty.
    pub paths: Vec<PathBuf>,
    pub overwrite: bool,
    pub dry_run: bool,
}

/// What was done, or in a dry run would be.
#[derive(Debug, Default, Serialize)]
pub struct Summary {
    pub set: u64,
    pub dry_run: bool,
    /// Names of regular files, and their sizes together.
    pub files: u64,
    pub bytes: u64,
    pub directories: u64,
    /// Symlinks, devices and FIFOs.
    pub others: u64,
    /// Of all these, how many took the place of something else.
    pub replaced: u64,
    /// Entries other than directories that were there already, and matched.
    pub unchanged: u64,
    /// Bytes that share their storage with another restored file.
    pub cloned_bytes: u64,
    /// Files whose content the archive has lost.
    pub lost: u64,
    /// Whether the archive has lost any of what was asked for.
    pub damaged: bool,
}

pub fn restore(archive: &Archive, set: &Set, request: &Request) -> Result<Summary> {
    let monitor = archive.monitor();
    monitor.phase("planning", None);
    let (mut tree, damage) = archive.salvage_tree(set)?;
    let is_cut = damage.is_some();
    match (archive.find_paths(set, &tree, &request.paths), damage) {
        (Err(error), damage) => return Err(damage.unwrap_or(error)),
        (Ok(chosen), damage) => {
            damage.inspect(|damage| monitor.warn(&format!("{damage}; what comes before that is restored")));
            tree.keep_only(&chosen);
        }
    }
    let dest = &request.dest;
    let existing = dest.try_exists().context("open", dest)?.then(|| Root::open(dest)).transpose()?;
    let mut claim = existing.as_ref().map(Claim::take);
    let mut plan = Plan::new(&tree, existing.as_ref(), request.overwrite, archive.location().identity(), monitor)?;
    if let Some((root, claim)) = existing.as_ref().zip(claim.as_ref()).filter(|_| !request.dry_run) {
        claim.clear(root, &plan.leftovers);
    }
    let nearest = Root::open(dest.ancestors().find(|path| path.exists()).unwrap_or(Path::new(".")))?;
    let clones = create::can_clone(std::os::fd::AsFd::as_fd(&nearest));
    plan.require_space(&tree, &nearest, clones, dest)?;

    let mut summary = Summary { set: set.number, dry_run: request.dry_run, ..Summary::default() };
    if !request.dry_run {
        let root = existing.map_or_else(|| make_dest(dest), Ok)?;
        let _claim = claim.take().unwrap_or_else(|| Claim::take(&root)).share();
        let mut target = Target::new(&root, &tree, plan, clones, monitor);
        target.make_names()?;
        summary.lost = target.write_contents(archive)?;
        target.make_hard_links()?;
        monitor.phase("finishing", None);
        // Opened while it is still sure to be readable.
        let top = root.read(Path::new(""));
        target.finish_directories()?;
        (plan, summary.cloned_bytes) = target.close();
        match top {
            Ok(top) => rustix::fs::syncfs(top).context("write to", dest)?,
            Err(_) => rustix::fs::sync(),
        }
    }
    for id in tree.ids().filter(|&id| id != EntryId::ROOT) {
        let (entry, action) = (&tree[id], plan.action(id));
        summary.unchanged += u64::from(action == Action::Keep && !entry.is_directory());
        summary.replaced += u64::from(action == Action::Replace);
        if action.makes() {
            summary.directories += u64::from(entry.is_directory());
            summary.files += u64::from(entry.file().is_some());
            summary.others += u64::from(!entry.is_directory() && entry.file().is_none());
            summary.bytes = summary.bytes.saturating_add(entry.size());
        }
    }
    summary.damaged = is_cut || summary.lost > 0;
    Ok(summary)
}

fn make_dest(dest: &Path) -> Result<Root> {
    // Without its trailing `.` and `/`, which `mkdir` would take for a name inside it.
    let dest = dest.components().as_path();
    let parents = dest.parent().map_or(Ok(()), |parent| DirBuilder::new().recursive(true).create(parent));
    parents.and_then(|()| DirBuilder::new().mode(UNFINISHED).create(dest)).context("create the directory", dest)?;
    Root::open(dest)
}

/// A lock on DEST that all restores into it share. Only one that is alone there may take temporary files for leftovers.
struct Claim {
    directory: Option<File>,
    is_alone: bool,
}

impl Claim {
    fn take(root: &Root) -> Self {
        let directory = root.read(Path::new("")).ok();
        let is_alone =
            !directory.as_ref().is_some_and(|it| matches!(it.try_lock(), Err(std::fs::TryLockError::WouldBlock)));
        Self { directory, is_alone }
    }

    fn clear(&self, root: &Root, leftovers: &[(PathBuf, std::ffi::OsString)]) {
        for (directory, name) in leftovers.iter().filter(|_| self.is_alone) {
            let _ = root.directory(directory).map(|it| rustix::fs::unlinkat(it, name, rustix::fs::AtFlags::empty()));
        }
    }

    fn share(self) -> Option<File> {
        self.directory.inspect(|directory| drop(directory.try_lock_shared()))
    }
}
