//! Making a lost or damaged store file again, and giving clones that share its damage their bytes back.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::donor::{Contents, FilesBySize};
use super::survey::{Condition, Survey};
use crate::error::{Context, Result};
use crate::sys::extents::Extents;
use crate::sys::lease::Against;
use crate::tree::create::{Staged, copy_range};
use crate::tree::{EntryId, Status};
use crate::volume::bytes::{copy, digest, pieces, union};
use crate::volume::catalog::{Mark, Stored};
use crate::volume::merge::share_all;
use crate::volume::saved_metadata::SavedMetadata;
use crate::volume::scan::inodes;
use crate::volume::{Method, guard, store};

const BLOCK: u64 = 4096;

pub struct Healer<'a> {
    survey: &'a Survey<'a>,
    from: Option<&'a dyn Contents>,
    /// The volume's files that have bytes of their own.
    pool: Option<FilesBySize>,
    /// The extents of the files that are not links. They are only read in a clone volume.
    others: Option<Vec<(EntryId, Extents)>>,
}

impl<'a> Healer<'a> {
    pub fn new(survey: &'a Survey<'a>, from: Option<&'a dyn Contents>) -> Self {
        Self { survey, from, pool: None, others: None }
    }

    /// Stages a verified copy of a content, taken from any file of the volume or from elsewhere. Also returns the
    /// content's true signature.
    pub fn sound_copy(&mut self, wanted: Stored) -> Result<Option<(Staged<'a>, Stored)>> {
        let Survey { volume, tree, .. } = self.survey;
        let pool = self.pool.get_or_insert_with(|| {
            let has_bytes = |&id: &EntryId| match self.survey.link(volume.key_of(tree, id)) {
                Some(found) => volume.method == Method::Clone && found.condition != Condition::Corrupt,
                None => true,
            };
            FilesBySize::new(tree, self.survey.files().filter(has_bytes))
        });
        let id = wanted.digest.id;
        let size = wanted.size;
        let store = volume.private.display(store::NAME.as_ref());
        let verified = |staged: Staged<'a>| {
            let found = digest(&staged.file, size, || Ok(())).ok().filter(|digest| digest.id == id)?;
            (staged.file.metadata().ok()?.len() == size).then_some((staged, Stored { digest: found, size }))
        };
        if let Some(donor) = pool.find(&volume.tree, tree, id, size) {
            let staged = volume.store.stage().context("write to", &store)?;
            copy(&donor, &staged.file, size).context("write to", &store)?;
            if let Some(sound) = verified(staged) {
                return Ok(Some(sound));
            }
        }
        let Some(from) = self.from else { return Ok(None) };
        let staged = volume.store.stage().context("write to", &store)?;
        if !from.write_to(wanted.digest, size, &staged.file)? {
            return Ok(None);
        }
        staged.file.set_len(size).context("write to", &store)?;
        Ok(verified(staged))
    }

    /// Finds the edited clones that still share damaged blocks with a store file. They no longer count as links.
    /// Returns each with the ranges that are damaged.
    pub fn sharing_damage(&mut self, damaged: &File, sound: &File, size: u64) -> Vec<(EntryId, Vec<Range<u64>>)> {
        let Survey { volume, tree, .. } = self.survey;
        let others = self.others.get_or_insert_with(|| {
            let extents = |id| Extents::of(&volume.tree.read(&tree.path(id)).ok()?, tree[id].size()).ok();
            let is_other = |&id: &EntryId| self.survey.link(volume.key_of(tree, id)).is_none();
            let (files, _) = inodes(tree, self.survey.files().filter(is_other));
            files.into_iter().filter_map(|id| Some((id, extents(id)?))).collect()
        });
        let extents = Extents::of(damaged, size).unwrap_or_default();
        let is_wrong = |block: &Range<u64>| {
            let mut bytes = [[0; BLOCK as usize]; 2];
            let length = (block.end - block.start) as usize;
            let read = |(file, bytes): (&File, &mut [u8; BLOCK as usize])| {
                file.read_exact_at(&mut bytes[..length], block.start).is_ok()
            };
            ![damaged, sound].into_iter().zip(&mut bytes).all(read) || bytes[0] != bytes[1]
        };
        let wrong_in = |(id, own): &(EntryId, Extents)| {
            let end = size.min(tree[*id].size());
            let blocks = own.in_common(&extents).into_iter().flat_map(|run| pieces(run.start..run.end.min(end), BLOCK));
            Some((*id, union(blocks.filter(is_wrong).collect()))).filter(|(_, ranges)| !ranges.is_empty())
        };
        others.iter().filter_map(wrong_in).collect()
    }

    /// Gives a clone the blocks of `sound`, either in these ranges or throughout. Returns the clone's new mark.
    pub fn rewrite(&self, id: EntryId, sound: &File, ranges: Option<&[Range<u64>]>) -> io::Result<Option<Mark>> {
        let Survey { volume, tree, .. } = self.survey;
        let path = tree.path(id);
        let (file, status) = guard::open(&volume.tree, &path, Against::Everyone)?;
        if !tree[id].is_current(&status) {
            return Err(guard::changed());
        }
        let record = SavedMetadata::of(volume.key(&*file, &status), &file, &status, &path)?;
        volume.write_catalog(|catalog| catalog.saved_metadata().add(&record)).map_err(io::Error::other)?;
        drop(file);
        let write = || {
            let (file, now) = guard::open_to_write(&volume.tree, &path)?;
            if (now.stamp.identity(), now.size, now.meta.mtime) != (status.stamp.identity(), status.size, record.mtime)
            {
                return Err(guard::changed());
            }
            let written = match ranges {
                None => rustix::fs::ioctl_ficlone(&*file, sound).map_err(io::Error::from),
                Some(ranges) => ranges.iter().try_for_each(|range| copy_range(sound, &file, range.clone())),
            };
            written.and(record.restore(&file))?;
            file.sync_all()?;
            Ok(Mark::if_reliable(&Status::of(&*file)?))
        };
        let mark = write();
        volume.write_catalog(|catalog| catalog.saved_metadata().remove(record.file)).map_err(io::Error::other)?;
        mark
    }

    /// Makes a clone with the right bytes share the blocks of `sound` again.
    pub fn share(&self, id: EntryId, sound: &File) -> io::Result<()> {
        let Survey { volume, tree, .. } = self.survey;
        let file = volume.tree.read(&tree.path(id))?;
        if share_all(sound, &file, tree[id].size(), || Ok(()))? { Ok(()) } else { Err(guard::changed()) }
    }
}
