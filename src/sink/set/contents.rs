//! One open file's content into the archive, with as little work as what is already known allows.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use super::remembered::{Reading, Remembered};
use crate::archive::{Earlier, Writer};
use crate::content::{self, ContentId, Digest, Hole, MAX_CHUNK};
use crate::error::Error;
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::source::directory::Opened;
use crate::tree::{FileData, Time};
use crate::volume::catalog::Stored;

/// No file system puts a hole beside data in a file this small.
const ONE_BLOCK: u64 = 4096;

/// What stops one file, or the whole backup.
pub enum Trouble {
    File(io::Error),
    Fatal(Error),
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        Self::File(error)
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

/// What each reading thread has for itself.
#[derive(Default)]
pub struct Buffers {
    bytes: Vec<u8>,
    /// The small content that was stored last, and its length. Copies of a file are read one after another, and
    /// comparing is quicker than hashing.
    last_bytes: Vec<u8>,
    last: Option<(usize, Digest)>,
}

pub struct Contents<'a, 'w> {
    writer: &'a Writer<'w>,
    monitor: &'a dyn Monitor,
    rehash: bool,
    /// The last large content of each size and sample in this batch. A file that matches one is hashed before it is
    /// cut: if it is the same content, that is all the work.
    large: Mutex<HashMap<(u64, ContentId), FileData>>,
    /// The contents of this batch's links, each read by whoever comes first.
    linked: Mutex<HashMap<Stored, Arc<Mutex<Option<FileData>>>>>,
    linked_earlier: Remembered,
}

impl<'a, 'w> Contents<'a, 'w> {
    pub fn new(writer: &'a Writer<'w>, rehash: bool, monitor: &'a dyn Monitor) -> Self {
        Self {
            writer,
            monitor,
            rehash,
            large: Mutex::default(),
            linked: Mutex::default(),
            linked_earlier: Remembered::new(),
        }
    }

    /// Frees the memory of a batch that others follow.
    pub fn end_batch(&mut self) {
        lock(&self.large).clear();
        for (stored, slot) in lock(&self.linked).drain() {
            if let Some(content) = lock(&slot).take() {
                let reading = Reading { ctime: Time::default(), content, xattrs: Box::default() };
                self.linked_earlier.insert(stored.digest.id.0, &reading);
            }
        }
    }

    /// The content of a link, and whether it had to be read. What is read must be what the link names.
    pub fn read_link(
        &self,
        file: &Opened,
        stored: Stored,
        earlier: Option<&Arc<Earlier>>,
        buffers: &mut Buffers,
    ) -> Result<(FileData, bool), Trouble> {
        let slot = lock(&self.linked).entry(stored).or_default().clone();
        let mut slot = lock(&slot);
        if slot.is_none() {
            let known = self.linked_earlier.get(stored.digest.id.0).map(|reading| reading.content);
            *slot = known.filter(|content| (content.size, content.digest) == (stored.size, stored.digest));
        }
        if let Some(known) = slot.as_ref().filter(|_| file.is_trusted || file.is_stub()) {
            return Ok((known.clone(), false));
        }
        // The archive knows a large content only by its chunks.
        if file.is_trusted && !self.rehash && stored.size <= MAX_CHUNK as u64 && self.writer.has(stored.digest.id)? {
            let known = FileData::new(stored.size, stored.digest, file.holes(stored.size)?, Vec::new());
            return Ok((slot.insert(known).clone(), false));
        }
        match self.read(file, stored.size, earlier, buffers)? {
            read if read.digest == stored.digest => Ok((slot.insert(read).clone(), true)),
            _ => Err(io::Error::other("it is a link whose bytes are damaged; see `sis check` on its volume").into()),
        }
    }

    pub fn read(
        &self,
        file: &Opened,
        size: u64,
        earlier: Option<&Arc<Earlier>>,
        buffers: &mut Buffers,
    ) -> Result<FileData, Trouble> {
        let read = |offset, part: &mut [u8]| match file.read_exact_at(part, offset) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(io::Error::other("it is shorter than its size says").into())
            }
            other => other.map_err(Trouble::File),
        };
        // Before any read: reading makes preallocated space look like data.
        let mut holes = if size > ONE_BLOCK { file.holes(size)? } else { Vec::new() };
        if size > MAX_CHUNK as u64 {
            return self.read_large(size, holes, earlier, &mut buffers.bytes, read);
        }
        buffers.bytes.resize(buffers.bytes.len().max(size as usize), 0);
        let bytes = &mut buffers.bytes[..size as usize];
        content::read_around_holes(0, bytes, &holes, read)?;
        if size <= ONE_BLOCK && content::is_zero(bytes) {
            holes = file.holes(size)?;
        }
        let digest = match buffers.last {
            Some((length, digest)) if buffers.last_bytes[..length] == *bytes => digest,
            _ => self.writer.store_small(bytes, earlier)?,
        };
        buffers.last = Some((bytes.len(), digest));
        std::mem::swap(&mut buffers.bytes, &mut buffers.last_bytes);
        Ok(FileData::new(size, digest, holes, Vec::new()))
    }

    fn read_large(
        &self,
        size: u64,
        holes: Vec<Hole>,
        earlier: Option<&Arc<Earlier>>,
        buffer: &mut Vec<u8>,
        read: impl Fn(u64, &mut [u8]) -> Result<(), Trouble>,
    ) -> Result<FileData, Trouble> {
        let mut sample = [0; ONE_BLOCK as usize];
        let middle = content::data_ranges(&holes, size / 2..size / 2 + ONE_BLOCK).next();
        middle.map_or(Ok(()), |at| read(at.start, &mut sample[..(at.end - at.start) as usize]))?;
        let key = (size, ContentId::of(&sample));
        let known = lock(&self.large).get(&key).cloned();
        if let Some(known) = known {
            let read = |offset, part: &mut [u8]| read(offset, part).and_then(|()| Ok(self.monitor.proceed()?));
            if content::digest(size, &holes, buffer, read)? == known.digest {
                self.monitor.advance(size);
                return Ok(FileData::new(size, known.digest, holes, known.chunks().to_vec()));
            }
        }
        let counted =
            |offset, part: &mut [u8]| read(offset, part).inspect(|()| self.monitor.advance(part.len() as u64));
        let stored = self.writer.store(size, holes, earlier, buffer, counted)?;
        self.monitor.advance(size - stored.dense_size());
        lock(&self.large).insert(key, stored.clone());
        Ok(stored)
    }
}
