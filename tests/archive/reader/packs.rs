//! The blobs in the packs, and the index that must agree with them.

use std::collections::{BTreeSet, HashMap};

use super::Format;
use super::fields::{Blob, Fields, little_endian};
use super::objects::Bodies;
use super::seal::Seal;

#[derive(Default)]
pub struct Packs {
    blobs: HashMap<Vec<u8>, Vec<u8>>,
    /// Each pack's encoded table, by the pack's name.
    tables: HashMap<String, Vec<u8>>,
}

impl Packs {
    pub fn read(bodies: &Bodies, seal: &Seal) -> Self {
        let mut packs = Self::default();
        for (name, body) in bodies.iter().filter(|(name, _)| name.starts_with("packs/")) {
            packs.add(name, body, seal);
        }
        packs
    }

    fn add(&mut self, name: &str, body: &[u8], seal: &Seal) {
        let [offset, length] = [0, 4].map(|at| little_endian(&body[at..at + 4]) as usize);
        let record = seal.open_record(&body[offset..offset + length], name.as_bytes()).expect(name);
        let mut fields = Fields(&record);
        let table = Table::read(&mut fields);
        fields.end();
        assert_eq!(table.pack, name);
        let mut offset = 8;
        for (stored, blobs) in table.blocks {
            let place = format!("{name}@{offset}");
            let block = decode_block(&seal.open(&body[offset..offset + stored], place.as_bytes()).expect(&place));
            let mut block = Fields(&block);
            offset += stored;
            for (id, length) in blobs {
                let blob = block.take(length);
                assert_eq!(blake3::hash(blob).as_bytes(), id);
                self.blobs.insert(id.to_vec(), blob.to_vec());
            }
            block.end();
        }
        self.tables.insert(name.to_owned(), record);
    }

    pub fn blob(&self, (id, length): Blob) -> &[u8] {
        assert_eq!(self.blobs[id].len(), length);
        &self.blobs[id]
    }

    pub fn join(&self, blobs: &[Blob]) -> Vec<u8> {
        blobs.iter().flat_map(|&blob| self.blob(blob)).copied().collect()
    }

    /// Compares the index with the packs. Returns the packs that are on no roll.
    pub fn verify_index(&self, bodies: &Bodies, seal: &Seal, format: Format) -> BTreeSet<String> {
        let mut not_indexed: BTreeSet<_> = self.tables.keys().cloned().collect();
        let mut on_no_roll = not_indexed.clone();
        for (name, body) in bodies.iter().filter(|(name, _)| name.starts_with("index/")) {
            let mut fields = Fields(body);
            let mut roll = None;
            if body.starts_with(b"sis-idx2") {
                assert!(format == Format::Two, "{name} is of format 2");
                fields.take(8);
                roll = Some(fields.list(|roll| pack_name(roll.take(16))));
            }
            let place = [name.as_bytes(), &body[..body.len() - fields.0.len()]].concat();
            let record = seal.open_record(fields.0, &place).expect(name);
            let mut fields = Fields(&record);
            for (table, _object_length) in fields.list(|index| (Table::read(index), index.uint())) {
                assert_eq!(table.encoded, self.tables[&table.pack]);
                assert!(roll.as_ref().is_none_or(|roll| roll.contains(&table.pack)), "{name} has a short roll");
                not_indexed.remove(&table.pack);
            }
            fields.end();
            for pack in roll.unwrap_or_default() {
                assert!(self.tables.contains_key(&pack), "{pack} is on a roll, and is not there");
                on_no_roll.remove(&pack);
            }
        }
        assert!(not_indexed.is_empty(), "{not_indexed:?}");
        on_no_roll
    }
}

struct Table<'a> {
    encoded: &'a [u8],
    pack: String,
    /// The stored length and the blobs of each block.
    blocks: Vec<(usize, Vec<Blob<'a>>)>,
}

impl<'a> Table<'a> {
    fn read(fields: &mut Fields<'a>) -> Self {
        let start = fields.0;
        let (id, _time, _level) = (fields.take(16), fields.int(), fields.take(1));
        let blocks = fields.list(|block| {
            let (stored, _is_file_list) = (block.uint() as usize, block.take(1));
            (stored, block.list(Fields::blob))
        });
        Self { encoded: &start[..start.len() - fields.0.len()], pack: pack_name(id), blocks }
    }
}

fn pack_name(id: &[u8]) -> String {
    format!("packs/{:032x}", u128::from_be_bytes(id.try_into().unwrap()))
}

fn decode_block(bytes: &[u8]) -> Vec<u8> {
    let mut fields = Fields(bytes);
    let runs = fields.list(|run| [(); 3].map(|()| run.uint() as usize));
    let mut block = zstd::decode_all(fields.0).unwrap();
    let mut end = 0;
    for [gap, length, position] in runs {
        let run = &mut block[end + gap..][..length];
        end += gap + length;
        let mut at = 0;
        while at < length {
            match run[at..] {
                [0xe8, ..] => at += 5,
                [0x8d, mode, ..] if mode & 0xc7 == 5 => at += 6,
                _ => {
                    at += 1;
                    continue;
                }
            }
            if let Some(operand @ [.., 0 | 0xff]) = run.get_mut(at - 4..at) {
                let distance = (little_endian(operand) as u32).wrapping_sub((position + at) as u32);
                operand.copy_from_slice(&((distance << 7) as i32 >> 7).to_le_bytes());
            }
        }
    }
    block
}
