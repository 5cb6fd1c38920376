//! A large index in the cache: the pages of its table of blobs, then all else that it needs, sealed, then the length
//! of that. It counts only while the listing shows every index object that it was made of.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::inventory::{Block, IndexObject, Inventory, Pack};
use crate::archive::blobs::table::{Corrupt, Outline, Paged, Scratch, Sorter};
use crate::archive::format::{self, MAX_DECODED};
use crate::archive::objects::{Object, Objects};

/// The file's key in the cache, and what its end is sealed for. It changes with the file's layout.
const KEY: &str = "index 2";

type Trailer = (Vec<IndexObject>, Vec<Pack>, Vec<Block>, u32, Outline);

/// The saved index, if it is of some of these index objects, which are in order.
pub fn open(objects: &Objects, listed: &[Object]) -> Option<(Inventory, Paged)> {
    let file = objects.cache()?.open(KEY)?;
    let (covered, packs, blocks, blobs, outline) = read_trailer(objects, &file)?;
    if !covered.iter().all(|covered| listed.binary_search(&covered.object()).is_ok()) {
        tracing::debug!("the index in the cache is stale");
        return None;
    }
    let inventory = Inventory { objects: covered, packs, blocks, blobs, ..Inventory::default() };
    Some((inventory, Paged::reopen(file, &objects.sealer, outline)?))
}

fn read_trailer(objects: &Objects, file: &File) -> Option<Trailer> {
    let (end, mut length) = (file.metadata().ok()?.len().checked_sub(8)?, [0; 8]);
    file.read_exact_at(&mut length, end).ok()?;
    let length = Some(u64::from_le_bytes(length)).filter(|&length| length <= end.min(MAX_DECODED as u64))?;
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, end - length).ok()?;
    if objects.sealer.open(KEY.as_bytes(), &mut bytes) { format::decode(&bytes) } else { None }
}

/// Merges the `earlier` table and the new records into one, and saves that with the inventory if the cache takes it.
pub fn merge_and_save(
    objects: &Objects,
    inventory: &Inventory,
    earlier: Option<&Paged>,
    new: Sorter,
) -> io::Result<Result<Paged, Corrupt>> {
    let length = Paged::length_for(new.len() + earlier.map_or(0, Paged::len));
    let in_cache = objects.cache().and_then(|cache| Some((cache, cache.begin(length)?)));
    let mut out = match &in_cache {
        Some((_, file)) => Scratch::starting_in(file.as_file().try_clone()?),
        None => Scratch::new()?,
    };
    let merged = new.finish_into(&mut out, earlier)?;
    if let (Ok(table), Some((cache, file))) = (&merged, in_cache) {
        let Inventory { objects: covered, packs, blocks, blobs, .. } = inventory;
        let mut trailer = format::encoded(&(covered, packs, blocks, blobs, &table.outline));
        objects.sealer.seal(KEY.as_bytes(), &mut trailer, 0);
        trailer.extend((trailer.len() as u64).to_le_bytes());
        if out.is_where_it_started() && out.file.write_all_at(&trailer, out.length).is_ok() {
            cache.keep(KEY, file);
        }
    }
    Ok(merged)
}

pub fn discard(objects: &Objects) {
    tracing::debug!("a table of blobs is of no use, and is made anew");
    if let Some(cache) = objects.cache() {
        cache.remove(KEY);
    }
}
