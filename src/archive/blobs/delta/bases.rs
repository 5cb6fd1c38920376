//! Reading bases for a backup. A base only saves space, so one that is damaged, missing or too dear is done without.
//! Parity is not used: no new set is to depend on a block that is known to be damaged.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use super::rebuild::Rebuilder;
use crate::archive::blobs::decoded::BlockCache;
use crate::archive::blobs::index::{Block, Index, Pack, Place, Route};
use crate::archive::blobs::pack::{self, Decoded, block_place};
use crate::archive::format::name::Name;
use crate::archive::objects::Objects;
use crate::error::Result;
use crate::parallel::{cores, lock};

/// A base costs the decoding of its whole block. So that scattered small changes and false leads cannot stall a backup,
/// it starts with this allowance of decoded bytes.
const FREE_DECODING: u64 = 512 << 20;
/// Each byte of a blob that has candidates adds the first to that, and each of one that became a delta the second.
const DECODING_PER_TRY: u64 = 4;
const DECODING_PER_DELTA: u64 = 64;
/// A block up to this size is decoded for any candidate.
const CHEAP_BLOCK: u32 = 4 << 20;
/// For each thread, a block and a part of the next.
const CACHE_PER_THREAD: usize = 25 << 20;

/// The bytes that may still be spent.
struct Allowance {
    decoding: u64,
    downloads: u64,
}

pub struct Bases<'a> {
    objects: &'a Objects<'a>,
    index: Index<'a>,
    blocks: BlockCache,
    allowance: Mutex<Allowance>,
    /// One for each core. Packs for a remote archive are made on more threads, and those would crowd the cache.
    turns: Vec<Mutex<Rebuilding>>,
    next_turn: AtomicUsize,
}

/// What each thread that reads bases has for itself.
#[derive(Default)]
pub struct Rebuilding {
    rebuilder: Rebuilder,
    /// Set when a block was done without only because it would have had to be downloaded.
    pub wants_downloads: Cell<bool>,
}

impl<'a> Bases<'a> {
    pub fn new(objects: &'a Objects<'a>, index: Index<'a>) -> Self {
        let mut blocks = BlockCache::default();
        blocks.capacity = CACHE_PER_THREAD * cores().max(2);
        let allowance = Mutex::new(Allowance { decoding: FREE_DECODING, downloads: 0 });
        let turns = (0..cores()).map(|_| Mutex::default()).collect();
        Self { objects, index, blocks, allowance, turns, next_turn: AtomicUsize::new(0) }
    }

    /// Waits until this thread may read bases.
    pub fn turn(&self) -> MutexGuard<'_, Rebuilding> {
        let free = self.turns.iter().find_map(|turn| turn.try_lock().ok());
        free.unwrap_or_else(|| lock(&self.turns[self.next_turn.fetch_add(1, Ordering::Relaxed) % self.turns.len()]))
    }

    pub fn note_try(&self, length: usize) {
        lock(&self.allowance).decoding += DECODING_PER_TRY * length as u64;
    }

    pub fn note_delta(&self, length: usize) {
        lock(&self.allowance).decoding += DECODING_PER_DELTA * length as u64;
    }

    /// `bytes` are what some blobs take in a pack without deltas.
    pub fn allow_downloads(&self, bytes: u64) {
        lock(&self.allowance).downloads += bytes;
    }

    /// A blob that has been hashed, from blocks whose seals all held. One that `is_optional` is not worth decoding a
    /// large block for.
    pub fn read(&self, route: &Route, is_optional: bool, rebuilding: &mut Rebuilding) -> Result<Option<Arc<Vec<u8>>>> {
        let Rebuilding { rebuilder, wants_downloads } = rebuilding;
        let block_at = |place: Place| {
            let (pack, block) = (self.index.inventory().pack_of(place), self.index.inventory().block_of(place));
            if let Some(decoded) = self.blocks.find(pack, block) {
                return Ok(decoded);
            } else if is_optional && block.decoded > CHEAP_BLOCK
                || lock(&self.allowance).decoding < block.decoded.into()
            {
                return Ok(Arc::default());
            }
            let copy = self.objects.copy(&pack.object(), block.within.start.into());
            let download = if self.objects.abilities.is_remote && copy.is_none() { block.within.len() } else { 0 };
            if !self.spend(block.decoded.into(), download as u64, wants_downloads) {
                return Ok(Arc::default());
            }
            self.blocks.get_or(pack, block, || self.decode(pack, block, copy))
        };
        Ok(rebuilder.rebuild(route, &block_at)?.ok().map(|(bytes, _)| bytes))
    }

    /// A block that is damaged or gone has no bytes.
    fn decode(&self, pack: &Pack, block: &Block, copy: Option<Vec<u8>>) -> Result<Decoded> {
        let (objects, name, start) = (self.objects, Name::Pack(pack.id), block.within.start);
        let is_download = objects.abilities.is_remote && copy.is_none();
        let read = || match objects.range(name, start.into()..block.within.end.into()) {
            Err(error) if error.is_unreadable() => {
                objects.warn(format!("{name} cannot be read"));
                Ok(None)
            }
            other => other,
        };
        let Some(mut stored) = copy.map_or_else(read, |copy| Ok(Some(copy)))? else { return Ok(Decoded::default()) };
        let downloaded = is_download.then(|| stored.clone());
        if !objects.sealer.open(&block_place(pack.id, start), &mut stored) {
            objects.warn(format!("{name} is damaged"));
            return Ok(Decoded::default());
        }
        if let Some(sealed) = downloaded {
            objects.keep_bases(&pack.object(), start.into(), &sealed);
        }
        Ok(Decoded { bytes: pack::decompress(objects, &stored, block.decoded)?, is_sealed: true })
    }

    fn spend(&self, decoding: u64, download: u64, wants_downloads: &Cell<bool>) -> bool {
        let left = &mut *lock(&self.allowance);
        if decoding > left.decoding {
            return false;
        } else if download > left.downloads {
            wants_downloads.set(true);
            return false;
        }
        left.decoding -= decoding;
        left.downloads -= download;
        true
    }
}
