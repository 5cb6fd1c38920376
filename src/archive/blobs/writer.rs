//! The way in for blobs. Any number of threads store contents; what the archive lacks is gathered into blocks, in
//! the order it comes, and a thread for each core compresses those. Memory is one block more than there are threads.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};

use super::delta::{Delta, Differ, Earlier, Lead};
use super::fetch::each_blob;
use super::index::{Index, IndexWriter};
use super::large;
use super::open_block::{BlockKind, OpenBlock};
use super::pack::PACK_BLOBS;
use super::pack_table::PackTable;
use super::packer::{Deltas, Encoding, Packer};
use super::role::Role;
use super::store::Blobs;
use super::table::IdSet;
use crate::archive::format;
use crate::archive::format::name::ObjectId;
use crate::archive::objects::Objects;
use crate::content::{self, ContentId, Cuts, Digest, Hole, MAX_CHUNK, Piece, ReadAhead};
use crate::error::{Context, Error, Result};
use crate::parallel::{self, lock};
use crate::spill::spool_directory;
use crate::tree::FileData;

struct Open {
    /// One of each kind.
    blocks: [OpenBlock; BlockKind::COUNT],
    stored: IdSet,
}

/// What the compressing threads share.
struct Packing<'a> {
    queue: Mutex<Receiver<OpenBlock>>,
    /// For each kind of block, since a buffer that has held a large one keeps its memory.
    spare_buffers: Mutex<[Vec<Vec<u8>>; BlockKind::COUNT]>,
    /// File lists get packs of their own, so that the loss of some file data does not take a whole set with it.
    list_packer: Mutex<Packer<'a>>,
    differ: Option<Differ<'a>>,
    index: Mutex<IndexWriter<'a>>,
    packs: Mutex<Vec<(ObjectId, u64)>>,
    failure: Mutex<Option<Error>>,
}

pub struct Writer<'a> {
    objects: &'a Objects<'a>,
    /// What the archive had when this began.
    index: Index<'a>,
    cuts: Cuts,
    level: i32,
    open: Mutex<Open>,
    queue: SyncSender<OpenBlock>,
    packing: &'a Packing<'a>,
    new_bytes: AtomicU64,
}

/// What a [`Writer`] added.
pub struct Written {
    /// Each with its length.
    pub packs: Vec<(ObjectId, u64)>,
    /// File data, before compression.
    pub new_bytes: u64,
}

/// Runs `produce`, and leaves all that it stores in packs, and those in an index. Nothing is synced.
pub fn write<T>(blobs: &Blobs, encoding: Encoding, produce: impl FnOnce(&Writer) -> Result<T>) -> Result<(T, Written)> {
    let (objects, index) = (&blobs.objects, blobs.index()?);
    let Encoding { level, parity, .. } = encoding;
    let makes_deltas = encoding.deltas == Deltas::Make && objects.version >= 2;
    let has_deltas = index.inventory().packs_with_deltas().next().is_some();
    let keeps_bases = makes_deltas || encoding.deltas == Deltas::Later && has_deltas;
    let has_bases = index.inventory().live_packs().next().is_some();
    let packer = || Packer::new(objects, encoding, keeps_bases);
    let (sender, receiver) = sync_channel(0);
    let packing = Packing {
        queue: Mutex::new(receiver),
        spare_buffers: Mutex::default(),
        list_packer: Mutex::new(packer()?),
        differ: (makes_deltas && has_bases).then(|| Differ::new(objects, index.clone(), level)),
        index: Mutex::new(IndexWriter::new(objects, parity)),
        packs: Mutex::default(),
        failure: Mutex::default(),
    };
    let packers: Vec<_> = (0..objects.threads()).map(|_| packer()).collect::<Result<_>>()?;
    let produced = std::thread::scope(|scope| {
        for packer in packers {
            scope.spawn(|| packing.run(packer));
        }
        let writer = Writer {
            objects,
            index,
            cuts: Cuts::for_files(objects.chunk_seed),
            level,
            open: Mutex::new(Open { blocks: Default::default(), stored: IdSet::new(&objects.sealer) }),
            queue: sender,
            packing: &packing,
            new_bytes: AtomicU64::new(0),
        };
        let produced = produce(&writer).and_then(|result| writer.flush().map(|()| result));
        produced.map(|result| (result, writer.new_bytes.load(Ordering::Relaxed))).map_err(|error| packing.fail(error))
    });
    match (produced, lock(&packing.failure).take()) {
        (Ok((result, new_bytes)), None) => {
            packing.record(lock(&packing.list_packer).flush())?;
            lock(&packing.index).flush()?;
            Ok((result, Written { packs: std::mem::take(&mut lock(&packing.packs)), new_bytes }))
        }
        (_, failure) => Err(failure.unwrap_or(Error::Interrupted)),
    }
}

/// Stores blobs anew, each given with whether it is part of a file list. Says whether all of them could be read.
pub fn copy_blobs(blobs: &Blobs, writer: &Writer, wanted: Vec<(ContentId, bool)>) -> Result<bool> {
    let has_all = Mutex::new(true);
    each_blob(blobs, wanted.into_iter().map(|it| (it.0, it)), |(): &mut (), &(id, is_list), blob| {
        let Some(blob) = blob else {
            *lock(&has_all) = false;
            return Ok(());
        };
        blobs.objects.monitor.advance(blob.bytes.len() as u64);
        writer.store_again(id, blob.bytes, Role::of(blob.bytes, is_list))
    })?;
    Ok(parallel::unshare(has_all))
}

impl Packing<'_> {
    /// The first failure is the cause of any others.
    fn fail(&self, error: Error) {
        lock(&self.failure).get_or_insert(error);
    }

    fn has_failed(&self) -> bool {
        lock(&self.failure).is_some()
    }

    /// Notes a pack, if one has been written.
    fn record(&self, pack: Result<Option<(PackTable, u64)>>) -> Result<()> {
        let Some((table, length)) = pack? else { return Ok(()) };
        lock(&self.packs).push((table.id(), length));
        lock(&self.index).add(table, length)
    }

    /// Takes blocks until there are no more, even after a failure, so that no sender waits for ever.
    fn run(&self, mut packer: Packer) {
        let next = || lock(&self.queue).recv().ok();
        while let Some(mut block) = next() {
            if self.has_failed() {
                continue;
            }
            let pack = match block.kind {
                BlockKind::List => lock(&self.list_packer).add(&mut block, self.differ.as_ref()),
                _ => packer.add(&mut block, self.differ.as_ref()),
            };
            self.record(pack).unwrap_or_else(|error| self.fail(error));
            lock(&self.spare_buffers)[block.kind as usize].push(block.bytes);
        }
        if !self.has_failed() {
            self.record(packer.flush()).unwrap_or_else(|error| self.fail(error));
        }
    }
}

impl Writer<'_> {
    /// Whether the archive had this blob when this began, in a pack that a new set can rely on.
    pub fn has(&self, id: ContentId) -> Result<bool> {
        self.index.has(id)
    }

    /// As [`has`](Self::has), for all the blobs of a content.
    pub fn has_all(&self, file: &FileData) -> Result<bool> {
        self.index.has_all(file)
    }

    /// As [`has`](Self::has), and with this length.
    pub fn has_piece(&self, piece: Piece) -> Result<bool> {
        Ok(self.index.dependable_route(piece.id)?.is_some_and(|route| route.length == piece.length))
    }

    /// Whether any file data has come that the archive did not have.
    pub fn has_new_data(&self) -> bool {
        self.new_bytes.load(Ordering::Relaxed) > 0
    }

    /// Whether it helps to know what a file held before.
    pub fn makes_deltas(&self) -> bool {
        self.packing.differ.is_some()
    }

    /// Stores a content of at most [`MAX_CHUNK`] bytes.
    pub fn store_small(&self, bytes: &[u8], earlier: Option<&Arc<Earlier>>) -> Result<Digest> {
        let digest = Digest::of(bytes);
        if !bytes.is_empty() {
            self.store_blob(digest.id, bytes, earlier.map(|it| it.lead(0)), || Role::of(bytes, false))?;
        }
        Ok(digest)
    }

    /// Stores a content of any size. `read` fills a buffer from an offset; it is asked for each byte outside the
    /// holes once, in order. `buffer` is scratch space.
    pub fn store<E: From<Error>>(
        &self,
        size: u64,
        holes: Vec<Hole>,
        earlier: Option<&Arc<Earlier>>,
        buffer: &mut Vec<u8>,
        mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<FileData, E> {
        if size <= MAX_CHUNK as u64 {
            buffer.resize(buffer.len().max(size as usize), 0);
            let bytes = &mut buffer[..size as usize];
            content::read_around_holes(0, bytes, &holes, read)?;
            return Ok(FileData::new(size, self.store_small(bytes, earlier)?, holes, Vec::new()));
        }
        let store = self.chunk_storer(earlier);
        let (digest, chunks) = large::store(&store, &self.cuts, size, &holes, buffer, |offset, part| {
            self.objects.monitor.proceed()?;
            read(offset, part)
        })?;
        Ok(FileData::new(size, digest, holes, chunks))
    }

    /// Stores a content whose size is not known, as it would be stored if it were. Its cells of zeros become holes.
    /// `read` gives the next bytes and says how many; it fills the buffer unless the content ends.
    pub fn store_stream(
        &self,
        earlier: Option<&Arc<Earlier>>,
        read: impl FnMut(&mut [u8]) -> Result<usize>,
    ) -> Result<FileData> {
        let mut stream = ReadAhead::new(large::LONG as usize, read)?;
        let file = if let Some(size) = stream.size() {
            self.store(size, Vec::new(), earlier, &mut Vec::new(), |_, part| stream.read(part).map(drop))?
        } else {
            let store = self.chunk_storer(earlier);
            let (size, digest, chunks) = large::store_stream(&store, &self.cuts, |part| stream.read(part))?;
            FileData::new(size, digest, Vec::new(), chunks)
        };
        Ok(file.with_gaps_as_holes())
    }

    /// Stores some `chunks` of a large content that is cut as this archive cuts. `read` is asked for each of them.
    /// False if the bytes of one are not what its id says.
    pub fn store_chunks<E: From<Error>>(
        &self,
        file: &FileData,
        chunks: &[Piece],
        earlier: Option<&Arc<Earlier>>,
        buffer: &mut Vec<u8>,
        read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<bool, E> {
        large::store_some(&self.chunk_storer(earlier), file, chunks, buffer, read)
    }

    fn chunk_storer(&self, earlier: Option<&Arc<Earlier>>) -> impl Fn(Piece, &[u8], &dyn Fn() -> Role) -> Result<()> {
        move |piece, chunk, role| {
            self.objects.monitor.proceed()?;
            self.store_blob(piece.id, chunk, earlier.map(|it| it.lead(piece.offset)), role)
        }
    }

    /// Stores a part of a file list.
    pub fn store_list_blob(&self, bytes: &[u8]) -> Result<ContentId> {
        let id = ContentId::of(bytes);
        self.store_blob(id, bytes, None, || Role::List).map(|()| id)
    }

    fn store_blob(&self, id: ContentId, bytes: &[u8], lead: Option<Lead>, role: impl FnOnce() -> Role) -> Result<()> {
        if self.index.has(id)? { Ok(()) } else { self.gather(id, bytes, role(), lead) }
    }

    /// Stores a blob whole though the index has it, as when its pack is damaged or is to go.
    pub fn store_again(&self, id: ContentId, bytes: &[u8], role: Role) -> Result<()> {
        self.gather(id, bytes, role, None)
    }

    /// Stores a delta from another pack as it is.
    pub fn store_delta(&self, delta: Delta, is_list: bool) -> Result<()> {
        // Against other bases it is another copy, which may be the only one of any use.
        let key = ContentId::of(&format::encoded(&delta.record));
        let kind = if is_list { BlockKind::List } else { BlockKind::Solid };
        self.add_once(key, kind, delta.bytes.len(), |block| block.push_delta(delta))
    }

    fn gather(&self, id: ContentId, bytes: &[u8], role: Role, lead: Option<Lead>) -> Result<()> {
        self.add_once(id, BlockKind::of(role), bytes.len(), |block| block.push(id, bytes, role, lead))
    }

    /// Calls `add` with a block that has room, unless this key has been stored already.
    fn add_once(&self, key: ContentId, kind: BlockKind, length: usize, add: impl FnOnce(&mut OpenBlock)) -> Result<()> {
        let mut open = lock(&self.open);
        if !open.stored.insert(key).or_else(|error| Err(error).context("keep a table in", spool_directory()))? {
            return Ok(());
        }
        let (block, size) = (&mut open.blocks[kind as usize], kind.size(self.level));
        if block.length() + length > size || block.weight() >= PACK_BLOBS {
            self.send(block)?;
        }
        if block.is_empty() {
            block.kind = kind;
            block.bytes = lock(&self.packing.spare_buffers)[kind as usize].pop().unwrap_or_default();
            block.bytes.reserve_exact(size);
            crate::sys::prefer_huge_pages(&mut block.bytes);
        }
        add(block);
        if kind != BlockKind::List {
            self.new_bytes.fetch_add(length as u64, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Waits for a compressing thread to be free.
    fn send(&self, block: &mut OpenBlock) -> Result<()> {
        let is_sent = block.is_empty() || self.queue.send(std::mem::take(block)).is_ok();
        // The real cause is kept, and takes this one's place.
        if is_sent && !self.packing.has_failed() { Ok(()) } else { Err(Error::Interrupted) }
    }

    /// Hands over the blocks of file data that are not full, so that they are compressed while the list is made.
    pub fn flush_data(&self) -> Result<()> {
        let blocks = &mut lock(&self.open).blocks;
        blocks.iter_mut().filter(|block| block.kind != BlockKind::List).try_for_each(|block| self.send(block))
    }

    fn flush(&self) -> Result<()> {
        self.flush_data()?;
        self.send(&mut lock(&self.open).blocks[BlockKind::List as usize])
    }
}
