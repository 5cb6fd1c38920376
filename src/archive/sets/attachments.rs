//! Data of any size that goes with a set of format 2, stored as its file list is.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::list::{Joined, Store, store_cut};
use super::omissions::Omissions;
use super::set::{Origin, Set};
use crate::archive::blobs::Blobs;
use crate::archive::format::{ALL_SOURCES, BlobRecord, MAX_RECORD, OMISSIONS, SKIPS, SetExtras};
use crate::archive::objects::Objects;
use crate::content::{ContentId, Cuts};
use crate::error::Result;

/// Stores the attachments of a new set. `skips` says that its backup was to be skipped if nothing had changed.
pub fn store(
    objects: &Objects,
    origin: &Origin,
    skips: bool,
    omissions: Option<Omissions>,
    store: Store,
) -> Result<SetExtras> {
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
    // A record that no reader would take is not written, and `restore --delete` then refuses the set.
    if let Some(bytes) = omissions.map(Omissions::encode).filter(|it| objects.version >= 2 && it.len() <= MAX_RECORD) {
        extras
            .attachments
            .push((OMISSIONS, store_cut(store, &Cuts::for_lists(objects.chunk_seed), |append| append(&bytes))?));
    }
    Ok(extras)
}

/// The blobs of the attachment of this kind.
pub fn row(extras: &SetExtras, kind: u32) -> Option<&[BlobRecord]> {
    extras.attachments.iter().find(|(own, _)| *own == kind).map(|(_, row)| &row[..])
}

/// `None` for a set without that record. One that cannot be read is an error.
pub fn omissions(blobs: &Blobs, set: &Set) -> Result<Option<Omissions>> {
    let Some(row) = row(&set.extras, OMISSIONS) else { return Ok(None) };
    let bytes = Joined::new(blobs, row.into()).read_all(MAX_RECORD as u64)?;
    let lost = || blobs.objects.damaged(format!("the record of what set {} left out is lost", set.number));
    bytes.as_deref().and_then(Omissions::decode).ok_or_else(lost).map(Some)
}

/// Whether the backup that made this set was to be skipped if nothing had changed.
pub fn skips(set: &Set) -> bool {
    row(&set.extras, SKIPS).is_some()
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
    let row = row(&set.extras, ALL_SOURCES);
    let limit = crate::memory::limit() / 64;
    let bytes = row.map(|row| Joined::new(blobs, row.into()).read_all(limit)).transpose()?.flatten();
    match bytes.as_ref().filter(|bytes| (bytes.len() as u64) < limit).and_then(|bytes| bytes.strip_suffix(&[0])) {
        Some(bytes) => Ok(bytes.split(|&byte| byte == 0).map(|source| OsStr::from_bytes(source).into()).collect()),
        None => Ok(set.origin.sources.clone()),
    }
}
