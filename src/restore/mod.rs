//! Restore: compare the set with DEST to get a plan, then make directories, files, hard links, and last of all the
//! directories' metadata. Everything is reached from DEST through no symlink, and gets its name only when it is whole.

mod compare;
mod contents;
mod handles;
mod links;
mod names;
mod place;
mod plan;
mod target;

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::archive::{Access, Archive, Set};
use crate::error::{Context, Error, Result};
use crate::text::shown;
use crate::tree::{EntryId, PRIVATE, Root, Status};
use crate::volume::{Linking, Method};
use links::Needs;
use place::Place;
use plan::{Action, Plan};
use target::Target;

/// The mode of a directory that a restore has made and not finished. A later run knows it by that, and finishes it.
const UNFINISHED: u32 = 0o1700;

/// What restored files become.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    /// Links in a volume that DEST lies in, or in a new one if the set was made from one; else plain files or clones.
    Auto {
        /// Whether a new volume may have stubs.
        stubs: bool,
    },
    /// Links in a volume of this method, which is made if need be.
    Make(Method),
    /// Plain copies.
    None,
}

impl Default for Link {
    fn default() -> Self {
        Self::Auto { stubs: false }
    }
}

#[derive(Debug, Default)]
pub struct Request {
    pub link: Link,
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
    /// The link method of the volume that the files went into.
    pub method: Option<Method>,
    /// The files that became links in it.
    pub links: u64,
    /// Files whose content its store had already, and their sizes together.
    pub relinked_files: u64,
    pub relinked_bytes: u64,
    /// What `--link stub` would have saved, where equal files became plain copies.
    pub stub_would_save: u64,
    /// The stub volume that the files went into, and whether it is new.
    #[serde(skip)]
    pub stub_volume: Option<(PathBuf, bool)>,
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
    let identity = |path: &Path| std::fs::metadata(path).ok().filter(|it| it.is_dir()).map(|it| (it.dev(), it.ino()));
    let real = dest.ancestors().find_map(|it| Path::new(".").join(it).canonicalize().ok()).unwrap_or_default();
    let own = archive.location().identity(Access::Read);
    if real.ancestors().filter_map(identity).any(|directory| Some(directory) == own) {
        return Err(Error::Usage(format!("{} lies in the archive itself; restore to another place", shown(dest))));
    }
    let mut place = Place::find(request, &tree, set.origin.volume.filter(|_| request.paths.is_empty()), monitor)?;
    let at_top = place.joined.as_ref().is_some_and(|joined| joined.inside.as_os_str().is_empty());
    if let Some(private) = tree.child(EntryId::ROOT, PRIVATE.as_ref()).filter(|_| at_top) {
        monitor.left_out(&dest.join(PRIVATE), plan::NOT_INTO_PRIVATE);
        tree.remove(private);
    }
    let (existing, volume) = (place.existing.as_ref(), place.joined.as_ref().map(|joined| &joined.volume));
    let own_inode = own.map(|inode| volume.map_or(inode, |volume| volume.beneath(inode)));
    let mut claim = existing.map(Claim::take);
    let mut plan = Plan::new(&tree, existing, volume, request.overwrite, own_inode, monitor)?;
    if let Some((root, claim)) = existing.zip(claim.as_ref()).filter(|_| !request.dry_run) {
        claim.clear(root, &plan.leftovers);
    }
    let needs = place.method.map(|_| Needs::survey(&tree, &plan, volume, monitor)).transpose()?;
    plan.require_space(&tree, &place.nearest, place.clones || needs.is_some(), needs.as_ref(), dest)?;

    let mut summary = Summary { set: set.number, dry_run: request.dry_run, ..Summary::default() };
    if !request.dry_run {
        let root = place.make(monitor)?;
        let _claim = claim.take().unwrap_or_else(|| Claim::take(&root)).share();
        let joined = place.joined.as_ref();
        let linking = joined.and_then(|it| Some(Linking::begin(&it.volume, it.lock.as_ref()?))).transpose()?;
        let mut target = Target::new(&root, &tree, plan, place.clones, monitor);
        target.linking = linking.as_ref();
        // Below a new DEST of the caller's user and group, there is no other for a new inode to inherit.
        let caller = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let is_callers = Status::of(&root).is_ok_and(|it| (it.meta.uid, it.meta.gid) == caller);
        target.born_as = (is_callers && target.plan.found.is_empty() && joined.is_none()).then_some(caller);
        target.own_blocks = request.link == Link::None;
        let writable = Writable::make(&root, target.plan.makes_in_read_only_root(&tree));
        target.make_names()?;
        (summary.lost, summary.links) = match (&needs, &linking, joined) {
            (Some(needs), Some(linking), Some(joined)) => {
                target.write_links(needs, linking, &joined.inside, archive)?
            }
            _ => (target.write_contents(archive)?, 0),
        };
        if !place.clones && joined.is_none() && request.link != Link::None {
            summary.stub_would_save = *target.repeated_bytes.get_mut();
        }
        target.make_hard_links()?;
        monitor.phase("finishing", None);
        // Opened while it is still sure to be readable.
        let top = root.read(Path::new(""));
        drop(writable);
        target.finish_directories()?;
        (plan, summary.cloned_bytes) = target.close();
        linking.map(Linking::finish).transpose()?;
        place.finish();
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
            if entry.file().zip(needs.as_ref()).is_some_and(|(file, needs)| needs.is_stocked(file.digest, file.size)) {
                summary.relinked_files += 1;
                summary.relinked_bytes = summary.relinked_bytes.saturating_add(entry.size());
            }
        }
    }
    summary.method = place.method;
    let stubs = place.joined.filter(|joined| joined.volume.method == Method::Stub && !request.dry_run);
    summary.stub_volume = stubs.map(|joined| (joined.volume.path(), place.is_new));
    summary.damaged = is_cut || summary.lost > 0;
    Ok(summary)
}

/// A read-only DEST of the caller's own, which is writable until this goes.
struct Writable(File, u32);

impl Writable {
    fn make(root: &Root, is_needed: bool) -> Option<Self> {
        let directory = root.read(Path::new("")).ok().filter(|_| is_needed && !rustix::process::geteuid().is_root())?;
        let mode = directory.metadata().ok().map(|it| it.mode()).filter(|mode| mode & 0o200 == 0)?;
        rustix::fs::fchmod(&directory, (mode | 0o200).into()).ok().map(|()| Self(directory, mode))
    }
}

impl Drop for Writable {
    fn drop(&mut self) {
        let _ = rustix::fs::fchmod(&self.0, self.1.into());
    }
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
