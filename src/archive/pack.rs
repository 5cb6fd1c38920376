//! Packs: `table offset | table length | block... | table`. A block is blobs compressed together, then sealed.
//! A pack's table says all that the index says of it, so the index can be rebuilt.

use std::io::{self, Read};
use std::ops::Range;

use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::{CParameter, compress_bound};

use super::envelope::State;
use super::format::{self, BlobRecord, BlockRecord, CodeRun, MAX_DECODED, PackTable};
use super::name::{Name, ObjectId};
use super::{Archive, calls};
use crate::content::ContentId;
use crate::error::{Context, Result};
use crate::sys::prefer_huge_pages;
use crate::tree::Time;

pub const DEFAULT_LEVEL: i32 = 2;
pub const MAX_LEVEL: i32 = 19;

/// The length of a pack's first two numbers.
pub const PREAMBLE: u32 = 8;
/// A pack is closed once it has this many bytes or blobs.
const PACK_BYTES: usize = 8 << 20;
pub const PACK_BLOBS: usize = 64 << 10;

/// How many bytes are compressed together. More is smaller, but costs memory, and time to get one file out.
pub fn block_size(level: i32) -> usize {
    match level {
        ..=9 => 16 << 20,
        10..=15 => 32 << 20,
        16..=18 => 64 << 20,
        _ => 128 << 20,
    }
}

fn block_place(pack: ObjectId, offset: u32) -> String {
    format!("{}@{offset}", Name::Pack(pack))
}

/// Blobs on their way into a block.
#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    pub blobs: Vec<BlobRecord>,
    pub list: bool,
    code: Vec<CodeRun>,
    code_end: usize,
}

/// What a blob is part of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    List,
    Data,
    /// A program, at this offset.
    Code(u64),
}

impl Role {
    /// For a blob by itself. A later chunk of a program passes for data, which only costs some space.
    pub fn of(bytes: &[u8], is_list: bool) -> Self {
        match is_list {
            true => Role::List,
            false if calls::is_code(bytes) => Role::Code(0),
            false => Role::Data,
        }
    }
}

impl Batch {
    pub fn push(&mut self, id: ContentId, bytes: &[u8], role: Role) {
        let length = bytes.len() as u32;
        if let Role::Code(offset) = role {
            self.code.push(CodeRun { gap: (self.bytes.len() - self.code_end) as u32, length, position: offset as u32 });
            self.code_end = self.bytes.len() + bytes.len();
        }
        self.bytes.extend_from_slice(bytes);
        self.blobs.push((id.0, length));
        self.list = role == Role::List;
    }
}

/// Turns batches into packs, on one thread.
pub struct Packer<'a> {
    archive: &'a Archive<'a>,
    level: i32,
    parity: u8,
    compressor: Compressor<'static>,
    table: Option<PackTable>,
    body: Vec<u8>,
}

impl<'a> Packer<'a> {
    pub fn new(archive: &'a Archive<'a>, level: i32, parity: u8) -> Result<Self> {
        let compressor = || -> io::Result<_> {
            let mut compressor = Compressor::new(level)?;
            compressor.set_parameter(CParameter::WindowLog(block_size(level).ilog2()))?;
            compressor.set_parameter(CParameter::EnableLongDistanceMatching(true))?;
            if level == DEFAULT_LEVEL {
                // Measured on Debian images: shorter matches save 2%, and a sparser search for far ones pays for that.
                for tuning in [CParameter::MinMatch(5), CParameter::LdmMinMatch(32), CParameter::LdmHashRateLog(8)] {
                    compressor.set_parameter(tuning)?;
                }
            }
            Ok(compressor)
        };
        Ok(Self {
            archive,
            level,
            parity,
            compressor: compressor().context("compress for", archive.location().path())?,
            table: None,
            body: Vec::new(),
        })
    }

    /// Adds a block. If that fills the pack, it is written, and returned with its length.
    pub fn add(&mut self, batch: &mut Batch) -> Result<Option<(PackTable, u64)>> {
        let body = &mut self.body;
        let table = self.table.get_or_insert_with(|| {
            body.clear();
            body.resize(PREAMBLE as usize, 0);
            PackTable {
                id: ObjectId::random().0,
                time: Time::now().seconds,
                level: self.level as u8,
                blocks: Vec::new(),
            }
        });
        let start = body.len();
        calls::encode(&mut batch.bytes, &batch.code);
        format::encode(&batch.code, body);
        // Room for any pack with its table and the usual parity, so that it never moves. Untouched pages are free.
        body.reserve_exact((compress_bound(block_size(self.level)) + 2 * PACK_BYTES).saturating_sub(body.len()));
        let mut end = io::Cursor::new(&mut *body);
        end.set_position(end.get_ref().len() as u64);
        self.compressor
            .compress_to_buffer(&batch.bytes, &mut end)
            .context("compress for", self.archive.location().path())?;
        self.archive.sealer.seal(block_place(ObjectId(table.id), start as u32).as_bytes(), body, start);
        let (stored, blobs) = ((body.len() - start) as u32, std::mem::take(&mut batch.blobs));
        table.blocks.push(BlockRecord { stored, list: batch.list, blobs });
        batch.bytes.clear();
        if body.len() >= PACK_BYTES || table.blobs() >= PACK_BLOBS { self.flush() } else { Ok(None) }
    }

    pub fn flush(&mut self) -> Result<Option<(PackTable, u64)>> {
        let (Some(table), body) = (self.table.take(), &mut self.body) else { return Ok(None) };
        let name = Name::Pack(ObjectId(table.id));
        let sealed = self.archive.seal_record(name, &table)?;
        let preamble = [body.len() as u32, sealed.len() as u32].map(u32::to_le_bytes);
        body[..PREAMBLE as usize].copy_from_slice(preamble.as_flattened());
        body.extend(sealed);
        Ok(Some((table, self.archive.objects.put_from(name, body, self.parity)?)))
    }
}

impl PackTable {
    /// What an index says of a pack that it retires.
    pub fn retiring(pack: ObjectId) -> Self {
        Self { id: pack.0, time: 0, level: 0, blocks: Vec::new() }
    }

    pub fn blobs(&self) -> usize {
        self.blocks.iter().map(|block| block.blobs.len()).sum()
    }

    /// Whether its sizes are within the format's limits.
    pub fn is_plausible(&self) -> bool {
        let decoded = |block: &BlockRecord| block.blobs.iter().map(|&(_, length)| u64::from(length)).sum::<u64>();
        i32::from(self.level) <= MAX_LEVEL
            && self.blocks.iter().map(|block| u64::from(block.stored)).sum::<u64>() <= super::envelope::MAX_BODY as u64
            && self.blocks.iter().all(|block| decoded(block) <= MAX_DECODED as u64)
    }
}

fn table_range(body: &[u8]) -> Option<Range<usize>> {
    let number = |at| Some(u32::from_le_bytes(*body.get(at..)?.first_chunk()?) as usize);
    Some(number(0)?..number(0)? + number(4)?).filter(|range| range.len() <= MAX_DECODED)
}

impl Archive<'_> {
    /// The table inside a pack's body.
    pub(super) fn table_in(&self, pack: ObjectId, body: &[u8]) -> Option<PackTable> {
        self.open_table(pack, body.get(table_range(body)?)?.to_vec())
    }

    fn open_table(&self, pack: ObjectId, sealed: Vec<u8>) -> Option<PackTable> {
        let table = self.open_record::<PackTable>(Name::Pack(pack), sealed)?;
        (table.id == pack.0 && table.is_plausible() && !table.blocks.is_empty()).then_some(table)
    }

    /// A pack's own table, without reading all of the pack unless it is damaged.
    pub(super) fn read_table(&self, pack: ObjectId) -> Result<Option<PackTable>> {
        let read = |range: Range<usize>| self.objects.range(Name::Pack(pack), range.start as u64..range.end as u64);
        let sealed = read(0..PREAMBLE as usize)?.and_then(|it| table_range(&it)).map(read).transpose()?.flatten();
        match sealed.and_then(|sealed| self.open_table(pack, sealed)) {
            Some(table) => Ok(Some(table)),
            None => Ok(self.objects.get(Name::Pack(pack))?.and_then(|(body, _)| self.table_in(pack, &body))),
        }
    }

    /// Decodes the block at `within` a pack, and says whether its seal held. If not, the bytes may be short or wrong.
    pub(super) fn read_block(&self, pack: ObjectId, within: Range<u32>, decoded: u32) -> Result<(Vec<u8>, bool)> {
        let name = Name::Pack(pack);
        let Some(mut stored) = self.objects.range(name, within.start.into()..within.end.into())? else {
            return Ok((Vec::new(), false));
        };
        if !self.sealer.open(block_place(pack, within.start).as_bytes(), &mut stored) {
            let (body, state) = self.objects.get(name)?.unwrap_or((Vec::new(), State::Broken));
            if state == State::Sound {
                self.objects.warn(format!("{name} was changed"));
            }
            return self.block_in(pack, &body, within, decoded);
        }
        Ok((self.decompress(&stored, decoded)?, true))
    }

    /// Decodes a block of a pack's body as far as it goes, and says whether its seal held.
    pub(super) fn block_in(
        &self,
        pack: ObjectId,
        body: &[u8],
        within: Range<u32>,
        decoded: u32,
    ) -> Result<(Vec<u8>, bool)> {
        let mut stored: Vec<u8> =
            body.get(within.start as usize..).unwrap_or_default().iter().take(within.len()).copied().collect();
        stored.resize(within.len(), 0);
        let is_sealed = self.sealer.open(block_place(pack, within.start).as_bytes(), &mut stored);
        Ok((self.decompress(&stored, decoded)?, is_sealed))
    }

    fn decompress(&self, stored: &[u8], length: u32) -> Result<Vec<u8>> {
        let (code, stored) = format::split_first::<Vec<CodeRun>>(stored).unwrap_or_default();
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(length as usize).context("decode a block of", self.location().path())?;
        prefer_huge_pages(&mut bytes);
        if Decompressor::new().and_then(|mut zstd| zstd.decompress_to_buffer(stored, &mut bytes)).is_err() {
            bytes.clear();
            // Fed in small steps, the stream decoder hands over all that comes before the damage.
            let steps = io::BufReader::with_capacity(1024, stored);
            let _ = zstd::Decoder::with_buffer(steps).and_then(|zstd| zstd.take(length.into()).read_to_end(&mut bytes));
        }
        calls::decode(&mut bytes, &code);
        Ok(bytes)
    }
}
