//! The last part of a survey: backpointers that no link confirmed, and files of zeros that may once have been stubs.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::classify::could_be_stub_of;
use super::depth::Depth;
use super::store::StoreFile;
use super::survey::{Condition, FoundLink, StaleBackpointer, Survey};
use crate::error::Result;
use crate::tree::{EntryId, Status};
use crate::volume::bytes::{all_windows, data_in_any};
use crate::volume::catalog::{Backpointer, Stored, Trust};
use crate::volume::fill::NotArrived;
use crate::volume::scan::inodes;
use crate::volume::{Content, FileKey, LinkId, Method};

/// Leaves files of zeros that changed just now to the next check, and keeps their store files. The owner may have
/// written the zeros through the mount, since the filter's backpointers lag a little.
pub(super) fn defer_recent_zeros(survey: &mut Survey<'_>) {
    let Survey { volume, tree, links, pinned, stale, .. } = survey;
    let is_recent = |found: &mut FoundLink| {
        matches!(found.condition, Condition::Lost | Condition::Suspect)
            && volume.mounted.is_some()
            && !tree[found.id].stamp.ctime.is_clearly_before(volume.opened)
    };
    let deferred: HashSet<_> = links.extract_if(.., is_recent).map(|found| found.stored.digest.id).collect();
    stale.retain(|stale| !deferred.contains(&stale.backpointer.stored.digest.id));
    pinned.extend(deferred);
}

/// Goes through the backpointers that no link confirmed. Where a file of zeros has taken the place of a stub, the stub
/// was copied without its xattr. In a copied volume, returns the contents that have a link which was not found.
pub(super) fn match_backpointers(survey: &mut Survey<'_>, undecided: &HashSet<FileKey>) -> Result<Vec<Stored>> {
    let foreign = survey.trust == Trust::Foreign;
    let rows = unconfirmed(survey, undecided)?;
    if rows.is_empty() {
        return Ok(Vec::new());
    }
    let present: HashSet<FileKey> = survey.files().map(|id| survey.volume.key_of(&survey.tree, id)).collect();
    // A path is only a hint, and proves nothing if links to two contents were last seen there.
    let mut claims = HashMap::<&Path, HashSet<Stored>>::new();
    for (row, path) in &rows {
        claims.entry(path).or_default().insert(row.stored);
    }
    let mut lost = HashMap::new();
    let mut unmatched = Vec::new();
    for (row, path) in &rows {
        let exists = !foreign && present.contains(&row.link.file);
        // In a volume that is not a copy, a new inode under the old name may just as well be a new file of the owner's.
        let is_sure = foreign && claims[path.as_path()].len() == 1 && row.link != LinkId::of_suspect(row.link.file);
        let condition = if is_sure { Condition::Lost } else { Condition::Suspect };
        let id = survey.tree.find(path).filter(|_| !exists);
        let found = id.and_then(|id| {
            as_blank_stub(survey, id, row.stored, condition).or_else(|| as_torn_link(survey, id, row.stored))
        });
        if foreign && !(is_sure && found.is_some()) {
            unmatched.push(row.stored);
        }
        if !foreign && (found.is_some() || !survey.moves.contents.contains(&row.stored.digest.id)) {
            survey.stale.push(StaleBackpointer { backpointer: row.clone(), path: path.clone(), inode_exists: exists });
        }
        if let Some(found) = found {
            lost.insert(found.link.file, found);
        }
    }
    add_links(survey, lost.into_values());
    Ok(unmatched)
}

/// Returns the backpointers that no link confirmed, with their last known paths. In a copied volume, a stub confirms
/// the backpointer whose serial it has.
fn unconfirmed(survey: &Survey<'_>, undecided: &HashSet<FileKey>) -> Result<Vec<(Backpointer, PathBuf)>> {
    let foreign = survey.trust == Trust::Foreign;
    let mut files = survey.query(|catalog| catalog.linked_files())?;
    files.retain(|file| foreign || survey.link(*file).is_none() && !undecided.contains(file));
    if files.is_empty() || foreign && survey.volume.method != Method::Stub {
        return Ok(Vec::new());
    }
    let serial =
        |found: &FoundLink| if let Condition::Copied { serial } = found.condition { serial } else { found.link.serial };
    let met: HashSet<_> = survey.links.iter().filter(|_| foreign).map(|found| (found.stored, serial(found))).collect();
    survey.query(|catalog| {
        let paths = catalog.paths()?;
        let mut rows = Vec::new();
        for &file in &files {
            if let Some(row) = catalog.backpointer(file)?
                && !met.contains(&(row.stored, row.link.serial))
            {
                let path = paths.path(&row.entry);
                rows.push((row, path));
            }
        }
        Ok(rows)
    })
}

/// Recognises what is left of a partial link in a volume that was copied without xattrs. Such a file has a zero byte
/// where `stored` has none.
fn as_torn_link(survey: &Survey<'_>, id: EntryId, stored: Stored) -> Option<FoundLink> {
    let volume = survey.volume;
    let key = survey.volume.key_of(&survey.tree, id);
    let lost_xattrs = survey.trust == Trust::Foreign && !survey.store.get(stored.digest.id)?.signed;
    if !lost_xattrs || survey.tree[id].is_directory() || survey.link(key).is_some() {
        return None;
    }
    let file = volume.tree.read(&survey.tree.path(id)).ok()?;
    let store = volume.store.open_unchecked(stored.digest.id).ok()?;
    let ranges = data_in_any(&[&store], stored.size.min(survey.tree[id].size())).ok()?;
    let lacks_nothing =
        |own: &[u8], theirs: &[u8]| Ok(own.iter().zip(theirs).all(|(&own, &theirs)| own != 0 || theirs == 0));
    let found = FoundLink { id, link: LinkId::of_suspect(key), stored, mark: None, condition: Condition::Torn };
    (!all_windows([&file, &store], ranges, lacks_nothing).ok()?).then_some(found)
}

/// Finds files of zeros that have the size of an unused or an `unmatched` store file. Each may be all that is left of a
/// stub. A store file that a trusted catalog does not list is ignored, because a killed command left it and it never
/// had a link.
pub(super) fn find_suspects(survey: &mut Survey<'_>, unmatched: Vec<Stored>) {
    if survey.depth == Depth::KnownLinks {
        return;
    }
    let unused = survey.unreferenced().into_iter().filter(|file| file.catalogued || survey.trust == Trust::Foreign);
    let wanting = unused.map(|file| file.stored).chain(unmatched);
    let by_size: HashMap<u64, Stored> = wanting.map(|stored| (stored.size, stored)).collect();
    let (files, _) = inodes(&survey.tree, survey.files());
    let suspect = |id: EntryId| as_blank_stub(survey, id, *by_size.get(&survey.tree[id].size())?, Condition::Suspect);
    let suspects: Vec<FoundLink> = files.into_iter().filter_map(suspect).collect();
    add_links(survey, suspects);
    let suspects = survey.links.iter().filter(|found| found.condition == Condition::Suspect);
    let sizes: HashSet<u64> = suspects.map(|found| found.stored.size).collect();
    survey.pinned.extend(survey.store.iter().filter(|file| sizes.contains(&file.stored.size)).map(StoreFile::id));
}

fn add_links(survey: &mut Survey<'_>, more: impl IntoIterator<Item = FoundLink>) {
    survey.links.extend(more);
    survey.links.sort_unstable_by_key(|found| found.link.file);
    let mut broken = std::mem::take(&mut survey.broken);
    broken.retain(|&(id, _)| survey.link(survey.volume.key_of(&survey.tree, id)).is_none());
    survey.broken = broken;
}

/// Recognises a stub of `stored` that lost its xattr: a file that is not known as a link, and is all zeros of the right
/// size.
fn as_blank_stub(survey: &Survey<'_>, id: EntryId, stored: Stored, condition: Condition) -> Option<FoundLink> {
    let volume = survey.volume;
    let key = survey.volume.key_of(&survey.tree, id);
    if volume.method != Method::Stub || survey.tree[id].size() != stored.size || survey.link(key).is_some() {
        return None;
    }
    let file = volume.tree.read(&survey.tree.path(id)).ok()?;
    // On a mounted volume this may be a sound link that moved out of the walk's way and back, or another file.
    let status = Status::of(&file).ok()?;
    let is_same = status.stamp.identity() == survey.tree[id].stamp.identity();
    let is_link = |content| match content {
        Ok(content) => matches!(content, Content::Link(_)),
        Err(error) => NotArrived::of(&error).is_some(),
    };
    if !is_same || is_link(volume.content(&file, &status)) {
        return None;
    }
    let link = if condition == Condition::Suspect { LinkId::of_suspect(key) } else { LinkId::new(key) };
    could_be_stub_of(volume, &file, stored).then_some(FoundLink { id, link, stored, mark: None, condition })
}
