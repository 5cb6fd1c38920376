//! Writing packs: blobs are gathered into blocks, and each block is compressed and sealed.

use std::io;

use zstd::bulk::Compressor;
use zstd::zstd_safe::{CParameter, compress_bound};

use super::pack::{DEFAULT_LEVEL, PACK_BLOBS, PREAMBLE, block_place};
use super::repeats::has_repeats;
use super::role::Role;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::format::{self, BlobRecord, BlockRecord, CodeRun, PackTable, x86};
use crate::archive::objects::Objects;
use crate::content::ContentId;
use crate::error::{Context, Result};
use crate::tree::Time;

/// A pack is closed once it has this many bytes.
const PACK_BYTES: usize = 8 << 20;
/// Data that does not compress is cut into blocks of this size.
const SMALL_BLOCK: usize = 1 << 20;

/// The kinds of block. A blob shares one only with others of its kind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum BlockKind {
    #[default]
    Solid,
    List,
    Incompressible,
}

impl BlockKind {
    pub const COUNT: usize = 3;

    pub fn of(role: Role) -> Self {
        match role {
            Role::Data | Role::Code(_) => Self::Solid,
            Role::List => Self::List,
            Role::Incompressible => Self::Incompressible,
        }
    }

    /// How many bytes are gathered for a packer. More compresses better, but costs memory, and time to get one blob out.
    pub fn size(self, level: i32) -> usize {
        match (self, level) {
            // A whole pack of small blocks, so that a few photos do not leave a small pack on every core.
            (Self::Incompressible, _) => PACK_BYTES + SMALL_BLOCK,
            // Later sets pick single nodes out of these.
            (Self::List, _) => 4 << 20,
            (Self::Solid, ..=9) => 16 << 20,
            (Self::Solid, 10..=15) => 32 << 20,
            (Self::Solid, 16..=18) => 64 << 20,
            (Self::Solid, _) => 128 << 20,
        }
    }
}

/// Blobs on their way into a block.
#[derive(Default)]
pub struct OpenBlock {
    pub kind: BlockKind,
    pub bytes: Vec<u8>,
    pub blobs: Vec<BlobRecord>,
    code: Vec<CodeRun>,
    code_end: usize,
}

impl OpenBlock {
    pub fn push(&mut self, id: ContentId, bytes: &[u8], role: Role) {
        let length = bytes.len() as u32;
        if let Role::Code(offset) = role {
            self.code.push(CodeRun { gap: (self.bytes.len() - self.code_end) as u32, length, position: offset as u32 });
            self.code_end = self.bytes.len() + bytes.len();
        }
        self.bytes.extend_from_slice(bytes);
        self.blobs.push((id.0, length));
        self.kind = BlockKind::of(role);
    }
}

/// Turns blocks into packs, on one thread.
pub struct Packer<'a> {
    objects: &'a Objects<'a>,
    level: i32,
    parity: u8,
    compressor: Compressor<'static>,
    table: Option<PackTable>,
    body: Vec<u8>,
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
    pub fn new(objects: &'a Objects<'a>, level: i32, parity: u8) -> Result<Self> {
        let compressor = compressor(level).context("compress for", objects.location.path())?;
        Ok(Self { objects, level, parity, compressor, table: None, body: Vec::new() })
    }

    /// Adds what was gathered. If that fills the pack, it is written, and returned with its length.
    pub fn add(&mut self, block: &mut OpenBlock) -> Result<Option<(PackTable, u64)>> {
        x86::encode(&mut block.bytes, &block.code);
        let limit = if block.kind == BlockKind::Incompressible { SMALL_BLOCK } else { usize::MAX };
        let (mut bytes, mut blobs) = (&block.bytes[..], &block.blobs[..]);
        while let Some(&(_, first)) = blobs.first() {
            let (mut count, mut length) = (1, first as usize);
            while let Some(&(_, next)) = blobs.get(count).filter(|(_, next)| length + *next as usize <= limit) {
                count += 1;
                length += next as usize;
            }
            let stored = self.compress(block.kind, &block.code, &bytes[..length])?;
            let record = BlockRecord { stored, list: block.kind == BlockKind::List, blobs: blobs[..count].to_vec() };
            self.table().blocks.push(record);
            bytes = &bytes[length..];
            blobs = &blobs[count..];
        }
        block.bytes.clear();
        if self.body.len() >= PACK_BYTES || self.table().blobs() >= PACK_BLOBS { self.flush() } else { Ok(None) }
    }

    /// That of the open pack, which is begun now if there is none.
    fn table(&mut self) -> &mut PackTable {
        self.table.get_or_insert_with(|| {
            self.body.clear();
            self.body.resize(PREAMBLE as usize, 0);
            PackTable { id: ObjectId::random().0, time: Time::now().seconds, level: self.level as u8, blocks: vec![] }
        })
    }

    /// Adds one block to the open pack's body, and returns its length there.
    fn compress(&mut self, kind: BlockKind, code: &[CodeRun], bytes: &[u8]) -> Result<u32> {
        let pack = ObjectId(self.table().id);
        let (start, body) = (self.body.len(), &mut self.body);
        format::encode(&code, body);
        // Room for any pack with its table and the usual parity, so that it never moves. Untouched pages are free.
        let room = compress_bound(BlockKind::Solid.size(self.level)) + 2 * PACK_BYTES;
        body.reserve_exact(room.saturating_sub(body.len()));
        let mut end = io::Cursor::new(&mut *body);
        end.set_position(end.get_ref().len() as u64);
        let looks_far = kind != BlockKind::Incompressible || has_repeats(bytes);
        self.compressor
            .set_parameter(CParameter::EnableLongDistanceMatching(looks_far))
            .and_then(|()| self.compressor.compress_to_buffer(bytes, &mut end))
            .context("compress for", self.objects.location.path())?;
        self.objects.sealer.seal(&block_place(pack, start as u32), body, start);
        Ok((body.len() - start) as u32)
    }

    pub fn flush(&mut self) -> Result<Option<(PackTable, u64)>> {
        let (Some(table), body) = (self.table.take(), &mut self.body) else { return Ok(None) };
        let name = Name::Pack(ObjectId(table.id));
        let sealed = self.objects.seal_record(name, b"", &table)?;
        let preamble = [body.len() as u32, sealed.len() as u32].map(u32::to_le_bytes);
        body[..PREAMBLE as usize].copy_from_slice(preamble.as_flattened());
        body.extend(sealed);
        let object = self.objects.put_from(name, body, self.parity)?;
        for (within, _) in table.placed_blocks().filter(|(_, block)| block.list) {
            self.objects.keep_copy(&object, within.start.into(), &body[within.start as usize..within.end as usize]);
        }
        Ok(Some((table, object.length)))
    }
}
