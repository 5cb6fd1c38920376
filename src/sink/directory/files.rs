//! Making one entry that is no directory. It is unnamed, or has a temporary name, until it has its bytes and its
//! metadata.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, FileType, Mode};

use super::directories::Directories;
use super::job::Job;
use super::plan::Action;
use crate::content::{self, Digest};
use crate::error::Result;
use crate::tree::create::{self, Existing, Staged, make_then_rename, not_kept, write_around_holes, write_zeros};
use crate::tree::meta::Inode;
use crate::tree::{Device, EntryId, FileData, Kind, Meta};
use crate::volume::Linking;

/// Where the regular files of a batch get their bytes from. Each method settles the files that it makes.
pub trait Contents: Sync {
    /// Runs before the pass over the tree, and may make any of the new files, in an order of its own.
    fn prepare(&mut self, files: &Files) -> Result<()>;

    /// Makes a new file in its directory, unless that has been done. The buffer is the thread's own.
    fn write(&self, files: &Files, id: EntryId, parent: BorrowedFd<'_>, buffer: &mut Vec<u8>) -> Result<()>;

    /// Makes a file that should have been a hard link to the one at `first`, and cannot be.
    fn write_unlinked(&self, files: &Files, id: EntryId, first: &Path, buffer: &mut Vec<u8>) -> Result<()>;
}

/// Whether equal files share their blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Clones,
    /// They are copied inside the kernel, which may share blocks by itself.
    Copies,
    Forbidden,
}

/// What a file gets, and must pass, before it has its name.
pub struct Wanted<'a> {
    pub meta: &'a Meta,
    pub size: u64,
    /// Whether it must be on the disk. One that replaces another must always be.
    pub is_durable: bool,
    /// What the disk must give back.
    pub digest: Option<Digest>,
}

pub struct Files<'a> {
    pub job: Job<'a>,
    pub directories: Directories<'a>,
    pub sharing: Sharing,
    /// Of the volume that the files go into.
    pub linking: Option<&'a Linking<'a>>,
    cloned_bytes: AtomicU64,
}

impl<'a> Files<'a> {
    pub fn new(job: Job<'a>, sharing: Sharing, linking: Option<&'a Linking<'a>>) -> Self {
        Self { job, directories: Directories::new(job), sharing, linking, cloned_bytes: 0.into() }
    }

    pub fn data(&self, id: EntryId) -> &'a FileData {
        self.job.tree[id].file().expect("only regular files have contents")
    }

    /// The bytes that share their storage with another file that was written.
    pub fn cloned_bytes(&self) -> u64 {
        self.cloned_bytes.load(Ordering::Relaxed)
    }

    /// Makes a file unnamed, has it filled, and gives it its metadata and its name.
    pub fn make(&self, id: EntryId, fill: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        match self.directories.parent(id) {
            Ok(parent) => self.make_in(parent.as_fd(), id, fill),
            Err(error) => self.job.settle(id, Err(error)),
        }
    }

    /// As [`make`](Self::make), for one who has its directory open.
    pub fn make_in(
        &self,
        parent: BorrowedFd<'_>,
        id: EntryId,
        fill: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<()> {
        let made =
            Staged::new(parent).and_then(|mut staged| fill(&staged.file).and_then(|()| self.publish(id, &mut staged)));
        self.job.settle(id, made)
    }

    /// Makes a symlink, a device or a FIFO.
    pub fn make_special(&self, id: EntryId, parent: BorrowedFd<'_>) -> io::Result<()> {
        let entry = &self.job.tree[id];
        make_then_rename(parent, &entry.name, self.job.plan.action(id).existing(), |name| {
            let node = |kind, Device { major, minor }| {
                fs::mknodat(parent, name, kind, Mode::RUSR | Mode::WUSR, fs::makedev(major, minor))
            };
            match entry.kind {
                Kind::Symlink(ref target) => fs::symlinkat(&**target, parent, name),
                Kind::CharDevice(device) => node(FileType::CharacterDevice, device),
                Kind::BlockDevice(device) => node(FileType::BlockDevice, device),
                _ => node(FileType::Fifo, Device { major: 0, minor: 0 }),
            }?;
            self.job.apply(id, Inode::Named(parent, name), &entry.meta, None)?;
            self.directories.make_way(id, parent);
            Ok(())
        })
    }

    /// Writes the whole content of an entry into its empty file.
    pub fn fill(&self, id: EntryId, file: &File, content: &[u8]) -> io::Result<()> {
        let holes = self.data(id).holes();
        if !holes.is_empty() {
            file.set_len(content.len() as u64)?;
        }
        write_around_holes(file, 0, content, holes)
    }

    /// What the entry says of its file.
    pub fn wanted(&self, id: EntryId, reads_back: bool) -> Wanted<'a> {
        let (meta, data) = (&self.job.tree[id].meta, self.data(id));
        Wanted { meta, size: data.size, is_durable: reads_back, digest: reads_back.then_some(data.digest) }
    }

    /// Gives a file its metadata and its name. One that takes the place of another is read back first.
    pub fn publish(&self, id: EntryId, staged: &mut Staged) -> io::Result<()> {
        self.publish_as(id, staged, self.wanted(id, self.job.plan.action(id) == Action::Replace))
    }

    pub fn publish_as(&self, id: EntryId, staged: &mut Staged, wanted: Wanted) -> io::Result<()> {
        let existing = self.job.plan.action(id).existing();
        self.linking.map_or(Ok(()), |linking| linking.vouch_for_zeros(&staged.file, wanted.size))?;
        if self.job.metadata.is_native {
            staged.finish_on_trust()
        } else {
            staged.finish()?
        }
        // Opened now, as its mode may forbid that.
        let reader = wanted.digest.map(|_| staged.reopen()).transpose()?;
        self.job.apply(id, Inode::Open(staged.file.as_fd()), wanted.meta, Some(wanted.size))?;
        if wanted.is_durable || existing == Existing::Replace {
            // The old file goes with the rename, so the new one must be on the disk by then.
            staged.file.sync_all()?;
        }
        if let Some(reader) = reader {
            crate::sys::drop_cache(&reader, 0, 0);
            if Some(content::digest_file(&reader, wanted.size, &mut Vec::new())?) != wanted.digest {
                return Err(not_kept());
            }
        }
        let (directory, name) = (staged.directory(), &self.job.tree[id].name);
        self.directories.make_way(id, directory);
        match self.linking.filter(|_| existing == Existing::Replace) {
            Some(linking) => linking.replacing(directory, name, || staged.publish(name, existing)),
            None => staged.publish(name, existing),
        }
    }

    /// Fills the empty file `to` of the entry `id` with the content of `from`. They share blocks only if `is_alike`
    /// says that `from` has the entry's holes.
    pub fn copy(&self, from: &File, is_alike: bool, id: EntryId, to: &File, buffer: &mut Vec<u8>) -> io::Result<()> {
        let data = self.data(id);
        if self.sharing == Sharing::Clones && is_alike && fs::ioctl_ficlone(to, from).is_ok() {
            self.count_clone(id);
            return Ok(());
        } else if data.holes().is_empty() && is_alike && self.sharing != Sharing::Forbidden {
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

    pub fn count_clone(&self, id: EntryId) {
        self.cloned_bytes.fetch_add(self.data(id).size, Ordering::Relaxed);
    }

    /// Makes the files `others` from `from`, which is the still unnamed file of the equal entry `first`.
    pub fn make_copies(&self, first: EntryId, from: &File, others: &[EntryId], buffer: &mut Vec<u8>) -> Result<()> {
        others.iter().try_for_each(|&id| {
            let is_alike = self.data(first).holes() == self.data(id).holes();
            self.make(id, |copy| self.copy(from, is_alike, id, copy, buffer))
        })
    }
}
