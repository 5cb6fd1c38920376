//! An archive's blobs, one at a time. No byte is handed out before it has been hashed and found to be what was asked for.

use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, Mutex};

use super::decoded::{BlockCache, read_stored};
use super::delta::Rebuilder;
use super::index::{self, Index, Loaded, Place, Route};
use super::pack::Decoded;
use crate::archive::format::name::Name;
use crate::archive::objects::Objects;
use crate::content::{ContentId, Digest};
use crate::error::Result;
use crate::parallel::lock;
use crate::tree::FileData;

/// Blocks of file lists up to this length are fetched ahead, and this many bytes of them in all.
const SMALL_LIST_BLOCK: usize = 256 << 10;
const FETCHED_AHEAD: usize = 16 << 20;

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

    pub(super) fn verify(id: ContentId, place: Place, block: &'a [u8]) -> Option<Self> {
        place.bytes(block).map(Self::of).filter(|blob| blob.digest.is_some_and(|digest| digest.id == id))
    }
}

/// The blob that [`Blobs::read_at`] used last, so that small reads do not verify it over and over.
#[derive(Default)]
pub struct Recent(Option<(ContentId, Vec<u8>)>);

/// As [`Blobs::get`], for one who reads the versions of something in turn. Each is then one delta away from the last.
pub struct Versioned<'a> {
    blobs: &'a Blobs<'a>,
    /// What a rebuilder keeps holds for one index only.
    last: Option<(Index<'a>, Rebuilder)>,
}

impl<'a> Versioned<'a> {
    pub fn new(blobs: &'a Blobs<'a>) -> Self {
        Self { blobs, last: None }
    }

    pub fn get(&mut self, id: ContentId) -> Result<Option<Vec<u8>>> {
        let index = self.blobs.index()?;
        self.last.take_if(|(last, _)| !last.is_same_as(&index));
        let (index, rebuilder) = self.last.get_or_insert((index, Rebuilder::default()));
        match self.blobs.first_sound(index, id, HashSet::new(), rebuilder)? {
            None => self.blobs.follow(index, id),
            found => Ok(found),
        }
    }
}

pub struct Blobs<'m> {
    pub objects: Objects<'m>,
    index: Mutex<Option<Arc<Loaded>>>,
    blocks: BlockCache,
}

impl<'m> Blobs<'m> {
    pub fn new(objects: Objects<'m>) -> Self {
        Self { objects, index: Mutex::default(), blocks: BlockCache::default() }
    }

    /// Keeps more decoded blocks, for a reader that cannot choose its order.
    pub fn cache_up_to(&mut self, bytes: usize) {
        self.blocks.capacity = self.blocks.capacity.max(bytes);
    }

    /// Where the blobs are. It is read on first use, which must come after reading the sets that need it.
    pub fn index(&self) -> Result<Index<'_>> {
        let mut slot = lock(&self.index);
        let loaded = match &*slot {
            Some(loaded) => loaded.clone(),
            None => slot.insert(Arc::new(index::load(&self.objects)?)).clone(),
        };
        Ok(Index::new(&self.objects, loaded))
    }

    /// Lets the next use of the index see packs that have come or gone since it was read.
    pub fn refresh(&self) {
        *lock(&self.index) = None;
        self.blocks.clear();
    }

    /// For one who is about to go through the lists of many sets, each of which would else wait for a request.
    pub fn fetch_lists_ahead(&self) -> Result<()> {
        if !self.objects.abilities.is_remote {
            return Ok(());
        }
        let index = self.index()?;
        let inventory = index.inventory();
        let mut wanted = Vec::from_iter(inventory.blocks.iter().map(|it| (&inventory.packs[it.pack as usize], it)));
        wanted.retain(|(pack, block)| pack.is_live && block.list && block.within.len() <= SMALL_LIST_BLOCK);
        wanted.sort_by_key(|(pack, _)| pack.rank());
        let mut bytes = 0;
        wanted.retain(|(_, block)| {
            bytes += block.within.len() + 512;
            bytes <= FETCHED_AHEAD
        });
        let fetch = |&(pack, block): &(_, &_)| read_stored(&self.objects, pack, std::slice::from_ref(block)).map(drop);
        self.objects.fetch_each(&wanted, |_| 0, fetch)
    }

    /// Whether a blob of a file list can be had without a download.
    pub fn is_at_hand(&self, id: ContentId) -> Result<bool> {
        let index = self.index()?;
        let has_copy = |step: &&Route| {
            let (pack, block) = (index.inventory().pack_of(step.place), index.inventory().block_of(step.place));
            self.objects.copy(&pack.object(), block.within.start.into()).is_some()
        };
        Ok(!self.objects.abilities.is_remote
            || index.route(id)?.is_some_and(|route| route.steps().iter().all(has_copy)))
    }

    /// One blob, through the cache of blocks; `None` if it is lost.
    pub fn get(&self, id: ContentId) -> Result<Option<Vec<u8>>> {
        self.get_from(&self.index()?, id, HashSet::new())
    }

    /// A blob from any but the `bad` places, or else from where it has been moved to.
    pub(super) fn get_from(&self, index: &Index, id: ContentId, bad: HashSet<Place>) -> Result<Option<Vec<u8>>> {
        match self.first_sound(index, id, bad, &mut Rebuilder::default())? {
            None => self.follow(index, id),
            found => Ok(found),
        }
    }

    fn first_sound(
        &self,
        index: &Index,
        id: ContentId,
        mut bad: HashSet<Place>,
        rebuilder: &mut Rebuilder,
    ) -> Result<Option<Vec<u8>>> {
        while let Some(route) = index.route_through(id, &|place| !bad.contains(&place))? {
            let rebuilt = rebuilder.rebuild(&route, &|place| self.block_at(index, place))?;
            match rebuilt {
                Ok((bytes, _)) => return Ok(Some(Arc::unwrap_or_clone(bytes))),
                Err(place) => drop(bad.insert(place)),
            }
        }
        Ok(None)
    }

    /// The block that holds a place, through the cache.
    pub fn block_at(&self, index: &Index, place: Place) -> Result<Arc<Decoded>> {
        let inventory = index.inventory();
        self.blocks.get(&self.objects, inventory.pack_of(place), inventory.block_of(place))
    }

    /// A `forget` may have moved a blob or its bases to a new pack since `index` was read, and may go on moving others.
    pub fn follow<'a>(&'a self, index: &Index<'a>, id: ContentId) -> Result<Option<Vec<u8>>> {
        // The packs for which the index has been read anew. One that is still listed after that has not moved.
        let (mut index, mut looked_for) = (index.clone(), HashSet::new());
        loop {
            let mut gone = Vec::new();
            let places = index.lineage(id)?.into_iter().flat_map(|(_, places)| places);
            for pack in BTreeSet::from_iter(places.map(|place| index.inventory().pack_of(place).id)) {
                if !looked_for.contains(&pack) && self.objects.range(Name::Pack(pack), 0..1)?.is_none() {
                    gone.push(pack);
                }
            }
            if gone.is_empty() {
                return Ok(None);
            } else if index.is_same_as(&self.index()?) {
                self.refresh();
                looked_for.extend(gone);
            }
            index = self.index()?;
            if let Some(blob) = self.first_sound(&index, id, HashSet::new(), &mut Rebuilder::default())? {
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
                recent.0 = self.get(piece.id)?.map(|bytes| (piece.id, bytes));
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
}
