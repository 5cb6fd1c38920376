//! Making one regular file: unnamed until it has its bytes and its metadata.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;

use super::plan::Action;
use super::target::Target;
use crate::content::{self, CELL};
use crate::error::Result;
use crate::tree::create::{self, Staged, not_kept, write_around_holes};
use crate::tree::meta::Inode;
use crate::tree::{EntryId, FileData};

impl Target<'_> {
    /// Makes a file unnamed, has it filled, and gives it its metadata and its name.
    pub fn make_file(&self, id: EntryId, fill: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        match self.parent(id) {
            Ok(parent) => self.make_file_in(parent.as_fd(), id, fill),
            Err(error) => self.settle(id, Err(error)),
        }
    }

    /// As [`make_file`](Self::make_file), for one who has its directory open.
    pub fn make_file_in(
        &self,
        parent: BorrowedFd<'_>,
        id: EntryId,
        fill: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<()> {
        let made =
            Staged::new(parent).and_then(|mut staged| fill(&staged.file).and_then(|()| self.publish(id, &mut staged)));
        self.settle(id, made)
    }

    /// Writes the whole content of an entry into its empty file.
    pub fn fill(&self, id: EntryId, file: &File, content: &[u8]) -> io::Result<()> {
        let holes = self.data(id).holes();
        if !holes.is_empty() {
            file.set_len(content.len() as u64)?;
        }
        write_around_holes(file, 0, content, holes)
    }

    /// A file that takes the place of another is read back first.
    pub fn publish(&self, id: EntryId, staged: &mut Staged) -> io::Result<()> {
        self.publish_as(id, staged, self.plan.action(id) == Action::Replace)
    }

    pub fn publish_as(&self, id: EntryId, staged: &mut Staged, reads_back: bool) -> io::Result<()> {
        let data = self.data(id);
        self.linking.map_or(Ok(()), |linking| linking.vouch_for_zeros(&staged.file, data.size))?;
        if self.is_native {
            staged.finish_on_trust()
        } else {
            staged.finish()?
        }
        // Opened now, as its mode may forbid that.
        let reader = reads_back.then(|| staged.reopen()).transpose()?;
        self.apply(id, Inode::Open(staged.file.as_fd()))?;
        if reads_back || self.plan.action(id) == Action::Replace {
            // The old file goes with the rename, so the new one must be on the disk by then.
            staged.file.sync_all()?;
        }
        if let Some(reader) = reader {
            crate::sys::drop_cache(&reader, 0, 0);
            if content::digest_file(&reader, data.size, &mut Vec::new())? != data.digest {
                return Err(not_kept());
            }
        }
        self.make_way(id, staged.directory());
        let (directory, name, existing) = (staged.directory(), &self.tree[id].name, self.plan.action(id).existing());
        match self.linking.filter(|_| existing == create::Existing::Replace) {
            Some(linking) => linking.replacing(directory, name, || staged.publish(name, existing)),
            None => staged.publish(name, existing),
        }
    }

    /// Fills the empty file `to` with the content of `from`, sharing its blocks where that keeps the holes right.
    pub fn copy(
        &self,
        from_id: EntryId,
        from: &File,
        to_id: EntryId,
        to: &File,
        buffer: &mut Vec<u8>,
    ) -> io::Result<()> {
        let data = self.data(to_id);
        let is_alike = self.data(from_id).holes() == data.holes();
        if self.clones && is_alike && rustix::fs::ioctl_ficlone(to, from).is_ok() {
            self.cloned_bytes.fetch_add(data.size, Ordering::Relaxed);
            return Ok(());
        } else if data.holes().is_empty() && is_alike && !self.own_blocks {
            return create::copy_range(from, to, 0..data.size);
        }
        to.set_len(data.size)?;
        let holes = content::find_holes(from, data.size)?;
        let read = |offset, part: &mut [u8]| from.read_exact_at(part, offset);
        content::scan(data.size, &holes, buffer, read, |offset, window| {
            write_around_holes(to, offset, window, data.holes())
        })?;
        let dense: Vec<_> = content::data_ranges(&holes, 0..data.size).collect();
        write_zeros(to, data, &dense)
    }
}

/// Writes out the zeros that are neither holes nor among the `written` ranges: a dense file stays dense.
pub fn write_zeros(file: &File, data: &FileData, written: &[Range<u64>]) -> io::Result<()> {
    content::data_ranges(written, 0..data.size).try_for_each(|gap| write_zeros_in(file, data, gap))
}

/// Writes zeros all over a range, but for the holes.
pub fn write_zeros_in(file: &File, data: &FileData, range: Range<u64>) -> io::Result<()> {
    static ZEROS: [u8; CELL] = [0; CELL];
    for gap in content::data_ranges(data.holes(), range) {
        gap.clone()
            .step_by(CELL)
            .try_for_each(|at| file.write_all_at(&ZEROS[..(gap.end - at).min(CELL as u64) as usize], at))?;
    }
    Ok(())
}
