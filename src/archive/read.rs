//! Getting blobs out of packs. No byte is handed out before it has been hashed and found to be what was asked for,
//! except to a caller that says it will hash the whole content.

use std::collections::{HashSet, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};

use super::Archive;
use super::index::{Index, Place};
use super::name::{Name, ObjectId};
use crate::content::{ContentId, Digest};
use crate::error::Result;
use crate::parallel::{self, lock};
use crate::tree::FileData;

const CACHE_BYTES: usize = 64 << 20;

/// A blob whose bytes have been hashed, or else come from a block whose seal held.
#[derive(Clone, Copy)]
pub struct Blob<'a> {
    pub bytes: &'a [u8],
    /// `None` where the caller has taken the hashing on itself.
    pub digest: Option<Digest>,
}

impl<'a> Blob<'a> {
    pub fn of(bytes: &'a [u8]) -> Self {
        Self { bytes, digest: Some(Digest::of(bytes)) }
    }

    fn verify(id: ContentId, place: Place, block: &'a [u8]) -> Option<Self> {
        place.bytes(block).map(Self::of).filter(|blob| blob.digest.is_some_and(|digest| digest.id == id))
    }
}

/// The blob that [`Archive::read_at`] used last, so that small reads do not verify it over and over.
#[derive(Default)]
pub struct Recent(Option<(ContentId, Vec<u8>)>);

/// A decoded block, by its pack and offset. It is locked while it is being decoded.
type Slot = ((ObjectId, u32), usize, Arc<Mutex<Option<Arc<Vec<u8>>>>>);

/// The blocks used last, the most recent first, and the bytes that they may take if that is more than usual.
#[derive(Default)]
pub(super) struct Cache(Mutex<VecDeque<Slot>>, usize);

impl Cache {
    pub fn clear(&self) {
        lock(&self.0).clear();
    }

    fn get(&self, key: (ObjectId, u32), size: usize, decode: impl FnOnce() -> Result<Vec<u8>>) -> Result<Arc<Vec<u8>>> {
        let mut slots = lock(&self.0);
        let known = slots.iter().position(|slot| slot.0 == key).and_then(|at| slots.remove(at));
        let slot = known.unwrap_or_else(|| (key, size, Arc::default()));
        slots.push_front(slot.clone());
        while slots.len() > 2
            && (slots.len() > 256 || slots.iter().map(|slot| slot.1).sum::<usize>() > CACHE_BYTES.max(self.1))
        {
            slots.pop_back();
        }
        drop(slots);
        let mut block = lock(&slot.2);
        match &*block {
            Some(block) => Ok(block.clone()),
            None => Ok(block.insert(Arc::new(decode()?)).clone()),
        }
    }
}

/// The wanted blobs of one block. Threads that have run out of blocks help with it.
struct Job<'a, T> {
    wanted: &'a [(Option<Place>, ContentId, T)],
    next: AtomicUsize,
    block: Mutex<Weak<(Vec<u8>, bool)>>,
}

impl Archive<'_> {
    /// Keeps more decoded blocks, for a reader that cannot choose its order.
    pub fn cache_up_to(&mut self, bytes: usize) {
        self.cache.1 = bytes;
    }

    fn decode(&self, index: &Index, place: Place) -> Result<(Vec<u8>, bool)> {
        let block = &index.blocks[place.block as usize];
        self.read_block(index.pack_of(place).id, block.within.clone(), block.decoded)
    }

    /// A blob from the first of these places that has it sound.
    pub(super) fn blob_from(
        &self,
        index: &Index,
        id: ContentId,
        places: impl Iterator<Item = Place>,
    ) -> Result<Option<Vec<u8>>> {
        for place in places {
            let block = &index.blocks[place.block as usize];
            let key = (index.pack_of(place).id, block.within.start);
            let block = self.cache.get(key, block.decoded as usize, || Ok(self.decode(index, place)?.0))?;
            if let Some(blob) = Blob::verify(id, place, &block) {
                return Ok(Some(blob.bytes.to_vec()));
            }
        }
        Ok(None)
    }

    /// One blob, through the cache of blocks; `None` if it is lost.
    pub fn blob(&self, id: ContentId) -> Result<Option<Vec<u8>>> {
        let index = self.index()?;
        match self.blob_from(&index, id, index.places(id))? {
            None => self.moved_blob(&index, id),
            found => Ok(found),
        }
    }

    /// A `forget` may have moved a blob to a new pack since `index` was read, and may go on moving others.
    fn moved_blob(&self, index: &Arc<Index>, id: ContentId) -> Result<Option<Vec<u8>>> {
        // The packs for which the index has been read anew. One that is still listed after that has not moved.
        let (mut index, mut looked_for) = (index.clone(), HashSet::new());
        loop {
            let mut gone = Vec::new();
            for pack in index.places(id).map(|place| index.pack_of(place).id) {
                if !looked_for.contains(&pack) && self.objects.range(Name::Pack(pack), 0..1)?.is_none() {
                    gone.push(pack);
                }
            }
            if gone.is_empty() {
                return Ok(None);
            } else if Arc::ptr_eq(&index, &self.index()?) {
                self.refresh();
                looked_for.extend(gone);
            }
            index = self.index()?;
            if let Some(blob) = self.blob_from(&index, id, index.places(id))? {
                return Ok(Some(blob));
            }
        }
    }

    /// Fills `buffer` from a content at `offset`; past its end come zeros. A lost piece is a `Damaged` error.
    pub fn read_at(&self, file: &FileData, offset: u64, buffer: &mut [u8], recent: &mut Recent) -> Result<()> {
        buffer.fill(0);
        let end = offset.saturating_add(buffer.len() as u64);
        let first = file.chunks().partition_point(|chunk| chunk.range().end <= offset);
        let whole = file.pieces().take(usize::from(!file.is_chunked() && offset < file.size));
        for piece in whole.chain(file.chunks()[first..].iter().copied()).take_while(|piece| piece.offset < end) {
            if recent.0.as_ref().is_none_or(|(id, _)| *id != piece.id) {
                recent.0 = self.blob(piece.id)?.map(|bytes| (piece.id, bytes));
            }
            let Some((_, bytes)) = recent.0.as_ref().filter(|(_, bytes)| bytes.len() == piece.length as usize) else {
                return Err(self.objects.damaged(format!("the content {} is lost", file.digest.id)));
            };
            let shared = piece.offset.max(offset)..piece.range().end.min(end);
            let within = |base: u64| (shared.start - base) as usize..(shared.end - base) as usize;
            buffer[within(offset)].copy_from_slice(&bytes[within(piece.offset)]);
        }
        Ok(())
    }

    /// Calls `visit` for each wanted blob, with `None` if it is lost: on all cores, and with each block decoded once.
    pub fn each_blob<S: Default, T: Sync>(
        &self,
        wanted: impl IntoIterator<Item = (ContentId, T)>,
        visit: impl Fn(&mut S, &T, Option<Blob>) -> Result<()> + Sync,
    ) -> Result<()> {
        self.each_blob_unless(wanted, |_| false, visit)
    }

    /// As [`each_blob`](Self::each_blob), but a blob that `is_hashed_later` is not hashed here if its block's seal held.
    pub fn each_blob_unless<S: Default, T: Sync>(
        &self,
        wanted: impl IntoIterator<Item = (ContentId, T)>,
        is_hashed_later: impl Fn(&T) -> bool + Sync,
        visit: impl Fn(&mut S, &T, Option<Blob>) -> Result<()> + Sync,
    ) -> Result<()> {
        let index = self.index()?;
        self.cache.clear();
        let mut wanted: Vec<_> = wanted.into_iter().map(|(id, tag)| (index.places(id).next(), id, tag)).collect();
        wanted.sort_unstable_by_key(|&(place, ..)| place);
        let groups = wanted.chunk_by(|a, b| a.0.map(|place| place.block) == b.0.map(|place| place.block));
        let jobs: Vec<_> =
            groups.map(|wanted| Job { wanted, next: AtomicUsize::new(0), block: Mutex::default() }).collect();
        let next_job = AtomicUsize::new(0);
        let drain = |state: &mut S, job: &Job<T>, (block, is_sealed): &(Vec<u8>, bool)| -> Result<()> {
            while let Some((place, id, tag)) = job.wanted.get(job.next.fetch_add(1, Ordering::Relaxed)) {
                self.monitor().proceed()?;
                let take = |place: Place| match *is_sealed && is_hashed_later(tag) {
                    true => place.bytes(block).map(|bytes| Blob { bytes, digest: None }),
                    false => Blob::verify(*id, place, block),
                };
                if let Some(blob) = place.and_then(take) {
                    visit(state, tag, Some(blob))?;
                    continue;
                }
                let copy = match self.blob_from(&index, *id, index.places(*id).skip(1))? {
                    None => self.moved_blob(&index, *id)?,
                    found => found,
                };
                visit(state, tag, copy.as_deref().map(Blob::of))?;
            }
            Ok(())
        };
        let work = || {
            let mut state = S::default();
            while let Some(job) = jobs.get(next_job.fetch_add(1, Ordering::Relaxed)) {
                let mut shared = lock(&job.block);
                let block =
                    Arc::new(job.wanted[0].0.map(|place| self.decode(&index, place)).transpose()?.unwrap_or_default());
                *shared = Arc::downgrade(&block);
                drop(shared);
                drain(&mut state, job, &block)?;
            }
            jobs.iter().try_for_each(|job| {
                let block = lock(&job.block).upgrade();
                block.map_or(Ok(()), |block| drain(&mut state, job, &block))
            })
        };
        parallel::on_threads(self.threads(), || work().inspect_err(|_| next_job.store(jobs.len(), Ordering::Relaxed)))
    }

    /// How many blocks to work on at once: one for each core, and some more where requests take long.
    pub(super) fn threads(&self) -> usize {
        parallel::cores().max(self.objects.home.parallelism().min(4))
    }
}

#[cfg(test)]
mod tests {
    use super::super::crafted::{entry, file_in};
    use super::super::{Access, Choice, Location, Origin, Owners, Settings, Unlock, forget};
    use super::*;
    use crate::tree::{EntryId, Kind, Tree};

    #[test]
    fn a_reader_follows_blobs_that_move_one_after_another() {
        let scratch = tempfile::tempdir().unwrap();
        let (location, settings, unlock) = (Location::new(scratch.path()), Settings::default(), Unlock::default());
        let writer = Archive::open_or_create(&location, &settings, &unlock, &()).unwrap();
        // Sets 1 and 2 each bring a pack, of which set 3 needs a half.
        for contents in [["one", "passing"], ["two", "going"], ["one", "two"]] {
            let origin = Origin::now(None, "/".as_ref(), &Default::default()).unwrap();
            let added = writer.add_set(&settings, origin, |writer| {
                let mut tree = Tree::new(entry("", Kind::Directory));
                let [a, b] = contents.map(|content| file_in(writer, content.as_bytes()));
                tree.attach(EntryId::ROOT, [entry("a", a), entry("b", b)]);
                Ok((tree, Owners::default()))
            });
            added.unwrap();
            writer.refresh();
        }
        drop(writer);
        let reader = Archive::open(&location, Access::Read, &unlock, &()).unwrap();
        let first_index = reader.index().unwrap();
        for (set, content) in [(1, "one"), (2, "two")] {
            let request = forget::Request { sets: vec![Choice::Number(set)], ..Default::default() };
            Archive::open(&location, Access::Write, &unlock, &()).unwrap().forget(&request).unwrap();
            let moved = reader.moved_blob(&first_index, ContentId::of(content.as_bytes())).unwrap();
            assert_eq!(moved.as_deref(), Some(content.as_bytes()));
        }
    }
}
