//! Writing packs: blobs are gathered into blocks, and each block is compressed and sealed.

use std::borrow::Cow;
use std::io;

use zstd::bulk::Compressor;
use zstd::zstd_safe::{CParameter, compress_bound};

use super::delta::{Delta, Differ};
use super::open_block::{BlockKind, OpenBlock, PACK_BYTES, SMALL_BLOCK};
use super::pack::{DEFAULT_LEVEL, PACK_BLOBS, block_place};
use super::pack_table::{PREAMBLE, PackTable};
use super::repeats::has_repeats;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::format::{self, BlockRecord, CodeRun, Extended, Sketch, x86};
use crate::archive::objects::Objects;
use crate::error::{Context, Result};
use crate::tree::Time;

/// Deltas are cut into blocks of this size: a reader wants a few each from those of many sets.
const DELTA_BLOCK: usize = 256 << 10;

/// How new packs are written.
#[derive(Debug, Clone, Copy)]
pub struct Encoding {
    pub level: i32,
    pub parity: u8,
    pub deltas: Deltas,
}

/// Whether a writer makes deltas. In format 1 none does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Deltas {
    Make,
    /// None are made, but what is written may be a base for later ones.
    Later,
    Never,
}

impl Encoding {
    /// For copies of what the archive has or had.
    pub fn whole(level: i32, parity: u8) -> Self {
        Self { level, parity, deltas: Deltas::Later }
    }
}

/// Turns blocks into packs, on one thread.
pub struct Packer<'a> {
    objects: &'a Objects<'a>,
    level: i32,
    parity: u8,
    /// Whether blocks of file data go to the cache, where a later backup finds its bases.
    keeps_bases: bool,
    compressor: Compressor<'static>,
    table: Option<PackTable>,
    /// How many blobs the open pack has.
    blobs: u32,
    body: Vec<u8>,
}

/// Where zstd looks for matches.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Search {
    Near,
    /// With a larger table, for long contents. No like files have been put side by side in those, so a search for far
    /// matches gains about as much as that table does, and takes a quarter of zstd's time.
    Wide,
    /// Also over the whole block.
    Far,
}

impl Search {
    fn apply(self, zstd: &mut Compressor) -> io::Result<()> {
        // 0 is the level's own.
        zstd.set_parameter(CParameter::HashLog(if self == Self::Wide { 17 } else { 0 }))?;
        zstd.set_parameter(CParameter::EnableLongDistanceMatching(self == Self::Far))
    }
}

fn compressor(level: i32) -> io::Result<Compressor<'static>> {
    let mut compressor = Compressor::new(level)?;
    compressor.set_parameter(CParameter::WindowLog(BlockKind::Solid.size(level).ilog2()))?;
    if level == DEFAULT_LEVEL {
        // Measured on Debian images: shorter matches save 2%, and a sparser search for far ones pays for that.
        for tuning in [CParameter::MinMatch(5), CParameter::LdmMinMatch(32), CParameter::LdmHashRateLog(8)] {
            compressor.set_parameter(tuning)?;
        }
    }
    Ok(compressor)
}

impl<'a> Packer<'a> {
    pub fn new(objects: &'a Objects<'a>, Encoding { level, parity, .. }: Encoding, keeps_bases: bool) -> Result<Self> {
        let compressor = compressor(level).context("compress for", objects.location.path())?;
        Ok(Self { objects, level, parity, keeps_bases, compressor, table: None, blobs: 0, body: Vec::new() })
    }

    /// Adds what was gathered. If that fills the pack, it is written, and returned with its length.
    pub fn add(&mut self, block: &mut OpenBlock, differ: Option<&Differ>) -> Result<Option<(PackTable, u64)>> {
        if self.objects.version >= 2 {
            block.sketch();
        }
        if let Some(differ) = differ {
            block.replace(differ.deltas(&block.new_blobs(), || self.packed_length(block))?);
        }
        self.add_whole(block)?;
        self.add_deltas(block.kind, &block.deltas)?;
        block.bytes.clear();
        if self.body.len() >= PACK_BYTES || self.table().weight() >= PACK_BLOBS { self.flush() } else { Ok(None) }
    }

    fn add_whole(&mut self, block: &mut OpenBlock) -> Result<()> {
        let code = block.code_runs();
        x86::encode(&mut block.bytes, &code);
        let limit = if block.kind == BlockKind::Incompressible { SMALL_BLOCK } else { usize::MAX };
        let mut rest = &block.bytes[..];
        for (some, length) in stretches(&block.blobs, limit, |it| it.blob.1 as usize) {
            let bytes = rest.split_off(..length).unwrap_or_default();
            let stored = self.compress(self.search_for(block, bytes), &code, bytes)?;
            let blobs = some.iter().map(|it| it.blob).collect();
            let record = BlockRecord { stored, list: block.kind == BlockKind::List, blobs };
            self.note(record, some.iter().map(|it| it.sketch));
        }
        Ok(())
    }

    fn add_deltas(&mut self, kind: BlockKind, deltas: &[Delta]) -> Result<()> {
        for (some, _) in stretches(deltas, DELTA_BLOCK, |it| it.bytes.len()) {
            let stored =
                self.compress(Search::Far, &[], &Vec::from_iter(some.iter().map(|it| &it.bytes[..])).concat())?;
            let record = BlockRecord { stored, list: kind == BlockKind::List, blobs: Vec::new() };
            self.note(record, some.iter().map(|it| it.sketch));
            self.table().extras.deltas.push(some.iter().map(|it| it.record.clone()).collect());
        }
        Ok(())
    }

    fn search_for(&self, block: &OpenBlock, bytes: &[u8]) -> Search {
        match block.kind {
            BlockKind::Incompressible if !has_repeats(bytes) => Search::Near,
            BlockKind::Solid if self.level <= DEFAULT_LEVEL && block.is_of_long_contents() => Search::Wide,
            _ => Search::Far,
        }
    }

    /// Adds a block to the table, with the sketch of each of its blobs.
    fn note(&mut self, record: BlockRecord, sketches: impl Iterator<Item = Option<Sketch>>) {
        self.table().record.blocks.push(record);
        for sketch in sketches {
            let position = self.blobs;
            self.table().extras.sketches.extend(sketch.map(|sketch| (position, sketch)));
            self.blobs += 1;
        }
    }

    /// What the whole blobs would take as one block.
    fn packed_length(&mut self, block: &OpenBlock) -> Result<u64> {
        let (code, mut bytes) = (block.code_runs(), Cow::from(&block.bytes));
        if !code.is_empty() {
            x86::encode(bytes.to_mut(), &code);
        }
        let (search, zstd) = (self.search_for(block, &bytes), &mut self.compressor);
        let packed = search.apply(zstd).and_then(|()| zstd.compress(&bytes));
        Ok(packed.context("compress for", self.objects.location.path())?.len() as u64)
    }

    /// The open pack's table. If no pack is open, this begins one.
    fn table(&mut self) -> &mut PackTable {
        self.table.get_or_insert_with(|| {
            self.body.clear();
            self.body.resize(PREAMBLE as usize, 0);
            self.blobs = 0;
            PackTable::new(ObjectId::random(), Time::now().seconds, self.level as u8)
        })
    }

    /// Adds one block to the open pack's body, and returns its length there.
    fn compress(&mut self, search: Search, code: &[CodeRun], bytes: &[u8]) -> Result<u32> {
        let pack = self.table().id();
        let (start, body) = (self.body.len(), &mut self.body);
        format::encode(&code, body);
        // Room for any pack with its table and the usual parity, so that it never moves. Untouched pages are free.
        let room = compress_bound(BlockKind::Solid.size(self.level)) + 2 * PACK_BYTES;
        body.reserve_exact(room.saturating_sub(body.len()));
        let mut end = io::Cursor::new(&mut *body);
        end.set_position(end.get_ref().len() as u64);
        search
            .apply(&mut self.compressor)
            .and_then(|()| self.compressor.compress_to_buffer(bytes, &mut end))
            .context("compress for", self.objects.location.path())?;
        self.objects.sealer.seal(&block_place(pack, start as u32), body, start);
        Ok((body.len() - start) as u32)
    }

    pub fn flush(&mut self) -> Result<Option<(PackTable, u64)>> {
        let (Some(table), body) = (self.table.take(), &mut self.body) else { return Ok(None) };
        let name = Name::Pack(table.id());
        let sealed = self.objects.seal_record(name, b"", &Extended(&table.record, &table.extras))?;
        let preamble = [body.len() as u32, sealed.len() as u32].map(u32::to_le_bytes);
        body[..PREAMBLE as usize].copy_from_slice(preamble.as_flattened());
        body.extend(sealed);
        let object = self.objects.put_from(name, body, self.parity)?;
        for block in table.blocks() {
            let (start, bytes) =
                (block.within.start.into(), &body[block.within.start as usize..block.within.end as usize]);
            if block.list {
                self.objects.keep_copy(&object, start, bytes);
            } else if self.keeps_bases {
                self.objects.keep_bases(&object, start, bytes);
            }
        }
        Ok(Some((table, object.length)))
    }
}

/// Cuts items into stretches of at most `limit` bytes, or of one item. Each comes with its length.
fn stretches<T>(mut items: &[T], limit: usize, length_of: impl Fn(&T) -> usize) -> impl Iterator<Item = (&[T], usize)> {
    std::iter::from_fn(move || {
        let (mut count, mut length) = (1, length_of(items.first()?));
        while let Some(next) = items.get(count).map(&length_of).filter(|next| length + next <= limit) {
            count += 1;
            length += next;
        }
        Some((items.split_off(..count)?, length))
    })
}
