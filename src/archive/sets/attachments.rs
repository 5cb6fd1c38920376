//! Data of any size that goes with a set of format 2, stored as its file list is.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::list::{Joined, Store, store_cut};
use super::set::{Origin, Set};
use crate::archive::blobs::Blobs;
use crate::archive::format::{ALL_SOURCES, SKIPS, SetExtras};
use crate::archive::objects::Objects;
use crate::content::{ContentId, Cuts};
use crate::error::Result;

/// Stores the attachments of a new set. `skips` says that its backup was to be skipped if nothing had changed.
pub fn store(objects: &Objects, origin: &Origin, skips: bool, store: Store) -> Result<SetExtras> {
    let mut extras = SetExtras::default();
    if objects.version >= 2 && !origin.further_sources.is_empty() {
        let row = store_cut(store, &Cuts::for_lists(objects.chunk_seed), |append| {
            let mut all = origin.sources.iter().chain(&origin.further_sources);
            all.try_for_each(|source| append(source.as_os_str().as_bytes()).and_then(|()| append(&[0])))
        })?;
        extras.attachments.push((ALL_SOURCES, row));
    }
    if objects.version >= 2 && skips {
        extras.attachments.push((SKIPS, Vec::new()));
    }
    Ok(extras)
}

/// Whether the backup that made this set was to be skipped if nothing had changed.
pub fn skips(set: &Set) -> bool {
    set.extras.attachments.iter().any(|&(kind, _)| kind == SKIPS)
}

/// Stores the attachments of a set of another archive, whatever their kinds.
pub fn copy(from: &Blobs, set: &Set, objects: &Objects, store: Store) -> Result<SetExtras> {
    let mut extras = SetExtras::default();
    let lost = || from.objects.damaged(format!("a part of set {} is lost that no file needs", set.number));
    for (kind, row) in set.extras.attachments.iter().filter(|_| objects.version >= 2) {
        let row = store_cut(store, &Cuts::for_lists(objects.chunk_seed), |append| {
            row.iter().try_for_each(|&(id, _)| append(&from.get(ContentId(id))?.ok_or_else(lost)?))
        })?;
        extras.attachments.push((*kind, row));
    }
    Ok(extras)
}

/// All of a set's sources. Where it does not have them all, as in format 1 or after damage, the first few.
pub fn all_sources(blobs: &Blobs, set: &Set) -> Result<Vec<PathBuf>> {
    let row = set.extras.attachments.iter().find(|(kind, _)| *kind == ALL_SOURCES);
    let limit = crate::memory::limit() / 64;
    let bytes = row.map(|(_, row)| Joined::new(blobs, row.clone()).read_all(limit)).transpose()?.flatten();
    match bytes.as_ref().filter(|bytes| (bytes.len() as u64) < limit).and_then(|bytes| bytes.strip_suffix(&[0])) {
        Some(bytes) => Ok(bytes.split(|&byte| byte == 0).map(|source| OsStr::from_bytes(source).into()).collect()),
        None => Ok(set.origin.sources.clone()),
    }
}
