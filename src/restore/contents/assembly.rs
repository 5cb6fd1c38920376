//! A chunked content, put together under a temporary name beside one of its files. Its chunks come in any order and
//! on any thread. It gets its name only once its bytes, as a whole, have the digest that the set names.
//!
//! If DEST fails at that, the content is written once more from start to end. Some mounts allow nothing else, and it
//! shows whether the archive or DEST is to blame for a wrong digest.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Mutex;

use rustix::fs::{AtFlags, OFlags, openat, unlinkat};

use crate::archive::{Archive, Blob, Stage};
use crate::content;
use crate::error::{Result, is_disk_full};
use crate::parallel::lock;
use crate::sink::directory::Files;
use crate::stream::Why;
use crate::sys::close;
use crate::tree::create::{self, Staged, not_kept, write_around_holes, write_zeros, write_zeros_in};
use crate::tree::{EntryId, Status};

pub struct Assembly<'a> {
    files: &'a Files<'a>,
    /// All that have this content.
    ids: &'a [EntryId],
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The file's name and identity. It is not kept open: thousands may be unfinished at once.
    temporary: Option<(OsString, (u64, u64))>,
    /// The place in `ids` of the one that it will become. Those before have been left out.
    host: usize,
    chunks_written: usize,
    failure: Option<Failure>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Failure {
    /// The archive lacks a chunk.
    Lost,
    /// A write failed, or the file is not what it should be.
    Dest,
}

impl<'a> Assembly<'a> {
    pub fn new(files: &'a Files<'a>, ids: &'a [EntryId]) -> Self {
        Self { files, ids, progress: Mutex::default() }
    }

    /// Opens the file, which the first call makes.
    fn open(&self) -> io::Result<File> {
        let mut progress = lock(&self.progress);
        loop {
            let has_more = progress.host + 1 < self.ids.len();
            match self.open_beside_host(&mut progress) {
                Err(error) if has_more && progress.temporary.is_none() && !is_disk_full(&error) => {
                    self.files.job.failures.fail(self.ids[progress.host], &error);
                    progress.host += 1;
                }
                opened => return opened,
            }
        }
    }

    fn open_beside_host(&self, progress: &mut Progress) -> io::Result<File> {
        let parent = self.files.directories.parent(self.ids[progress.host])?;
        if let Some((name, identity)) = &progress.temporary {
            let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let file = openat(parent, name, flags, 0.into())?;
            let is_same = Status::of(&file)?.stamp.identity() == *identity;
            return if is_same { Ok(file.into()) } else { Err(io::Error::other("its temporary file was replaced")) };
        }
        let name = create::temporary_name();
        let file = create::create_new(parent, &name)?;
        progress.temporary = Some((name, Status::of(&file)?.stamp.identity()));
        file.set_len(self.files.data(self.ids[0]).size).map(|()| file)
    }

    /// Gives up the content for all its files.
    fn lose(&self) {
        if lock(&self.progress).failure.replace(Failure::Lost) != Some(Failure::Lost) {
            self.ids.iter().for_each(|&id| self.files.job.failures.leave_out(id, Why::Lost));
        }
    }

    /// Leaves the content to [`make_good`](Self::make_good), unless the disk is full.
    fn fail(&self, error: io::Error) -> Result<()> {
        lock(&self.progress).failure.get_or_insert(Failure::Dest);
        if is_disk_full(&error) { self.files.job.settle(self.ids[0], Err(error)) } else { Ok(()) }
    }

    /// Writes a chunk, by its number. The last one to come completes the content.
    pub fn add(&self, chunk: u32, blob: Option<Blob>, buffer: &mut Vec<u8>) -> Result<()> {
        let data = self.files.data(self.ids[0]);
        let piece = data.chunks()[chunk as usize];
        let Some(blob) = blob.filter(|blob| blob.bytes.len() == piece.length as usize) else {
            self.lose();
            return Ok(());
        };
        let write = |file: File| write_around_holes(&file, piece.offset, blob.bytes, data.holes()).and(close(file));
        if lock(&self.progress).failure.is_some() {
            return Ok(());
        } else if let Err(error) = self.open().and_then(write) {
            return self.fail(error);
        }
        self.files.job.monitor.advance(piece.length.into());
        let mut progress = lock(&self.progress);
        progress.chunks_written += 1;
        let is_last = progress.chunks_written == data.chunks().len();
        drop(progress);
        if is_last { self.complete(buffer) } else { Ok(()) }
    }

    /// Verifies a content whose chunks are all written by reading it back, and makes its files.
    pub fn complete(&self, buffer: &mut Vec<u8>) -> Result<()> {
        let (files, data) = (self.files, self.files.data(self.ids[0]));
        let written: Vec<_> = data.chunks().iter().map(|chunk| chunk.range()).collect();
        let checked = self.open().and_then(|file| {
            let is_right = content::digest_file(&file, data.size, buffer)? == data.digest;
            if is_right { write_zeros(&file, data, &written).map(|()| file) } else { Err(not_kept()) }
        });
        let file = match checked {
            Ok(file) => file,
            Err(error) => return self.fail(error),
        };
        files.job.monitor.advance(data.size - written.iter().map(|range| range.end - range.start).sum::<u64>());
        let host = lock(&self.progress).host;
        let id = self.ids[host];
        let others = &self.ids[host + 1..];
        files.make_copies(id, &file, others, buffer)?;
        files.job.monitor.advance(data.size.saturating_mul(others.len() as u64));
        let published = files.directories.parent(id).and_then(|parent| {
            let (name, _) = lock(&self.progress).temporary.take().unwrap_or_default();
            files.publish(id, &mut Staged::adopt(parent.as_fd(), name, file))
        });
        files.job.settle(id, published)
    }

    /// To be called after all chunks have come. If DEST failed, it writes each file in order and reads it back.
    pub fn make_good(self, archive: &Archive) -> Result<()> {
        let Progress { host, failure, .. } = *lock(&self.progress);
        if failure != Some(Failure::Dest) {
            return Ok(());
        }
        // Now for its space, and again when this is dropped: a mount may upload it only some time after its close.
        self.remove_temporary();
        let (files, ids) = (self.files, &self.ids[host..]);
        let mut stage = Stage::in_memory(&archive.blobs)?;
        ids.iter().try_for_each(|&id| match files.directories.parent(id) {
            Ok(parent) => write_in_order(files, id, parent.as_fd(), &mut stage),
            Err(error) => files.job.settle(id, Err(error)),
        })
    }

    fn remove_temporary(&self) {
        if let Progress { temporary: Some((name, _)), host, .. } = &*lock(&self.progress) {
            let _ =
                self.files.directories.parent(self.ids[*host]).map(|parent| unlinkat(parent, name, AtFlags::empty()));
        }
    }
}

fn write_in_order(files: &Files, id: EntryId, parent: BorrowedFd<'_>, stage: &mut Stage) -> Result<()> {
    let mut staged = match Staged::new(parent) {
        Ok(staged) => staged,
        Err(error) => return files.job.settle(id, Err(error)),
    };
    let (data, file) = (files.data(id), &staged.file);
    let (mut written, mut end) = (if data.holes().is_empty() { Ok(()) } else { file.set_len(data.size) }, 0);
    let is_whole = stage.stream(data, std::iter::empty, |piece, bytes| {
        if written.is_ok() {
            written = write_zeros_in(file, data, end..piece.offset)
                .and_then(|()| write_around_holes(file, piece.offset, bytes, data.holes()));
            end = piece.range().end;
        }
        Ok(())
    })?;
    if !is_whole {
        files.job.failures.leave_out(id, Why::Lost);
        return Ok(());
    }
    let written = written.and_then(|()| write_zeros_in(file, data, end..data.size));
    files.job.settle(id, written.and_then(|()| files.publish_as(id, &mut staged, files.wanted(id, true))))
}

impl Drop for Assembly<'_> {
    /// Removes what was not finished.
    fn drop(&mut self) {
        self.remove_temporary();
    }
}
