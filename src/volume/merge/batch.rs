//! The records of merges, gathered so that many files share each sync and each transaction.

use std::collections::HashMap;
use std::path::PathBuf;

use super::{LeasedFile, Merger, Original};
use crate::error::{Context, Result};
use crate::parallel::lock;
use crate::tree::EntryId;
use crate::volume::catalog::{Catalog, Mark, Query, Seen, Stored};
use crate::volume::saved_metadata::SavedMetadata;
use crate::volume::{FileKey, LinkId, Method, Volume};

/// A link whose records are still to be written.
pub struct NewLink {
    pub file: FileKey,
    pub path: PathBuf,
    pub stored: Stored,
    pub sample: Option<u64>,
    pub mark: Mark,
    pub saved: Option<SavedMetadata>,
}

#[derive(Default)]
pub struct PendingRecords {
    pub links: Vec<NewLink>,
    pub seen: Vec<(FileKey, Seen)>,
    pub bytes: u64,
}

impl<'a> Merger<'a> {
    pub(super) fn writable(&self) -> Option<&'a Volume> {
        self.target.volume.filter(|_| !self.target.dry_run)
    }

    pub(super) fn add_link(&self, original: &Original, open: &LeasedFile, sample: Option<u64>) -> Result<()> {
        let (Some(volume), Some(stored)) = (self.writable(), original.stored) else { return Ok(()) };
        let file = volume.key(&*open.file, &open.status);
        let mut saved = None;
        if volume.method == Method::Stub {
            match SavedMetadata::of(file, &open.file, &open.status, &open.path) {
                Ok(record) => saved = Some(SavedMetadata { merging: true, ..record }),
                Err(error) => return self.leave(open.id, &error),
            }
        }
        let mark = Mark::of(&open.status);
        lock(&self.batch).links.push(NewLink { file, path: open.path.clone(), stored, sample, mark, saved });
        Ok(())
    }

    pub(super) fn add_seen(&self, id: EntryId, seen: Seen) {
        // The file may equal a content that has yet to arrive.
        if let Some(volume) = self.writable().filter(|volume| !volume.was_filling()) {
            lock(&self.batch).seen.push((volume.key_of(self.tree, id), seen));
        }
    }

    pub(super) fn is_batch_full(&self) -> bool {
        let batch = lock(&self.batch);
        // Each commit rewrites much of the index of contents, so a larger tree gets larger batches and not more of
        // them. The bytes are limited too, because a stub volume holds each new content twice until its batch is
        // finished.
        let limit = (self.tree.capacity() / 16).clamp(16_384, 131_072);
        batch.links.len() >= limit || batch.seen.len() >= 4 * limit || batch.bytes >= 256 << 20
    }

    /// Writes the batch if it is full. Call this between groups, when no file is held.
    pub fn flush_if_full(&self) -> Result<()> {
        if self.is_batch_full() { self.flush() } else { Ok(()) }
    }

    pub(super) fn flush(&self) -> Result<()> {
        let batch = std::mem::take(&mut *lock(&self.batch));
        self.write(batch)
    }

    fn write(&self, PendingRecords { links, mut seen, .. }: PendingRecords) -> Result<()> {
        if !links.is_empty() {
            self.linker.commit(self, links)?;
        }
        seen.sort_unstable_by_key(|(file, _)| *file);
        match self.writable().filter(|_| !seen.is_empty()) {
            Some(volume) => {
                volume.write_catalog(|catalog| seen.iter().try_for_each(|&(file, seen)| catalog.seen().add(file, seen)))
            }
            None => Ok(()),
        }
    }
}

/// Makes the store files of these links durable, then writes their backpointers. `more` adds to the transaction.
pub fn record(
    volume: &Volume,
    links: &[(LinkId, &NewLink)],
    mut more: impl FnMut(&Catalog<'_>) -> Query<()>,
) -> Result<()> {
    let contents: HashMap<Stored, Option<u64>> = links.iter().map(|(_, link)| (link.stored, link.sample)).collect();
    // The contents are added in order of id, which is the order of the catalog's index.
    let mut contents = Vec::from_iter(contents);
    contents.sort_unstable_by_key(|(stored, _)| stored.digest.id);
    let ids: Vec<_> = contents.iter().map(|(stored, _)| stored.digest.id).collect();
    volume.store.sync(&ids).context("sync", volume.path())?;
    volume.write_catalog(|catalog| {
        let number = |&(stored, sample)| Ok((stored, catalog.add_content(stored, sample)?));
        let numbers: HashMap<Stored, i64> = contents.iter().map(number).collect::<Query<_>>()?;
        for (id, link) in links {
            catalog.add_backpointer(*id, numbers[&link.stored], Some(link.mark), &link.path)?;
        }
        more(catalog)
    })
}
