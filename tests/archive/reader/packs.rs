//! The blobs in the packs, and the index that must agree with them.

use std::collections::{BTreeSet, HashMap};

use super::Format;
use super::code::CodeRuns;
use super::deltas::{Blobs, Delta, Rebuilt, rebuild_all};
use super::fields::{Blob, Fields, little_endian};
use super::objects::Bodies;
use super::seal::Seal;
use super::table::{Extras, Table, pack_name};

#[derive(Default)]
pub struct Packs {
    blobs: Blobs,
    /// Each pack's encoded table and extras, by the pack's name.
    tables: HashMap<String, Vec<u8>>,
    pub deltas: Vec<Rebuilt>,
}

impl Packs {
    pub fn read(bodies: &Bodies, seal: &Seal, format: Format) -> Self {
        let (mut packs, mut deltas) = (Self::default(), Vec::new());
        for (name, body) in bodies.iter().filter(|(name, _)| name.starts_with("packs/")) {
            deltas.extend(packs.add(name, body, seal, format));
        }
        packs.deltas = rebuild_all(deltas, &mut packs.blobs);
        packs
    }

    /// Takes in the pack's whole blobs, and returns its deltas.
    fn add(&mut self, name: &str, body: &[u8], seal: &Seal, format: Format) -> Vec<Delta> {
        let [offset, length] = [0, 4].map(|at| little_endian(&body[at..at + 4]) as usize);
        let record = seal.open_record(&body[offset..offset + length], name.as_bytes()).expect(name);
        let mut fields = Fields(&record);
        let table = Table::read(&mut fields);
        assert!(format == Format::Two || fields.0.is_empty(), "{name} is of format 2");
        let extras = if fields.0.is_empty() { Extras::default() } else { Extras::read(&mut fields) };
        fields.end();
        assert_eq!(table.pack, name);

        let (mut offset, mut lists, mut deltas) = (8, extras.deltas.iter(), Vec::new());
        for block in &table.blocks {
            let place = format!("{name}@{offset}");
            let bytes = decode_block(&seal.open(&body[offset..][..block.stored], place.as_bytes()).expect(&place));
            let mut bytes = Fields(&bytes);
            offset += block.stored;
            for &(id, length) in &block.blobs {
                let blob = bytes.take(length);
                assert_eq!(blake3::hash(blob).as_bytes(), id);
                self.blobs.insert(id.to_vec(), blob.to_vec());
            }
            if block.blobs.is_empty() {
                let records = lists.next().expect("a block of deltas has no list");
                deltas.extend(records.iter().map(|record| Delta::take(record, block.is_file_list, &mut bytes)));
            }
            bytes.end();
        }
        assert!(lists.next().is_none(), "a list of deltas has no block");

        let members = deltas.len() + table.blocks.iter().map(|block| block.blobs.len()).sum::<usize>();
        assert!(extras.sketch_positions.iter().chain([&members]).is_sorted_by(|a, b| a < b));
        self.tables.insert(name.to_owned(), [table.encoded, extras.encoded].concat());
        deltas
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
            let tables = fields.list(|index| (Table::read(index), index.uint()));
            let extras = if roll.is_none() || fields.0.is_empty() { Vec::new() } else { fields.list(Extras::read) };
            assert!(extras.is_empty() || extras.len() == tables.len());
            for (at, (table, _object_length)) in tables.iter().enumerate() {
                let extras = extras.get(at).map_or(&[][..], |extras| extras.encoded);
                assert_eq!([table.encoded, extras].concat(), self.tables[&table.pack]);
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

fn decode_block(bytes: &[u8]) -> Vec<u8> {
    let mut fields = Fields(bytes);
    let runs = CodeRuns::read(&mut fields);
    let mut block = zstd::decode_all(fields.0).unwrap();
    runs.undo(&mut block);
    block
}
