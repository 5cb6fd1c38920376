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

use super::files::{write_zeros, write_zeros_in};
use super::target::Target;
use super::why::Why;
use crate::archive::{Archive, Blob, Stage};
use crate::content;
use crate::error::{Result, is_disk_full};
use crate::parallel::lock;
use crate::sys::close;
use crate::tree::create::{self, Staged, not_kept, write_around_holes};
use crate::tree::{EntryId, Status};

pub struct Assembly<'a> {
    target: &'a Target<'a>,
    /// All that have this content.
    files: &'a [EntryId],
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The file's name and identity. It is not kept open: thousands may be unfinished at once.
    temporary: Option<(OsString, (u64, u64))>,
    /// The place in `files` of the one that it will become. Those before have been left out.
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
    pub fn new(target: &'a Target<'a>, files: &'a [EntryId]) -> Self {
        Self { target, files, progress: Mutex::default() }
    }

    /// Opens the file, which the first call makes.
    fn open(&self) -> io::Result<File> {
        let mut progress = lock(&self.progress);
        loop {
            let has_more = progress.host + 1 < self.files.len();
            match self.open_beside_host(&mut progress) {
                Err(error) if has_more && progress.temporary.is_none() && !is_disk_full(&error) => {
                    self.target.fail(self.files[progress.host], &error);
                    progress.host += 1;
                }
                opened => return opened,
            }
        }
    }

    fn open_beside_host(&self, progress: &mut Progress) -> io::Result<File> {
        let parent = self.target.parent(self.files[progress.host])?;
        if let Some((name, identity)) = &progress.temporary {
            let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let file = openat(parent, name, flags, 0.into())?;
            let is_same = Status::of(&file)?.stamp.identity() == *identity;
            return if is_same { Ok(file.into()) } else { Err(io::Error::other("its temporary file was replaced")) };
        }
        let name = create::temporary_name();
        let file = create::create_new(parent, &name)?;
        progress.temporary = Some((name, Status::of(&file)?.stamp.identity()));
        file.set_len(self.target.data(self.files[0]).size).map(|()| file)
    }

    /// Gives up the content for all its files.
    fn lose(&self) {
        if lock(&self.progress).failure.replace(Failure::Lost) != Some(Failure::Lost) {
            self.target.lose(self.files);
        }
    }

    /// Leaves the content to [`make_good`](Self::make_good), unless the disk is full.
    fn fail(&self, error: io::Error) -> Result<()> {
        lock(&self.progress).failure.get_or_insert(Failure::Dest);
        if is_disk_full(&error) { self.target.settle(self.files[0], Err(error)) } else { Ok(()) }
    }

    /// Writes a chunk, by its number. The last one to come completes the content.
    pub fn add(&self, chunk: u32, blob: Option<Blob>, buffer: &mut Vec<u8>) -> Result<()> {
        let data = self.target.data(self.files[0]);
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
        self.target.monitor.advance(piece.length.into());
        let mut progress = lock(&self.progress);
        progress.chunks_written += 1;
        let is_last = progress.chunks_written == data.chunks().len();
        drop(progress);
        if is_last { self.complete(buffer) } else { Ok(()) }
    }

    /// Verifies a content whose chunks are all written by reading it back, and makes its files.
    pub fn complete(&self, buffer: &mut Vec<u8>) -> Result<()> {
        let (target, data) = (self.target, self.target.data(self.files[0]));
        let written: Vec<_> = data.chunks().iter().map(|chunk| chunk.range()).collect();
        let checked = self.open().and_then(|file| {
            let is_right = content::digest_file(&file, data.size, buffer)? == data.digest;
            if is_right { write_zeros(&file, data, &written).map(|()| file) } else { Err(not_kept()) }
        });
        let file = match checked {
            Ok(file) => file,
            Err(error) => return self.fail(error),
        };
        target.monitor.advance(data.size - written.iter().map(|range| range.end - range.start).sum::<u64>());
        let host = lock(&self.progress).host;
        let id = self.files[host];
        for &other in &self.files[host + 1..] {
            target.make_file(other, |copy| target.copy(id, &file, other, copy, buffer))?;
            target.monitor.advance(data.size);
        }
        let published = target.parent(id).and_then(|parent| {
            let (name, _) = lock(&self.progress).temporary.take().unwrap_or_default();
            target.publish(id, &mut Staged::adopt(parent.as_fd(), name, file))
        });
        target.settle(id, published)
    }

    /// To be called after all chunks have come. If DEST failed, it writes each file in order and reads it back.
    pub fn make_good(self, archive: &Archive) -> Result<()> {
        let Progress { host, failure, .. } = *lock(&self.progress);
        if failure != Some(Failure::Dest) {
            return Ok(());
        }
        // Now for its space, and again when this is dropped: a mount may upload it only some time after its close.
        self.remove_temporary();
        let (target, files) = (self.target, &self.files[host..]);
        let mut stage = Stage::in_memory(archive)?;
        files.iter().try_for_each(|&id| match target.parent(id) {
            Ok(parent) => write_in_order(target, id, parent.as_fd(), &mut stage),
            Err(error) => target.settle(id, Err(error)),
        })
    }

    fn remove_temporary(&self) {
        if let Progress { temporary: Some((name, _)), host, .. } = &*lock(&self.progress) {
            let _ = self.target.parent(self.files[*host]).map(|parent| unlinkat(parent, name, AtFlags::empty()));
        }
    }
}

fn write_in_order(target: &Target, id: EntryId, parent: BorrowedFd<'_>, stage: &mut Stage) -> Result<()> {
    let mut staged = match Staged::new(parent) {
        Ok(staged) => staged,
        Err(error) => return target.settle(id, Err(error)),
    };
    let (data, file) = (target.data(id), &staged.file);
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
        target.leave_out(id, Why::Lost);
        return Ok(());
    }
    let written = written.and_then(|()| write_zeros_in(file, data, end..data.size));
    target.settle(id, written.and_then(|()| target.publish_as(id, &mut staged, true)))
}

impl Drop for Assembly<'_> {
    /// Removes what was not finished.
    fn drop(&mut self) {
        self.remove_temporary();
    }
}
