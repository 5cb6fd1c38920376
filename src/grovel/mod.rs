//! The groveler: finds files with equal content and has them merged. It groups by size, then by a sample, and only
//! then compares bytes. The catalog remembers, so a file that has not changed is not opened again.

mod groups;
mod history;
mod sample;
mod throttle;
mod watch;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde::Serialize;

pub use watch::watch;

use crate::error::Result;
use crate::monitor::Monitor;
use crate::text::{JsonPath, shown};
use crate::tree::{EntryId, Patterns, Selection, Status, Tree};
use crate::volume::merge::{EqualFiles, Merger, Tally, Target};
use crate::volume::scan::{Scan, inodes, wait_for_the_clock};
use crate::volume::{Lock, Method, garbage};

pub struct Options {
    /// The part of the tree to work on. The excludes are relative to it.
    pub top: PathBuf,
    pub excludes: Patterns,
    pub min_size: u64,
    /// Whether files with different mtimes may become hard links to one inode.
    pub ignore_mtime: bool,
}

/// Equal files that a real run would merge.
#[derive(Serialize)]
pub struct Group {
    pub size: u64,
    pub freed_bytes: u64,
    pub files: Vec<JsonPath>,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub files: u64,
    pub bytes: u64,
    /// Files that came to share their content with another.
    pub merged: u64,
    pub freed_bytes: u64,
    pub store_files_removed: u64,
    /// What `--ignore-mtime` would add to `freed_bytes`.
    pub freed_ignoring_mtime: u64,
    /// A dry run lists the groups of equal files here, with the largest saving first.
    pub groups: Vec<Group>,
}

/// A file that is not a link.
#[derive(Clone, Copy)]
struct Candidate {
    size: u64,
    sample: Option<u64>,
    id: EntryId,
    /// Whether an earlier run compared the file with all that it could equal then.
    settled: bool,
    /// This is lower for a sparser file, which makes a smaller store file.
    density: u8,
}

impl Options {
    fn admits(&self, directory: &Path, name: &OsStr, status: &Status) -> bool {
        let is_directory = status.file_type.is_dir();
        let excluded = directory.strip_prefix(&self.top).is_ok_and(|at| self.excludes.matches(at, name, is_directory));
        !excluded && (is_directory || status.size >= self.min_size.max(1))
    }

    fn scan(&self, target: Target<'_>, selection: &Selection, monitor: &dyn Monitor) -> Result<Scan> {
        let admits = |directory: &Path, name: &OsStr, status: &Status| self.admits(directory, name, status);
        let scan = Scan::of(target.root, selection, &admits, monitor)?;
        scan.require_distinct_inodes(target.root, target.method).map(|()| scan)
    }

    fn everything(&self) -> Selection {
        let mut selection = Selection::default();
        selection.add(&self.top);
        selection
    }
}

/// Makes one pass over a tree. The caller passes the volume's lock, unless this is a dry run.
pub fn grovel(target: Target<'_>, lock: Option<&Lock>, options: &Options, monitor: &dyn Monitor) -> Result<Report> {
    monitor.phase("scanning", None);
    let scan = options.scan(target, &options.everything(), monitor)?;
    report_skipped(target, &scan, monitor);
    if let Some(volume) = target.volume.filter(|_| lock.is_some()) {
        history::forget_absent_files(volume, &scan, monitor)?;
    }
    merge(target, lock, &scan, options, monitor)
}

/// Reports the directories that a scan did not enter.
fn report_skipped(target: Target<'_>, scan: &Scan, monitor: &dyn Monitor) {
    for (path, cause) in &scan.unreadable {
        monitor.left_out(&target.root.display(path), cause);
    }
    for (paths, what) in [(&scan.nested, "a volume of its own"), (&scan.covered, "a mount point")] {
        for path in paths {
            monitor.warn(&format!("skipped {}: it is {what}", shown(target.root.display(path))));
        }
    }
}

/// Merges the files of a scan. Every file that one of them could equal must be in it, or be a link.
/// Given the lock, it ends by deleting the store files that no link uses.
fn merge(
    target: Target<'_>,
    lock: Option<&Lock>,
    scan: &Scan,
    options: &Options,
    monitor: &dyn Monitor,
) -> Result<Report> {
    let tree = &scan.tree;
    let mut report = Report::default();
    for id in scan.files() {
        report.files += 1;
        report.bytes = report.bytes.saturating_add(tree[id].size());
    }
    let (files, names) = inodes(tree, scan.files());
    let mut candidates = history::recall(target, tree, files, options, monitor)?;
    let stored = groups::keep_possible_duplicates(target, &mut candidates)?;
    wait_for_the_clock(candidates.iter().map(|candidate| &tree[candidate.id]));

    if let Some(volume) =
        target.volume.filter(|_| target.method == Method::Hard && !target.dry_run && !candidates.is_empty())
    {
        // A file that is on disk must not be replaced by an equal one that is not on disk yet.
        volume.sync_all()?;
    }

    let merger = Merger::new(target, tree, &names, monitor);
    let work = groups::GroupMerger { target, tree, options, merger: &merger, monitor };
    let outcome = work.run(candidates, stored);
    // What was compared before an interruption or a failure is still worth recording.
    let Tally { merged, freed, groups } = merger.finish()?;
    report.freed_ignoring_mtime = outcome?;
    report.merged = merged;
    report.freed_bytes = freed.max(0) as u64;
    report.groups = listed(target, tree, groups);
    if let (Some(volume), Some(lock)) = (target.volume, lock) {
        report.store_files_removed = garbage::collect(volume, lock)?;
        volume.catalog.replenish_reserve();
    }
    Ok(report)
}

fn listed(target: Target<'_>, tree: &Tree, groups: Vec<EqualFiles>) -> Vec<Group> {
    let list = |group: EqualFiles| {
        let mut files: Vec<JsonPath> =
            group.files.iter().map(|&id| target.root.display(&tree.path(id)).into()).collect();
        files.sort();
        Group { size: group.files.first().map_or(0, |&id| tree[id].size()), freed_bytes: group.saving, files }
    };
    let mut groups: Vec<Group> = groups.into_iter().map(list).collect();
    groups.sort_by(|a, b| b.freed_bytes.cmp(&a.freed_bytes).then_with(|| a.files.cmp(&b.files)));
    groups
}
