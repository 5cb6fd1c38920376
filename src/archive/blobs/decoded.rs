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
type Slot = Arc<Mutex<Option<Arc<Vec<u8>>>>>;

struct Slots {
    /// By pack and offset, each with its size.
    by_place: LruCache<(ObjectId, u32), (usize, Slot)>,
    bytes: usize,
}

/// The blocks that were used last.
pub struct BlockCache {
    slots: Mutex<Slots>,
    pub capacity: usize,
}

impl Default for BlockCache {
    fn default() -> Self {
        Self { slots: Mutex::new(Slots { by_place: LruCache::unbounded(), bytes: 0 }), capacity: DEFAULT_CAPACITY }
    }
}

impl BlockCache {
    pub fn clear(&self) {
        let slots = &mut *lock(&self.slots);
        slots.by_place.clear();
        slots.bytes = 0;
    }

    pub fn get(&self, objects: &Objects, pack: &Pack, block: &Block) -> Result<Arc<Vec<u8>>> {
        let slot = self.slot((pack.id, block.within.start), block.decoded as usize + 256);
        let mut slot = lock(&slot);
        if let Some(bytes) = &*slot {
            return Ok(bytes.clone());
        }
        let decoded = read_blocks(objects, pack, std::slice::from_ref(block))?.pop().unwrap_or_default();
        Ok(slot.insert(Arc::new(decoded.bytes)).clone())
    }

    fn slot(&self, place: (ObjectId, u32), size: usize) -> Slot {
        let Slots { by_place, bytes } = &mut *lock(&self.slots);
        let (_, slot) = by_place.get_or_insert(place, || {
            *bytes += size;
            (size, Slot::default())
        });
        let slot = slot.clone();
        while by_place.len() > 2
            && *bytes > self.capacity
            && let Some((_, (size, _))) = by_place.pop_lru()
        {
            *bytes -= size;
        }
        slot
    }
}
