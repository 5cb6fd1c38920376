//! Rebuilds the blobs that are stored as differences from others.

use std::collections::HashMap;
use std::io::Read;

use super::code::CodeRuns;
use super::fields::Fields;
use super::table;

const MAX_BASES: usize = 4;
const MAX_DEPTH: usize = 8;
const MAX_TIER: u8 = 63;
const MAX_LENGTH: usize = 2 << 20;

/// The bytes of each blob, by its id.
pub type Blobs = HashMap<Vec<u8>, Vec<u8>>;

pub struct Delta {
    id: Vec<u8>,
    length: usize,
    bases: Vec<Vec<u8>>,
    tier: u8,
    is_file_list: bool,
    bytes: Vec<u8>,
}

/// Which parts of the format a rebuilt delta used.
#[derive(Debug)]
pub struct Rebuilt {
    pub depth: usize,
    pub bases: usize,
    pub tier: u8,
    pub is_file_list: bool,
    pub has_code: bool,
}

impl Delta {
    /// Takes the delta's bytes off the front of its block.
    pub fn take(record: &table::Delta, is_file_list: bool, block: &mut Fields) -> Self {
        let (id, length) = record.blob;
        assert!((1..=MAX_BASES).contains(&record.bases.len()) && record.tier <= MAX_TIER && length <= MAX_LENGTH);
        let bases = record.bases.iter().map(|base| base.to_vec()).collect();
        Self {
            id: id.to_vec(),
            length,
            bases,
            tier: record.tier,
            is_file_list,
            bytes: block.take(record.stored).into(),
        }
    }

    fn rebuild(&self, blobs: &Blobs, depth: usize) -> (Vec<u8>, Rebuilt) {
        let mut fields = Fields(&self.bytes);
        let [in_bases, in_blob] = [(); 2].map(|()| CodeRuns::read(&mut fields));
        let mut prefix = Vec::from_iter(self.bases.iter().map(|base| &blobs[base][..])).concat();
        in_bases.apply(&mut prefix);
        assert!(matches!(zstd::zstd_safe::get_frame_content_size(fields.0), Ok(None)));
        let mut blob = Vec::new();
        zstd::Decoder::with_ref_prefix(fields.0, &prefix).unwrap().read_to_end(&mut blob).unwrap();
        assert_eq!(blob.len(), self.length);
        in_blob.undo(&mut blob);
        assert_eq!(blake3::hash(&blob).as_bytes()[..], self.id);
        let has_code = !in_bases.is_empty() && !in_blob.is_empty();
        (blob, Rebuilt { depth, bases: self.bases.len(), tier: self.tier, is_file_list: self.is_file_list, has_code })
    }
}

/// Adds the deltas' blobs to the whole ones, a depth at a time. What is then left is lost, and no set may need it.
pub fn rebuild_all(mut waiting: Vec<Delta>, blobs: &mut Blobs) -> Vec<Rebuilt> {
    let mut all = Vec::new();
    for depth in 1..=MAX_DEPTH {
        let has_bases = |delta: &mut Delta| delta.bases.iter().all(|base| blobs.contains_key(base));
        for delta in Vec::from_iter(waiting.extract_if(.., has_bases)) {
            let (blob, rebuilt) = delta.rebuild(blobs, depth);
            blobs.insert(delta.id, blob);
            all.push(rebuilt);
        }
    }
    all
}
