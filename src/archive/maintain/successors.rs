//! Rules drop a set because later ones take its place. Here it is made sure that they do, from their file lists.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Bound;
use std::path::{Path, PathBuf};

use crate::archive::blobs::Blobs;
use crate::archive::sets::Set;
use crate::archive::sets::attachments::all_sources;
use crate::archive::sets::list::{Entries, Listed, Sight, Survey};
use crate::error::{Result, unless_damaged};

/// In the successions that lose sets, those that are the last to have data in one of several sources, each with that
/// source. Unless it is the latest set, the source has gone empty since, as it does when its disk is not mounted.
pub fn last_with_sources(
    blobs: &Blobs,
    successions: &[Vec<&Set>],
    expired: &BTreeSet<u64>,
) -> Result<BTreeMap<u64, PathBuf>> {
    let mut holders = BTreeMap::new();
    for sets in those_that_lose(successions, expired) {
        let Some(newest) = sets.last().filter(|set| set.origin.sources.len() > 1) else { continue };
        let mut sources = BTreeSet::from_iter(all_sources(blobs, newest)?);
        // A source is a path from the root. It means the same under the same root, and where only the root has moved.
        let is_comparable =
            |set: &&&Set| set.origin.root == newest.origin.root || set.origin.selection == newest.origin.selection;
        for set in sets.iter().rev().filter(is_comparable) {
            if let Some(source) = unless_damaged(take_one_with_data(blobs, set, &mut sources))?.flatten() {
                holders.insert(set.number, set.origin.root.join(source));
            }
        }
    }
    Ok(holders)
}

/// Removes the sources that have a file with bytes in this set from `sources`, and returns one of them.
fn take_one_with_data(blobs: &Blobs, set: &Set, sources: &mut BTreeSet<PathBuf>) -> Result<Option<PathBuf>> {
    if sources.is_empty() {
        return Ok(None);
    }
    let (mut entries, mut path, mut taken) = (Entries::new(blobs, set)?, PathBuf::new(), None);
    let mut path_depth = 0;
    // The subtrees within sources that have been entered since data was last found. They have none, wherever they repeat.
    let mut without_data = HashSet::new();
    while let Some(Listed { depth, entry, subtree }) = entries.next()? {
        blobs.objects.monitor.proceed()?;
        for _ in depth..=path_depth {
            path.pop();
        }
        if depth > 0 && !matters(sources, &path) {
            entries.leave(depth - 1);
        }
        path.push(&*entry.name);
        path_depth = depth;
        if entry.size() > 0 {
            if let Some(source) = path.ancestors().filter_map(|above| sources.take(above)).last() {
                taken = Some(source);
                without_data.clear();
            }
        } else if entry.is_directory() {
            let is_repeat = subtree.is_some_and(|it| lies_in(sources, &path) && !without_data.insert(it.id));
            if is_repeat || !matters(sources, &path) {
                entries.leave(depth);
            }
        }
    }
    Ok(taken)
}

/// Whether a directory lies in one of the sources, or leads to one.
fn matters(sources: &BTreeSet<PathBuf>, directory: &Path) -> bool {
    let next = sources.range::<Path, _>((Bound::Included(directory), Bound::Unbounded)).next();
    next.is_some_and(|next| next.starts_with(directory)) || lies_in(sources, directory)
}

fn lies_in(sources: &BTreeSet<PathBuf>, directory: &Path) -> bool {
    directory.ancestors().any(|above| sources.contains(above))
}

/// A rule must not drop a set for a newer one that cannot be restored. `holders` come from [`last_with_sources`].
pub fn require_whole(
    blobs: &Blobs,
    successions: &[Vec<&Set>],
    expired: &BTreeSet<u64>,
    holders: &BTreeMap<u64, PathBuf>,
) -> Result<()> {
    let mut successors = BTreeMap::new();
    for sets in those_that_lose(successions, expired) {
        let staying = sets.iter().filter(|set| !expired.contains(&set.number));
        // A set without data stands in for nothing. One that was transferred may be the last, and not the newest.
        let last = staying.clone().max_by_key(|set| (set.files > 0, set.bytes > 0, set.number));
        let newest = staying.clone().max_by_key(|set| (set.files > 0, set.bytes > 0, set.origin.time, set.number));
        let holding = staying.filter(|set| holders.contains_key(&set.number));
        successors.extend(holding.chain(last).chain(newest).map(|&set| (set.number, set)));
    }
    let mut survey = Survey::new(blobs);
    for set in successors.into_values().rev() {
        let index = blobs.index()?;
        survey.add_whole(set, |sight| {
            let Sight::File(file, _) = sight else { return Ok(()) };
            for piece in file.pieces() {
                if index.route_through(piece.id, &|place| !index.inventory().pack_of(place).is_resized())?.is_none() {
                    let what = format!("set {} has lost files, so no older set is forgotten for it", set.number);
                    return Err(blobs.objects.damaged(what));
                }
            }
            Ok(())
        })?;
    }
    Ok(())
}

fn those_that_lose<'a>(
    successions: &'a [Vec<&'a Set>],
    expired: &'a BTreeSet<u64>,
) -> impl Iterator<Item = &'a Vec<&'a Set>> {
    successions.iter().filter(|sets| sets.iter().any(|set| expired.contains(&set.number)))
}
