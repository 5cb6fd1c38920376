//! A chunked content, put together under a temporary name beside one of its files. Its chunks come in any order and
//! on any thread. It gets its name only once its bytes, as a whole, have the digest that the set names.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;

use rustix::fs::{AtFlags, OFlags, openat, unlinkat};

use super::files::write_zeros;
use super::target::Target;
use crate::archive::Blob;
use crate::content;
use crate::error::{Result, is_disk_full};
use crate::parallel::lock;
use crate::text::cause;
use crate::tree::create::{self, Staged, write_around_holes};
use crate::tree::{EntryId, Status};

pub struct Assembly<'a> {
    target: &'a Target<'a>,
    /// All that have this content.
    files: &'a [EntryId],
    lost: &'a AtomicU64,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The file's name and identity. It is not kept open: thousands may be unfinished at once.
    temporary: Option<(OsString, (u64, u64))>,
    /// The place in `files` of the one that it will become. Those before have been left out.
    host: usize,
    chunks_written: usize,
    has_failed: bool,
}

impl<'a> Assembly<'a> {
    pub fn new(target: &'a Target<'a>, files: &'a [EntryId], lost: &'a AtomicU64) -> Self {
        Self { target, files, lost, progress: Mutex::default() }
    }

    /// Opens the file, which the first call makes.
    fn open(&self) -> io::Result<File> {
        let mut progress = lock(&self.progress);
        loop {
            let has_more = progress.host + 1 < self.files.len();
            match self.open_beside_host(&mut progress) {
                Err(error) if has_more && progress.temporary.is_none() && !is_disk_full(&error) => {
                    self.target.leave_out(self.files[progress.host], &cause(&error));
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

    /// Gives up the content, once, for all its files. Without an error, the archive has lost it.
    fn fail(&self, error: Option<io::Error>) -> Result<()> {
        match error {
            _ if std::mem::replace(&mut lock(&self.progress).has_failed, true) => {}
            None => self.target.lose(self.files, self.lost),
            Some(error) if is_disk_full(&error) => return self.target.settle(self.files[0], Err(error)),
            Some(error) => self.files.iter().for_each(|&id| self.target.leave_out(id, &cause(&error))),
        }
        Ok(())
    }

    /// Writes a chunk, by its number. The last one to come completes the content.
    pub fn add(&self, chunk: u32, blob: Option<Blob>, buffer: &mut Vec<u8>) -> Result<()> {
        let data = self.target.data(self.files[0]);
        let piece = data.chunks()[chunk as usize];
        let Some(blob) = blob.filter(|blob| blob.bytes.len() == piece.length as usize) else {
            return self.fail(None);
        };
        if lock(&self.progress).has_failed {
            return Ok(());
        } else if let Err(error) =
            self.open().and_then(|file| write_around_holes(&file, piece.offset, blob.bytes, data.holes()))
        {
            return self.fail(Some(error));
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
            is_right.then(|| write_zeros(&file, data, &written).map(|()| file)).transpose()
        });
        let file = match checked {
            Ok(Some(file)) => file,
            other => return self.fail(other.err()),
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
}

impl Drop for Assembly<'_> {
    /// Removes what was not finished.
    fn drop(&mut self) {
        if let Progress { temporary: Some((name, _)), host, .. } = &*lock(&self.progress) {
            let _ = self.target.parent(self.files[*host]).map(|parent| unlinkat(parent, name, AtFlags::empty()));
        }
    }
}
