//! The regular files, written as their blocks come out of the archive. Each content is read and verified once; its
//! other files are clones or copies of the first, made before anyone else can reach that.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{AtFlags, OFlags};

use super::target::Target;
use crate::archive::{Archive, Blob};
use crate::content::{self, CELL};
use crate::error::{Result, is_disk_full};
use crate::parallel::{self, lock};
use crate::text::cause;
use crate::tree::create::{self, Staged, write_around_holes};
use crate::tree::meta::Inode;
use crate::tree::{EntryId, FileData, Status};

pub const LOST: &str = "the archive is damaged, and has lost its content";

/// A chunked content that is being put together under a temporary name, beside its first file. It is not kept open:
/// thousands may be unfinished at once.
#[derive(Default)]
struct Assembly {
    temporary: Option<(OsString, (u64, u64))>,
    chunks_left: usize,
    has_failed: bool,
}

struct Contents<'a> {
    target: &'a Target<'a>,
    /// The files of each content.
    groups: Vec<&'a [EntryId]>,
    assemblies: HashMap<u32, Mutex<Assembly>>,
    lost: AtomicU64,
}

impl Target<'_> {
    pub fn data(&self, id: EntryId) -> &FileData {
        self.tree[id].file().expect("only regular files have contents")
    }

    /// Returns how many files the archive has lost.
    pub fn write_contents(&self, archive: &Archive) -> Result<u64> {
        let mut files: Vec<_> =
            self.tree.ids().filter(|&id| self.tree[id].file().is_some() && self.plan.makes_inode(id)).collect();
        let content = |id: &EntryId| (self.data(*id).size, self.data(*id).digest);
        files.sort_by_cached_key(|id| (self.data(*id).size, self.data(*id).digest.signature));
        self.monitor.phase("restoring", Some(files.iter().fold(0, |sum, &id| sum.saturating_add(self.data(id).size))));
        let groups: Vec<_> = files.chunk_by(|a, b| content(a) == content(b)).collect();
        let repeats =
            groups.iter().map(|group| self.data(group[0]).dense_size().saturating_mul(group.len() as u64 - 1));
        self.repeated_bytes.store(repeats.fold(0, u64::saturating_add), Ordering::Relaxed);
        let all: Vec<(u32, &FileData)> = (0..).zip(groups.iter().map(|group| self.data(group[0]))).collect();
        let assembly =
            |data: &FileData| Mutex::new(Assembly { chunks_left: data.chunks().len(), ..Assembly::default() });
        let assemblies =
            all.iter().filter(|(_, data)| data.is_chunked()).map(|&(at, data)| (at, assembly(data))).collect();
        let contents = Contents { target: self, groups, assemblies, lost: AtomicU64::new(0) };

        let pieces = all
            .iter()
            .flat_map(|&(at, data)| data.pieces().zip(0..).map(move |(piece, chunk)| (piece.id, (at, chunk))));
        // Chunks are verified together, when their file is read back.
        let is_chunk = |(at, _): &(u32, u32)| contents.assemblies.contains_key(at);
        archive.each_blob_unless(pieces, is_chunk, |buffer, &(at, chunk): &(u32, u32), blob| {
            match contents.assemblies.contains_key(&at) {
                true => contents.chunk(at, chunk, blob, buffer),
                false => contents.whole(contents.groups[at as usize], blob, buffer),
            }
        })?;
        let nothing = Blob::of(&[]);
        for &(at, data) in all.iter().filter(|(_, data)| data.pieces().next().is_none()) {
            match data.size {
                0 => parallel::for_each(contents.groups[at as usize].chunks(64), |buffer, files| {
                    contents.whole(files, Some(nothing), buffer)
                })?,
                _ => contents.complete(at, &mut Vec::new())?,
            }
        }
        Ok(contents.lost.load(Ordering::Relaxed))
    }

    /// Makes a file unnamed, has it filled, and gives it its metadata and its name.
    pub fn make_file(&self, id: EntryId, fill: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        let outcome = self.parent(id).and_then(|parent| {
            let mut staged = Staged::new(parent.as_fd())?;
            fill(&staged.file)?;
            self.publish(id, &mut staged)
        });
        self.settle(id, outcome)
    }

    pub fn publish(&self, id: EntryId, staged: &mut Staged) -> io::Result<()> {
        self.linking.map_or(Ok(()), |linking| linking.vouch_for_zeros(&staged.file, self.tree[id].size()))?;
        self.apply(id, Inode::Open(staged.file.as_fd()))?;
        if self.plan.action(id) == super::plan::Action::Replace {
            // The old file goes with the rename, so the new one must be on the disk by then.
            staged.file.sync_all()?;
            self.make_way(id, staged.directory());
        }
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
fn write_zeros(file: &File, data: &FileData, written: &[std::ops::Range<u64>]) -> io::Result<()> {
    static ZEROS: [u8; CELL] = [0; CELL];
    for gap in content::data_ranges(written, 0..data.size).flat_map(|gap| content::data_ranges(data.holes(), gap)) {
        gap.clone()
            .step_by(CELL)
            .try_for_each(|at| file.write_all_at(&ZEROS[..(gap.end - at).min(CELL as u64) as usize], at))?;
    }
    Ok(())
}

impl Contents<'_> {
    fn lose(&self, files: &[EntryId]) -> Result<()> {
        self.lost.fetch_add(files.len() as u64, Ordering::Relaxed);
        files.iter().for_each(|&id| self.target.leave_out(id, LOST));
        Ok(())
    }

    /// Writes the files of a content that is one blob.
    fn whole(&self, files: &[EntryId], blob: Option<Blob>, buffer: &mut Vec<u8>) -> Result<()> {
        let target = self.target;
        let data = target.data(files[0]);
        let Some(Blob { bytes, .. }) =
            blob.filter(|blob| (blob.digest, blob.bytes.len() as u64) == (Some(data.digest), data.size))
        else {
            return self.lose(files);
        };
        let mut rest = files.iter();
        while let Some(&id) = rest.next() {
            let mut copied = Ok(());
            target.make_file(id, |file| {
                let holes = target.data(id).holes();
                if !holes.is_empty() {
                    file.set_len(data.size)?;
                }
                write_around_holes(file, 0, bytes, holes)?;
                if target.clones && !bytes.is_empty() {
                    copied = rest.try_for_each(|&other| {
                        target.make_file(other, |copy| target.copy(id, file, other, copy, buffer))
                    });
                }
                Ok(())
            })?;
            copied?;
        }
        target.monitor.advance(data.size * files.len() as u64);
        Ok(())
    }

    /// Opens the file of an assembly, which the first call makes.
    fn open(&self, at: u32) -> io::Result<File> {
        let id = self.groups[at as usize][0];
        let mut assembly = lock(&self.assemblies[&at]);
        if let Some((name, identity)) = &assembly.temporary {
            let path = self.target.tree.path(self.target.tree.parent(id)).join(name);
            let file = self.target.root.open_at(&path, OFlags::RDWR | OFlags::NONBLOCK | OFlags::NOCTTY)?;
            let is_same = Status::of(&file)?.stamp.identity() == *identity;
            return if is_same { Ok(file.into()) } else { Err(io::Error::other("its temporary file was replaced")) };
        }
        let name = create::temporary_name();
        let file = create::create_new(self.target.parent(id)?, &name)?;
        assembly.temporary = Some((name, Status::of(&file)?.stamp.identity()));
        file.set_len(self.target.data(id).size).map(|()| file)
    }

    /// Gives up a content, once, for all its files. Without an error, the archive has lost it.
    fn fail(&self, at: u32, error: Option<io::Error>) -> Result<()> {
        let files = self.groups[at as usize];
        match error {
            _ if std::mem::replace(&mut lock(&self.assemblies[&at]).has_failed, true) => Ok(()),
            None => self.lose(files),
            Some(error) if is_disk_full(&error) => self.target.settle(files[0], Err(error)),
            Some(error) => {
                files.iter().for_each(|&id| self.target.leave_out(id, &cause(&error)));
                Ok(())
            }
        }
    }

    fn chunk(&self, at: u32, chunk: u32, blob: Option<Blob>, buffer: &mut Vec<u8>) -> Result<()> {
        let data = self.target.data(self.groups[at as usize][0]);
        let piece = data.chunks()[chunk as usize];
        let Some(blob) = blob.filter(|blob| blob.bytes.len() == piece.length as usize) else {
            return self.fail(at, None);
        };
        if lock(&self.assemblies[&at]).has_failed {
            return Ok(());
        } else if let Err(error) =
            self.open(at).and_then(|file| write_around_holes(&file, piece.offset, blob.bytes, data.holes()))
        {
            return self.fail(at, Some(error));
        }
        self.target.monitor.advance(piece.length.into());
        let mut assembly = lock(&self.assemblies[&at]);
        assembly.chunks_left -= 1;
        let is_last = assembly.chunks_left == 0;
        drop(assembly);
        if is_last { self.complete(at, buffer) } else { Ok(()) }
    }

    /// Verifies a content whose chunks are all written by reading it back, and makes its files.
    fn complete(&self, at: u32, buffer: &mut Vec<u8>) -> Result<()> {
        let (target, files) = (self.target, self.groups[at as usize]);
        let (id, data) = (files[0], target.data(files[0]));
        let written: Vec<_> = data.chunks().iter().map(|chunk| chunk.range()).collect();
        let checked = self.open(at).and_then(|file| {
            let is_right = content::digest_file(&file, data.size, buffer)? == data.digest;
            is_right.then(|| write_zeros(&file, data, &written).map(|()| file)).transpose()
        });
        let file = match checked {
            Ok(Some(file)) => file,
            other => return self.fail(at, other.err()),
        };
        target.monitor.advance(data.size - written.iter().map(|range| range.end - range.start).sum::<u64>());
        for &other in &files[1..] {
            target.make_file(other, |copy| target.copy(id, &file, other, copy, buffer))?;
            target.monitor.advance(data.size);
        }
        let published = target.parent(id).and_then(|parent| {
            let (name, _) = lock(&self.assemblies[&at]).temporary.take().unwrap_or_default();
            target.publish(id, &mut Staged::adopt(parent.as_fd(), name, file))
        });
        target.settle(id, published)
    }
}

impl Drop for Contents<'_> {
    /// Removes what was not finished.
    fn drop(&mut self) {
        for (&at, assembly) in &self.assemblies {
            if let Some((name, _)) = &lock(assembly).temporary {
                let parent = self.target.parent(self.groups[at as usize][0]);
                let _ = parent.map(|parent| rustix::fs::unlinkat(parent, name, AtFlags::empty()));
            }
        }
    }
}
