//! Find: the versions that paths have had over many sets, and when each vanished.

mod query;
mod timeline;

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

pub use query::Query;

use crate::archive::sets::list::{Lockstep, Members, Unread, Variant};
use crate::archive::{Archive, Set};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::tree::Entry;
use timeline::Timeline;

/// A content that a path has had. A change of metadata alone makes no new one.
pub struct Version<'s> {
    /// As the last of the sets has it.
    pub entry: Entry,
    /// The oldest first, and at least one.
    pub sets: Vec<&'s Set>,
    /// The set that came next after one of these and lacks the path, though it would have had it.
    pub vanished: Option<&'s Set>,
}

impl<'s> Version<'s> {
    pub fn last_set(&self) -> &'s Set {
        self.sets[self.sets.len() - 1]
    }
}

/// Takes each path that matches, in tree order, with its versions in the order in which they were last seen.
pub type Report<'a, 's> = &'a mut dyn FnMut(PathBuf, Vec<Version<'s>>) -> ControlFlow<()>;

/// Puts sets in the order that a search wants. Numbers would not do: a transfer can bring an old set late.
pub fn sort_by_time(sets: &mut [Set]) {
    sets.sort_by_key(|set| (set.origin.time, set.number));
}

/// The query must have been made for these sets. Returns the numbers of those that could be read only in part, of
/// which the monitor is warned.
pub fn find<'s>(
    archive: &Archive,
    sets: &'s [Set],
    query: &Query,
    monitor: &dyn Monitor,
    report: Report<'_, 's>,
) -> Result<Vec<u64>> {
    monitor.phase("searching", None);
    if query.is_everywhere() {
        archive.blobs.fetch_lists_ahead()?;
    }
    let mut timeline = Timeline::new(archive, sets);
    let mut search = Lockstep::new(&archive.blobs, sets, query, monitor)?;
    while let Some((path, mut variants)) = search.next()? {
        variants.sort_by_key(|variant| variant.sets.last());
        let (mut present, mut unknown) = (Members::default(), Members::default());
        variants.iter().for_each(|variant| present.add(&variant.sets));
        search.unread.iter().filter(|it| path.starts_with(&it.directory)).for_each(|it| unknown.add(&it.sets));
        let mut versions = Vec::new();
        for Variant { entry, sets: members } in variants {
            let vanished = timeline.vanishing(&path, &members, &present, &unknown)?;
            versions.push(Version { entry, sets: members.iter().map(|at| &sets[at]).collect(), vanished });
        }
        if report(path, versions).is_break() {
            break;
        }
    }
    let mut damaged = Members::default();
    for Unread { sets: members, damage, .. } in search.unread {
        if members.last().is_some_and(|last| !damaged.contains(last)) {
            monitor.warn(&damage.to_string());
        }
        damaged.add(&members);
    }
    Ok(damaged.iter().map(|at| sets[at].number).collect())
}

/// All versions of one path, which is from the root or is where the entry was when it was backed up.
pub fn versions_of<'s>(
    archive: &Archive,
    sets: &'s [Set],
    path: &Path,
    monitor: &dyn Monitor,
) -> Result<Vec<Version<'s>>> {
    let mut all = Vec::new();
    find(archive, sets, &Query::of_path(sets, path), monitor, &mut |_, versions| {
        all.extend(versions);
        ControlFlow::Continue(())
    })?;
    Ok(all)
}
