//! Making packs of any deltas, right or wrong, and sets that name their blobs.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use super::archives::{add_set, entry, root};
use super::memory_backend::Memory;
use crate::archive::blobs::delta::Delta;
use crate::archive::blobs::delta::codec::{self, Side};
use crate::archive::blobs::{self, Encoding, Role};
use crate::archive::format::DeltaRecord;
use crate::archive::format::name::ObjectId;
use crate::archive::objects::Purpose;
use crate::archive::{Archive, Choice, Share, forget};
use crate::content::{ContentId, Digest};
use crate::restore::{Request, restore};
use crate::tree::{FileData, Kind};

/// The contents of a directory's files, by their names.
pub type Files = BTreeMap<String, Vec<u8>>;

/// Bytes that do not compress, so that only a delta makes them smaller.
pub fn noise(seed: usize, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// All versions of one length differ only in a few bytes in the middle.
pub fn version(number: usize, length: usize) -> Vec<u8> {
    let mut bytes = noise(0, length);
    bytes[length / 2..][..8].copy_from_slice(&noise(number, 8));
    bytes
}

/// A delta that is right.
pub fn delta(blob: &[u8], bases: &[&[u8]]) -> Delta {
    let side = |bytes| Side { bytes, code_offset: None };
    let bytes = codec::encode(&Vec::from_iter(bases.iter().copied().map(side)), side(blob), 1).unwrap();
    let bases = bases.iter().map(|base| ContentId::of(base).0).collect();
    let blob = (ContentId::of(blob).0, blob.len() as u32);
    Delta { record: DeltaRecord { blob, stored: 0, tier: 0, bases }, bytes, sketch: None }
}

/// An empty archive on a back end that locks, and one on an object store.
pub fn both_back_ends() -> [Memory; 2] {
    [false, true].map(|is_remote| {
        let mut memory = Memory::new(2);
        memory.is_remote = is_remote;
        memory
    })
}

/// Writes one pack, whatever the archive has already. Each delta's record gets the length of its bytes.
pub fn store_pack(archive: &Archive, whole: &[&[u8]], deltas: impl IntoIterator<Item = Delta>) -> ObjectId {
    let written = blobs::write(&archive.blobs, Encoding::whole(1, 0), |writer| {
        whole.iter().try_for_each(|blob| writer.store_again(ContentId::of(blob), blob, Role::Data))?;
        deltas.into_iter().try_for_each(|mut delta| {
            delta.record.stored = delta.bytes.len() as u32;
            writer.store_delta(delta, false)
        })
    });
    archive.blobs.refresh();
    let [(pack, _)] = written.unwrap().1.packs[..] else { panic!("the blobs did not make one pack") };
    pack
}

pub fn files(named: &[(&str, &[u8])]) -> Files {
    named.iter().map(|&(name, bytes)| (name.to_owned(), bytes.to_vec())).collect()
}

/// Adds a set of small files without storing their contents.
pub fn add_set_naming(archive: &Archive, files: &Files) {
    let kind = |bytes: &[u8]| Kind::File(FileData::new(bytes.len() as u64, Digest::of(bytes), Vec::new(), Vec::new()));
    let entries = files.iter().map(|(name, bytes)| (1, entry(name, kind(bytes))));
    add_set(archive, |_| [root()].into_iter().chain(entries).collect());
}

/// What a restore of the set brings back, and how many files it calls lost.
pub fn restored(archive: &Archive, set: u64) -> (Files, u64) {
    let scratch = tempfile::tempdir().unwrap();
    let request = Request { dest: scratch.path().join("dest"), ..Request::default() };
    let summary = restore(archive, &archive.set(&Choice::Number(set)).unwrap(), &request).unwrap();
    let read = |file: fs::DirEntry| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap());
    (fs::read_dir(&request.dest).unwrap().map(Result::unwrap).map(read).collect(), summary.lost)
}

pub fn forget_sets(memory: &Memory, sets: &[u64], grace: Duration) -> forget::Summary {
    let sets = sets.iter().copied().map(Choice::Number).collect();
    // A directory's own default is what most of its users have.
    let request = forget::Request { sets, grace: memory.is_remote.then_some(grace), ..Default::default() };
    let summary = memory.open(Purpose::Rewrite).forget(&request).unwrap();
    assert!(summary.failure.is_none(), "{summary:?}");
    summary
}

/// `None` if the blob has no route.
pub fn depth(memory: &Memory, blob: &[u8]) -> Option<u8> {
    let archive = memory.open(Purpose::Read);
    archive.blobs.index().unwrap().route(ContentId::of(blob)).unwrap().map(|route| route.depth)
}

#[track_caller]
pub fn assert_sound(memory: &Memory) {
    let report = memory.open(Purpose::Check).check(Share::All).unwrap();
    assert!(report.is_sound(), "{report:?}");
}
