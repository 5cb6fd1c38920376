//! The way in for blobs. Any number of threads store contents; what the archive lacks is gathered into blocks, in
//! the order it comes, and a thread for each core compresses those. Memory is one block more than there are threads.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};

use super::format::PackTable;
use super::index::{Index, IndexWriter};
use super::name::ObjectId;
use super::pack::{Batch, PACK_BLOBS, Packer, Role, block_size};
use super::{Archive, calls};
use crate::content::{self, Chunker, ContentId, Cuts, Digest, Hasher, Hole, MAX_CHUNK, Piece};
use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::tree::FileData;

/// Blocks of file lists are small, because later sets pick single chunks out of them.
const LIST_BLOCK: usize = 4 << 20;

#[derive(Default)]
struct Open {
    /// For file data and for file lists.
    batches: [Batch; 2],
    stored: HashSet<ContentId>,
}

/// What the compressing threads share.
struct Packing<'a> {
    queue: Mutex<Receiver<Batch>>,
    spare_buffers: Mutex<Vec<Vec<u8>>>,
    index: Mutex<IndexWriter<'a>>,
    packs: Mutex<Vec<(ObjectId, u64)>>,
    failure: Mutex<Option<Error>>,
}

pub struct Writer<'a> {
    archive: &'a Archive<'a>,
    index: Arc<Index>,
    cuts: Cuts,
    block_size: usize,
    open: Mutex<Open>,
    queue: SyncSender<Batch>,
    packing: &'a Packing<'a>,
    new_bytes: AtomicU64,
}

/// What a [`Writer`] added.
pub(super) struct Written {
    /// Each with its length.
    pub packs: Vec<(ObjectId, u64)>,
    /// File data, before compression.
    pub new_bytes: u64,
}

impl Archive<'_> {
    /// Runs `produce`, and leaves all that it stores in packs, and those in an index. Nothing is synced.
    pub(super) fn write<T>(
        &self,
        level: i32,
        parity: u8,
        produce: impl FnOnce(&Writer) -> Result<T>,
    ) -> Result<(T, Written)> {
        let index = self.index()?;
        let (sender, receiver) = sync_channel(0);
        let (spare_buffers, packs, failure) = Default::default();
        let index_writer = Mutex::new(IndexWriter::new(self, parity));
        let packing = Packing { queue: Mutex::new(receiver), spare_buffers, index: index_writer, packs, failure };
        let packers: Vec<_> = (0..self.threads()).map(|_| Packer::new(self, level, parity)).collect::<Result<_>>()?;
        let produced = std::thread::scope(|scope| {
            for packer in packers {
                scope.spawn(|| packing.run(packer));
            }
            let writer = Writer {
                archive: self,
                index,
                cuts: Cuts::for_files(self.chunk_seed()),
                block_size: block_size(level),
                open: Mutex::default(),
                queue: sender,
                packing: &packing,
                new_bytes: AtomicU64::new(0),
            };
            let produced = produce(&writer).and_then(|result| writer.flush().map(|()| result));
            produced
                .map(|result| (result, writer.new_bytes.load(Ordering::Relaxed)))
                .map_err(|error| packing.fail(error))
        });
        match (produced, lock(&packing.failure).take()) {
            (Ok((result, new_bytes)), None) => {
                lock(&packing.index).flush()?;
                Ok((result, Written { packs: std::mem::take(&mut lock(&packing.packs)), new_bytes }))
            }
            (_, failure) => Err(failure.unwrap_or(Error::Interrupted)),
        }
    }
}

impl Packing<'_> {
    /// The first failure is the cause of any others.
    fn fail(&self, error: Error) {
        lock(&self.failure).get_or_insert(error);
    }

    fn has_failed(&self) -> bool {
        lock(&self.failure).is_some()
    }

    /// Takes batches until there are no more, even after a failure, so that no sender waits for ever.
    fn run(&self, mut packer: Packer) {
        let record = |pack: Result<Option<(PackTable, u64)>>| {
            let recorded = pack.and_then(|pack| {
                pack.map_or(Ok(()), |(table, length)| {
                    lock(&self.packs).push((ObjectId(table.id), length));
                    lock(&self.index).add(table, length)
                })
            });
            recorded.unwrap_or_else(|error| self.fail(error));
        };
        let next = || lock(&self.queue).recv().ok();
        while let Some(mut batch) = next() {
            if !self.has_failed() {
                record(packer.add(&mut batch));
                lock(&self.spare_buffers).push(batch.bytes);
            }
        }
        if !self.has_failed() {
            record(packer.flush());
        }
    }
}

impl Writer<'_> {
    /// What the archive had when this began.
    pub fn index(&self) -> &Index {
        &self.index
    }

    /// Whether the archive had this blob when this began, in a pack that a new set can rely on.
    pub fn has(&self, id: ContentId) -> Result<bool> {
        Ok(self.index.has(id))
    }

    /// As [`has`](Self::has), for all the blobs of a content.
    pub fn has_all(&self, file: &FileData) -> Result<bool> {
        Ok(self.index.has_all(file))
    }

    pub(super) fn list_cuts(&self) -> Cuts {
        Cuts::for_lists(self.archive.chunk_seed())
    }

    /// Stores a content of at most [`MAX_CHUNK`] bytes.
    pub fn store_small(&self, bytes: &[u8]) -> Result<Digest> {
        let digest = Digest::of(bytes);
        if !bytes.is_empty() {
            self.store_blob(digest.id, bytes, Role::of(bytes, false))?;
        }
        Ok(digest)
    }

    /// Stores a content of any size. `read` fills a buffer from an offset; it is asked for each byte outside the
    /// holes once, in order. `buffer` is scratch space.
    pub fn store<E: From<Error>>(
        &self,
        size: u64,
        holes: Vec<Hole>,
        buffer: &mut Vec<u8>,
        read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<FileData, E> {
        if size <= MAX_CHUNK as u64 {
            buffer.resize(buffer.len().max(size as usize), 0);
            let bytes = &mut buffer[..size as usize];
            content::read_around_holes(0, bytes, &holes, read)?;
            return Ok(FileData::new(size, self.store_small(bytes)?, holes, Vec::new()));
        }
        let mut hasher = Hasher::new(size);
        let mut is_code = false;
        let mut chunker = Chunker::new(&self.cuts, |piece: Piece, chunk: &[u8]| {
            is_code |= piece.offset == 0 && calls::is_code(chunk);
            self.store_blob(piece.id, chunk, if is_code { Role::Code(piece.offset) } else { Role::Data })
        });
        content::scan(size, &holes, buffer, read, |offset, window| {
            self.archive.monitor().proceed()?;
            hasher.update(offset, window);
            Ok(chunker.update(offset, window)?)
        })?;
        Ok(FileData::new(size, hasher.finish(), holes, chunker.finish()?))
    }

    pub(super) fn store_blob(&self, id: ContentId, bytes: &[u8], role: Role) -> Result<()> {
        if self.index.has(id) { Ok(()) } else { self.store_again(id, bytes, role) }
    }

    /// Stores a blob though the index has it, as when its pack is damaged or is to go.
    pub(super) fn store_again(&self, id: ContentId, bytes: &[u8], role: Role) -> Result<()> {
        let mut open = lock(&self.open);
        if !open.stored.insert(id) {
            return Ok(());
        }
        let list = role == Role::List;
        let limit = if list { LIST_BLOCK } else { self.block_size };
        let batch = &mut open.batches[usize::from(list)];
        if batch.bytes.len() + bytes.len() > limit || batch.blobs.len() >= PACK_BLOBS {
            self.send(batch)?;
        }
        if batch.blobs.is_empty() {
            batch.bytes = lock(&self.packing.spare_buffers).pop().unwrap_or_default();
            batch.bytes.reserve_exact(limit);
            crate::sys::prefer_huge_pages(&mut batch.bytes);
        }
        batch.push(id, bytes, role);
        self.new_bytes.fetch_add(if list { 0 } else { bytes.len() as u64 }, Ordering::Relaxed);
        Ok(())
    }

    /// Waits for a compressing thread to be free.
    fn send(&self, batch: &mut Batch) -> Result<()> {
        let is_sent = batch.blobs.is_empty() || self.queue.send(std::mem::take(batch)).is_ok();
        // The real cause is kept, and takes this one's place.
        if is_sent && !self.packing.has_failed() { Ok(()) } else { Err(Error::Interrupted) }
    }

    /// Hands over the blocks that are not full.
    pub(super) fn flush(&self) -> Result<()> {
        lock(&self.open).batches.iter_mut().try_for_each(|batch| self.send(batch))
    }
}
