//! `--snapshot`: the sources as btrfs snapshots show them, under their own paths.
//!
//! A snapshot ends at each *boundary*, which is a mount point or a nested subvolume, and has an empty directory there.
//! So each boundary gets a graft: a snapshot of its own if its files are wanted and it can have one, and else the live
//! directory. A walk then meets all that it would meet without snapshots.

mod file_systems;
mod holder;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use file_systems::FileSystems;
pub use holder::watch;

use super::frozen::Frozen;
use super::rules::Rules;
use super::tree::SourceTree;
use crate::archive::cache_directory;
use crate::error::{Context, Result, SnapshotError};
use crate::monitor::Monitor;
use crate::tree::identity::Landmark;
use crate::tree::{Admit, Graft, Grafts, Root, subvolume};

/// The snapshots are removed when this is dropped.
pub struct Snapshots<'a> {
    _file_systems: FileSystems<'a>,
}

/// How much of a path a walk will take.
#[derive(PartialEq, Eq)]
enum Reach {
    Nothing,
    /// Its own entry, and perhaps the way through it to a source.
    Entry,
    Contents,
}

impl<'a> Snapshots<'a> {
    /// Takes the snapshots, and makes `tree` read from them. Fails unless each source can have one. A dry run finds out
    /// only that.
    pub fn take(
        tree: &mut SourceTree,
        archive: Option<Landmark>,
        dry_run: bool,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        if tree.root.has_detour_at(Path::new("")) {
            return Err(SnapshotError::StubVolume.at(&tree.path));
        }
        let mut file_systems = FileSystems::new(monitor)?;
        let mut required = BTreeMap::new();
        for (boundary, source) in boundaries_above_sources(tree)? {
            let position = file_systems.locate(&tree.root, &boundary).map_err(|why| why.at(&tree.display(source)))?;
            required.insert(boundary, position);
        }
        if dry_run {
            monitor.note("a dry run takes no snapshot, and reads the live files");
            return Ok(Self { _file_systems: file_systems });
        }

        monitor.phase("taking snapshots", None);
        let rules = Rules::new(tree, archive, cache_directory(), monitor);
        let reopen = || tree.root.as_fd().try_clone_to_owned().context("open the directory", &tree.path);
        let (live, mut frozen) = (Arc::new(reopen()?), Frozen::new(Root::new(reopen()?, &tree.path)));
        let mut grafts = Grafts::default();
        let mounts = file_systems.mounts.iter().filter_map(|mount| mount.target.strip_prefix(&tree.path).ok());
        let mut boundaries = BTreeSet::from_iter(mounts.map(Path::to_owned).chain(required.keys().cloned()));
        while let Some(path) = boundaries.pop_first() {
            monitor.proceed()?;
            let reach = reach(&rules, &path);
            let taken = match required.remove(&path) {
                Some(position) => Some(file_systems.take(position, &tree.display(&path))?),
                None if reach == Reach::Contents => file_systems.take_if_possible(&tree.root, &path)?,
                None => None,
            };
            if let Some(taken) = taken {
                let nested = taken.nested.iter().filter(|below| !below.as_os_str().is_empty());
                boundaries.extend(nested.map(|below| path.join(below)));
                frozen.devices.extend([taken.devices]);
                grafts.insert(path, taken.graft);
            } else {
                // What seems excluded now may not be so in the snapshot, if a marker file has come since.
                if reach != Reach::Entry {
                    frozen.unfrozen.insert(path.clone());
                }
                grafts.insert(path.clone(), Graft { directory: live.clone(), inside: path, is_mount_point: false });
            }
        }
        tree.root.set_grafts(grafts);
        tree.frozen = Some(frozen);
        Ok(Self { _file_systems: file_systems })
    }
}

/// The nearest boundary at or above each source, or else the root; each with one of its sources.
fn boundaries_above_sources(tree: &SourceTree) -> Result<Vec<(PathBuf, &Path)>> {
    let (mut seen, mut found) = (HashSet::new(), Vec::new());
    for source in tree.parts() {
        for path in source.ancestors().take_while(|&path| seen.insert(path)) {
            let status = tree.root.status(path).context("take a snapshot of", tree.display(source))?;
            if status.is_mount_point || subvolume::is_top(&status) || path.as_os_str().is_empty() {
                found.push((path.to_owned(), source.as_path()));
                break;
            }
        }
    }
    Ok(found)
}

/// Goes down to `path` in the live tree, and asks the rules at each step as a walk would.
fn reach(rules: &Rules, path: &Path) -> Reach {
    let sources = rules.tree.parts();
    let mut directory = PathBuf::new();
    let mut is_whole = sources.contains(&directory);
    for name in path {
        let next = directory.join(name);
        if !is_whole && !rules.tree.leads_to_source(&next) || rules.is_dropped_by_marker(&directory, name) {
            return Reach::Nothing;
        }
        match rules.tree.root.status(&next).map(|status| rules.judge(&directory, name, &status).0) {
            Ok(Admit::Skip) | Err(_) => return Reach::Nothing,
            Ok(admit) => is_whole = is_whole && admit == Admit::Whole || sources.contains(&next),
        }
        directory = next;
    }
    if is_whole { Reach::Contents } else { Reach::Entry }
}
