//! From blocks in packs to their bytes, and the blocks that were decoded last.

use std::sync::{Arc, Mutex};

use lru::LruCache;

use super::index::{Block, Pack};
use super::pack::{self, Decoded, block_place};
use crate::archive::format::envelope::State;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Objects;
use crate::error::Result;
use crate::parallel::lock;

const DEFAULT_CAPACITY: usize = 32 << 20;
const DELTA_CAPACITY: usize = 16 << 20;

/// Decodes blocks that lie side by side in a pack, with one request.
pub fn read_blocks(objects: &Objects, pack: &Pack, blocks: &[Block]) -> Result<Vec<Decoded>> {
    let Some(mut stored) = read_stored(objects, pack, blocks)? else {
        return Ok(blocks.iter().map(|_| Decoded::default()).collect());
    };
    let mut decoded = Vec::new();
    for block in blocks.iter().rev() {
        let start = (block.within.start - blocks[0].within.start) as usize;
        let mut own = if start == 0 { std::mem::take(&mut stored) } else { stored.split_off(start.min(stored.len())) };
        if !objects.sealer.open(&block_place(pack.id, block.within.start), &mut own) {
            return read_through_parity(objects, pack.id, blocks);
        }
        decoded.push(Decoded { bytes: pack::decompress(objects, &own, block.decoded)?, is_sealed: true });
    }
    decoded.reverse();
    Ok(decoded)
}

/// The blocks as they lie in the pack; `None` if that is gone. A copy is kept of a single block of file lists.
pub fn read_stored(objects: &Objects, pack: &Pack, blocks: &[Block]) -> Result<Option<Vec<u8>>> {
    let (Some(first), Some(last)) = (blocks.first(), blocks.last()) else { return Ok(None) };
    let (start, end) = (first.within.start.into(), last.within.end.into());
    if !first.list || blocks.len() > 1 || !objects.abilities.is_remote {
        return objects.range(Name::Pack(pack.id), start..end);
    } else if let Some(copy) = objects.copy(&pack.object(), start) {
        return Ok(Some(copy));
    }
    let stored = objects.range(Name::Pack(pack.id), start..end)?;
    if let Some(stored) = &stored
        && objects.sealer.open(&block_place(pack.id, first.within.start), &mut stored.clone())
    {
        objects.keep_copy(&pack.object(), start, stored);
    }
    Ok(stored)
}

fn read_through_parity(objects: &Objects, pack: ObjectId, blocks: &[Block]) -> Result<Vec<Decoded>> {
    let name = Name::Pack(pack);
    let (body, state) = objects.get(name)?.unwrap_or((Vec::new(), State::Broken));
    if state == State::Sound {
        objects.warn(format!("{name} was changed"));
    }
    blocks.iter().map(|block| pack::block_in(objects, pack, &body, block.within.clone(), block.decoded)).collect()
}

/// It is locked while its block is being decoded, so that this is done once.
type Slot = Arc<Mutex<Option<Arc<Decoded>>>>;

struct Slots {
    /// By pack and offset, each with its size.
    by_place: LruCache<(ObjectId, u32), (usize, Slot)>,
    bytes: usize,
}

/// The blocks that were used last. Those of deltas are small and many, and no large one may push them all out.
pub struct BlockCache {
    of_whole_blobs: Mutex<Slots>,
    of_deltas: Mutex<Slots>,
    /// In bytes, for whole blobs.
    pub capacity: usize,
}

impl Default for BlockCache {
    fn default() -> Self {
        Self { of_whole_blobs: Mutex::default(), of_deltas: Mutex::default(), capacity: DEFAULT_CAPACITY }
    }
}

impl BlockCache {
    pub fn clear(&self) {
        *lock(&self.of_whole_blobs) = Slots::default();
        *lock(&self.of_deltas) = Slots::default();
    }

    pub fn get(&self, objects: &Objects, pack: &Pack, block: &Block) -> Result<Arc<Decoded>> {
        let read = || Ok(read_blocks(objects, pack, std::slice::from_ref(block))?.pop().unwrap_or_default());
        self.get_or(pack, block, read)
    }

    /// A block that is here, or that another thread is decoding.
    pub fn find(&self, pack: &Pack, block: &Block) -> Option<Arc<Decoded>> {
        let slot = lock(self.part(block).0).by_place.get(&(pack.id, block.within.start))?.1.clone();
        lock(&slot).clone()
    }

    /// A block that is here, or else whatever `read` gives.
    pub fn get_or(&self, pack: &Pack, block: &Block, read: impl FnOnce() -> Result<Decoded>) -> Result<Arc<Decoded>> {
        let (slots, capacity) = self.part(block);
        let slot = lock(slots).slot((pack.id, block.within.start), block.decoded as usize + 256, capacity);
        let mut slot = lock(&slot);
        if let Some(decoded) = &*slot {
            return Ok(decoded.clone());
        }
        Ok(slot.insert(Arc::new(read()?)).clone())
    }

    fn part(&self, block: &Block) -> (&Mutex<Slots>, usize) {
        if block.has_deltas { (&self.of_deltas, DELTA_CAPACITY) } else { (&self.of_whole_blobs, self.capacity) }
    }
}

impl Default for Slots {
    fn default() -> Self {
        Self { by_place: LruCache::unbounded(), bytes: 0 }
    }
}

impl Slots {
    fn slot(&mut self, place: (ObjectId, u32), size: usize, capacity: usize) -> Slot {
        let (_, slot) = self.by_place.get_or_insert(place, || {
            self.bytes += size;
            (size, Slot::default())
        });
        let slot = slot.clone();
        while self.by_place.len() > 2
            && self.bytes > capacity
            && let Some((_, (size, _))) = self.by_place.pop_lru()
        {
            self.bytes -= size;
        }
        slot
    }
}
