//! Restore: compare the set with DEST to get a plan, then write the large files, sweep the tree for all else, and make
//! the hard links. Everything is reached from DEST through no symlink, and gets its name only when it is whole.

mod assembly;
mod claim;
mod compare;
mod contents;
mod directories;
mod files;
mod held;
mod links;
mod names;
mod place;
mod plan;
mod space;
mod survey;
mod sweep;
mod target;
mod trials;
mod why;

use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::archive::{Access, Archive, Location, Set};
use crate::error::{Context, Error, Result};
use crate::text::shown;
use crate::tree::disk::SpaceCheck;
use crate::tree::{EntryId, PRIVATE, Status, Tree};
use crate::volume::{Linking, Method};
use claim::{Claim, Writable};
use links::Needs;
use place::Place;
use plan::{Action, Plan};
use survey::Survey;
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
    pub space: SpaceCheck,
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
    require_outside_archives(archive, &tree, dest)?;
    let mut place = Place::find(request, &tree, set.origin.volume.filter(|_| request.paths.is_empty()), monitor)?;
    let at_top = place.joined.as_ref().is_some_and(|joined| joined.inside.as_os_str().is_empty());
    if let Some(private) = tree.child(EntryId::ROOT, PRIVATE.as_ref()).filter(|_| at_top) {
        monitor.left_out(&dest.join(PRIVATE), survey::NOT_INTO_PRIVATE);
        tree.remove(private);
    }
    let (existing, volume) = (place.existing.as_ref(), place.joined.as_ref().map(|joined| &joined.volume));
    let mut own = archive.location().landmark(Access::Read);
    if let Some((own, volume)) = own.as_mut().zip(volume) {
        own.status.stamp.device = volume.beneath(own.status.stamp.identity()).0;
    }
    let mut claim = existing.map(Claim::take);
    let mut plan =
        Plan::new(&tree, existing.map(|root| Survey::new(&tree, root, volume, request.overwrite, own, monitor)))?;
    if let Some((root, claim)) = existing.zip(claim.as_ref()).filter(|_| !request.dry_run) {
        claim.clear(root, &plan.leftovers);
    }
    let needs = place.method.map(|_| Needs::survey(&tree, &plan, volume, monitor)).transpose()?;
    plan.room = space::require(&tree, &plan, &place, needs.as_ref(), request, monitor)?;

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
        let writable = target.plan.makes_in_root(&tree).then(|| Writable::make(&root, tree[EntryId::ROOT].meta.mode));
        let route = target.route();
        if let (Some(needs), Some(linking), Some(joined)) = (&needs, &linking, joined) {
            summary.links = target.write_links(&route, needs, linking, &joined.inside, archive)?;
        } else {
            let written = target.write_contents(archive)?;
            target.sweep(&route, &|id, parent, _| written.held.write(&target, id, parent))?;
            if !place.clones && joined.is_none() && request.link != Link::None {
                summary.stub_would_save = written.repeated_bytes;
            }
        }
        summary.lost = target.lost();
        target.make_hard_links()?;
        monitor.phase("finishing", None);
        // Opened while they are still sure to be readable.
        let tops = target.plan.mount_points.iter().chain([&EntryId::ROOT]).map(|&id| tree.path(id));
        let tops: Vec<_> = tops.map(|path| (root.read(&path), path)).collect();
        drop(writable);
        target.finish_directories(route.levels)?;
        (plan, summary.cloned_bytes) = target.close();
        linking.map(Linking::finish).transpose()?;
        place.finish();
        for (top, path) in tops {
            match top {
                Ok(top) => rustix::fs::syncfs(top).context("write to", root.display(&path))?,
                Err(_) => rustix::fs::sync(),
            }
        }
    }
    summary.count(&tree, &plan, needs.as_ref());
    summary.method = place.method;
    let stubs = place.joined.filter(|joined| joined.volume.method == Method::Stub && !request.dry_run);
    summary.stub_volume = stubs.map(|joined| (joined.volume.path(), place.is_new));
    summary.damaged = is_cut || summary.lost > 0;
    Ok(summary)
}

/// Files do not go into a directory archive, unless the set is a backup of one and is restored once more.
fn require_outside_archives(archive: &Archive, tree: &Tree, dest: &Path) -> Result<()> {
    let real = dest.ancestors().find_map(|it| Path::new(".").join(it).canonicalize().ok()).unwrap_or_default();
    let own = archive.location().landmark(Access::Read);
    let is_of_an_archive = survey::is_archive_copy(tree, EntryId::ROOT);
    for directory in real.ancestors().filter(|it| it.is_dir()) {
        let which = if own.as_ref().is_some_and(|own| own.is_at(directory)) {
            "the archive itself".to_owned()
        } else if Location::new(directory).is_directory_archive()
            && !(is_of_an_archive && directory == real && dest.exists())
        {
            format!("the archive {}", shown(directory))
        } else {
            continue;
        };
        return Err(Error::Usage(format!("{} lies in {which}; restore to another place", shown(dest))));
    }
    Ok(())
}

impl Summary {
    fn count(&mut self, tree: &Tree, plan: &Plan, needs: Option<&Needs>) {
        for id in tree.unordered().filter(|&id| id != EntryId::ROOT) {
            let (entry, action) = (&tree[id], plan.action(id));
            self.unchanged += u64::from(action == Action::Keep && !entry.is_directory());
            self.replaced += u64::from(action == Action::Replace);
            if action.makes() {
                self.directories += u64::from(entry.is_directory());
                self.files += u64::from(entry.file().is_some());
                self.others += u64::from(!entry.is_directory() && entry.file().is_none());
                self.bytes = self.bytes.saturating_add(entry.size());
                if entry.file().zip(needs).is_some_and(|(file, needs)| needs.is_stocked(file.digest, file.size)) {
                    self.relinked_files += 1;
                    self.relinked_bytes = self.relinked_bytes.saturating_add(entry.size());
                }
            }
        }
    }
}
