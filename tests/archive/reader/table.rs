//! A pack's table and its extras.

use super::fields::{Blob, Fields};

/// Without its extras, which an index keeps apart.
pub struct Table<'a> {
    pub encoded: &'a [u8],
    pub pack: String,
    pub blocks: Vec<Block<'a>>,
}

pub struct Block<'a> {
    pub stored: usize,
    pub is_file_list: bool,
    /// Empty in a block of deltas.
    pub blobs: Vec<Blob<'a>>,
}

#[derive(Default)]
pub struct Extras<'a> {
    /// Empty if both lists are, whether they were left out or not.
    pub encoded: &'a [u8],
    /// For each block of deltas.
    pub deltas: Vec<Vec<Delta<'a>>>,
    pub sketch_positions: Vec<usize>,
}

pub struct Delta<'a> {
    pub blob: Blob<'a>,
    pub stored: usize,
    pub tier: u8,
    pub bases: Vec<&'a [u8]>,
}

impl<'a> Table<'a> {
    pub fn read(fields: &mut Fields<'a>) -> Self {
        let start = fields.0;
        let (id, _time, _level) = (fields.take(16), fields.int(), fields.take(1));
        let blocks = fields.list(|block| Block {
            stored: block.uint() as usize,
            is_file_list: block.take(1) == [1],
            blobs: block.list(Fields::blob),
        });
        Self { encoded: &start[..start.len() - fields.0.len()], pack: pack_name(id), blocks }
    }
}

impl<'a> Extras<'a> {
    pub fn read(fields: &mut Fields<'a>) -> Self {
        let start = fields.0;
        let deltas = fields.list(|block| block.list(Delta::read));
        let sketch_positions = fields.list(|sketch| {
            let (position, _features) = (sketch.uint(), sketch.take(8));
            position as usize
        });
        if deltas.is_empty() && sketch_positions.is_empty() {
            return Self::default();
        }
        Self { encoded: &start[..start.len() - fields.0.len()], deltas, sketch_positions }
    }
}

impl<'a> Delta<'a> {
    fn read(fields: &mut Fields<'a>) -> Self {
        Self {
            blob: fields.blob(),
            stored: fields.uint() as usize,
            tier: fields.take(1)[0],
            bases: fields.list(|base| base.take(32)),
        }
    }
}

pub fn pack_name(id: &[u8]) -> String {
    format!("packs/{:032x}", u128::from_be_bytes(id.try_into().unwrap()))
}
