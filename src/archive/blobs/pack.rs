//! Reading packs: `table offset | table length | block... | table`. A block is blobs compressed together, then sealed.
//! A pack's table says all that the index says of it, so the index can be rebuilt.

use std::io::{self, Read};
use std::ops::Range;

use zstd::bulk::Decompressor;

use super::pack_table::{PREAMBLE, PackTable};
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::format::{self, CodeRun, Extended, MAX_DECODED, x86};
use crate::archive::objects::Objects;
use crate::error::{Context, Result};
use crate::sys::prefer_huge_pages;

pub const DEFAULT_LEVEL: i32 = 2;

/// A pack is closed once it has this many blobs.
pub const PACK_BLOBS: usize = 64 << 10;

/// What the block at this offset is sealed for.
pub fn block_place(pack: ObjectId, offset: u32) -> Vec<u8> {
    format!("{}@{offset}", Name::Pack(pack)).into_bytes()
}

/// A decoded block. If its seal did not hold, the bytes may be short or wrong.
#[derive(Default)]
pub struct Decoded {
    pub bytes: Vec<u8>,
    pub is_sealed: bool,
}

fn table_range(body: &[u8]) -> Option<Range<usize>> {
    let number = |at| Some(u32::from_le_bytes(*body.get(at..)?.first_chunk()?) as usize);
    Some(number(0)?..number(0)? + number(4)?).filter(|range| range.len() <= MAX_DECODED)
}

/// The table inside a pack's body.
pub fn table_in(objects: &Objects, pack: ObjectId, body: &[u8]) -> Option<PackTable> {
    open_table(objects, pack, body.get(table_range(body)?)?.to_vec())
}

fn open_table(objects: &Objects, pack: ObjectId, sealed: Vec<u8>) -> Option<PackTable> {
    let Extended(record, extras) = objects.open_record(Name::Pack(pack), b"", sealed)?;
    let table = PackTable { record, extras };
    (table.id() == pack && table.is_plausible() && table.is_complete() && !table.retires()).then_some(table)
}

/// A pack's own table, without reading all of the pack unless it is damaged.
pub fn read_table(objects: &Objects, pack: ObjectId) -> Result<Option<PackTable>> {
    let read = |range: Range<usize>| objects.range(Name::Pack(pack), range.start as u64..range.end as u64);
    let sealed = read(0..PREAMBLE as usize)?.and_then(|it| table_range(&it)).map(read).transpose()?.flatten();
    match sealed.and_then(|sealed| open_table(objects, pack, sealed)) {
        Some(table) => Ok(Some(table)),
        None => Ok(objects.get(Name::Pack(pack))?.and_then(|(body, _)| table_in(objects, pack, &body))),
    }
}

/// Decodes the block at `within` a pack's body, as far as it goes.
pub fn block_in(objects: &Objects, pack: ObjectId, body: &[u8], within: Range<u32>, length: u32) -> Result<Decoded> {
    let rest = body.get(within.start as usize..).unwrap_or_default();
    let mut stored = rest[..within.len().min(rest.len())].to_vec();
    stored.resize(within.len(), 0);
    let is_sealed = objects.sealer.open(&block_place(pack, within.start), &mut stored);
    Ok(Decoded { bytes: decompress(objects, &stored, length)?, is_sealed })
}

/// The blobs of a block whose seal has been taken off.
pub fn decompress(objects: &Objects, stored: &[u8], length: u32) -> Result<Vec<u8>> {
    let (code, stored) = format::split_first::<Vec<CodeRun>>(stored).unwrap_or_default();
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(length as usize).context("decode a block of", objects.location.path())?;
    prefer_huge_pages(&mut bytes);
    if Decompressor::new().and_then(|mut zstd| zstd.decompress_to_buffer(stored, &mut bytes)).is_err() {
        bytes.clear();
        // Fed in small steps, the stream decoder hands over all that comes before the damage.
        let steps = io::BufReader::with_capacity(1024, stored);
        let _ = zstd::Decoder::with_buffer(steps).and_then(|zstd| zstd.take(length.into()).read_to_end(&mut bytes));
    }
    x86::decode(&mut bytes, &code);
    Ok(bytes)
}
