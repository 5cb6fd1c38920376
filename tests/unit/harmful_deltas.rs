//! Deltas that were made to do harm. They cost the files that need them and no others, and every operation ends.

use std::io::Write;
use std::time::Duration;

use super::child;
use super::deltas::{
    Files, add_set_naming, assert_sound, both_back_ends, delta, files, forget_sets, noise, restored, store_pack,
    version,
};
use super::memory_backend::Memory;
use crate::archive::blobs::delta::Delta;
use crate::archive::format::{MAX_BASES, MAX_TIER};
use crate::archive::objects::Purpose;
use crate::archive::repair::{Donor, Wanted};
use crate::archive::{Archive, Share};
use crate::content::{ContentId, MAX_CHUNK};
use crate::error::Result;

fn versions<const COUNT: usize>() -> [Vec<u8>; COUNT] {
    std::array::from_fn(|number| version(number, 2000))
}

impl Donor for Files {
    fn search(&self, _: &Wanted, offer: &(dyn Fn(&[u8]) -> Result<()> + Sync)) -> Result<()> {
        self.values().try_for_each(|bytes| offer(bytes))
    }
}

/// The process has 1 GB of memory and a minute of processor time.
fn capped(test: impl FnOnce()) {
    child::run(&["--data=1000000000", "--cpu=60"], &[], |_| test());
}

#[track_caller]
fn assert_readers_miss(memory: &Memory, all: &Files, lost: &[&str]) {
    let (archive, mut left) = (memory.open(Purpose::Read), all.clone());
    left.retain(|name, _| !lost.contains(&name.as_str()));
    for (name, bytes) in all {
        assert!(archive.blobs.get(ContentId::of(bytes)).unwrap().as_ref() == left.get(name), "{name}");
    }
    assert!(restored(&archive, 1) == (left, lost.len() as u64));
    assert_eq!(archive.stats(&archive.sets().unwrap().sound, Some(1)).unwrap().files, all.len() as u64);
    let report = memory.open(Purpose::Check).check(Share::All).unwrap();
    assert_eq!(Vec::from_iter(report.lost_files.iter().map(|file| file.path.0.to_str().unwrap())), lost);
}

/// Of a set of `all` these files, whose packs `store` writes, just the `lost` ones are lost. That holds after a
/// `forget` and after a repair too, until a repair is given the files.
#[track_caller]
fn assert_costs(all: &Files, lost: &[&str], store: impl Fn(&Archive)) {
    for memory in both_back_ends() {
        let archive = memory.open(Purpose::Add);
        store(&archive);
        add_set_naming(&archive, all);
        assert_readers_miss(&memory, all, lost);
        forget_sets(&memory, &[], Duration::ZERO);
        assert_readers_miss(&memory, all, lost);
        memory.open(Purpose::Check).repair(None).unwrap();
        assert_readers_miss(&memory, all, lost);
        let repaired = memory.open(Purpose::Check).repair(Some(all)).unwrap();
        assert!(repaired.report.is_sound() && repaired.healed_files == lost.len() as u64, "{repaired:?}");
        assert_readers_miss(&memory, all, &[]);
    }
}

/// `spoil` changes a delta in the middle of a chain. That costs its own file and the next one.
#[track_caller]
fn assert_breaks_its_chain(spoil: impl Fn(&mut Delta)) {
    let [base, sibling, spoilt, next] = &versions();
    let all = files(&[("base", base), ("sibling", sibling), ("spoilt", spoilt), ("next", next)]);
    assert_costs(&all, &["next", "spoilt"], |archive| {
        let mut middle = delta(spoilt, &[base]);
        spoil(&mut middle);
        store_pack(archive, &[base], [delta(sibling, &[base]), delta(next, &[spoilt])]);
        store_pack(archive, &[], [middle]);
    });
}

#[test]
fn a_circular_chain_is_lost_with_all_that_hangs_on_it() {
    capped(|| {
        let [a, b, hanging, own, whole] = &versions();
        let all = files(&[("a", a), ("b", b), ("hanging", hanging), ("own", own), ("whole", whole)]);
        assert_costs(&all, &["a", "b", "hanging", "own"], |archive| {
            let deltas = [delta(a, &[b]), delta(b, &[whole, a]), delta(hanging, &[b]), delta(own, &[own])];
            store_pack(archive, &[whole], deltas);
        });
    });
}

#[test]
fn a_chain_is_lost_from_its_ninth_delta_on() {
    capped(|| {
        let chain: [_; 11] = versions();
        let all = Files::from_iter((0..).zip(&chain).map(|(depth, bytes)| (format!("{depth:02}"), bytes.clone())));
        assert_costs(&all, &["09", "10"], |archive| {
            store_pack(archive, &[&chain[0]], chain.windows(2).map(|pair| delta(&pair[1], &[&pair[0]])));
        });
    });
}

#[test]
fn a_delta_is_lost_if_any_of_its_bases_is_not_there() {
    capped(|| {
        assert_breaks_its_chain(|delta| delta.record.bases[0] = [7; 32]);
        assert_breaks_its_chain(|delta| delta.record.bases.push([7; 32]));
    });
}

#[test]
fn a_delta_that_decodes_to_too_much_too_little_or_other_bytes_is_lost() {
    capped(|| {
        let ([base, _, right], other) = (&versions(), &noise(1, 2000));
        for wrong in [&[right, &b"more"[..]].concat(), &right[..1999], &[], other] {
            assert_breaks_its_chain(|spoilt| spoilt.bytes = delta(wrong, &[base]).bytes);
        }
        assert_breaks_its_chain(|spoilt| spoilt.bytes.clear());
    });
}

#[test]
fn a_delta_that_decodes_to_more_than_all_memory_is_lost() {
    capped(|| {
        let (mut encoder, zeros) = (zstd::Encoder::new(vec![0, 0], 1).unwrap(), vec![0; 1 << 20]);
        (0..1024).try_for_each(|_| encoder.write_all(&zeros)).unwrap();
        let without_code_runs = encoder.finish().unwrap();
        assert_breaks_its_chain(|delta| delta.bytes = without_code_runs.clone());
    });
}

#[test]
fn a_delta_whose_record_is_past_the_limits_is_lost() {
    capped(|| {
        assert_breaks_its_chain(|delta| delta.record.bases.clear());
        assert_breaks_its_chain(|delta| delta.record.bases = delta.record.bases.repeat(MAX_BASES + 1));
        assert_breaks_its_chain(|delta| delta.record.blob.1 = u32::MAX);
        assert_breaks_its_chain(|delta| delta.record.tier = MAX_TIER + 1);
    });
}

/// Stores blobs as a tree of deltas in which each has four bases. The first is its root, and the last is whole.
fn store_tree(archive: &Archive, blobs: &[Vec<u8>]) {
    let ids = Vec::from_iter(blobs.iter().map(|blob| ContentId::of(blob).0));
    let last = blobs.len() - 1;
    let deltas = (0..last).map(|at| {
        // One that copies nothing from its bases is right against any.
        let mut own = delta(&blobs[at], &[]);
        own.record.bases = (1..=MAX_BASES).map(|child| ids[last.min(MAX_BASES * at + child)]).collect();
        own
    });
    store_pack(archive, &[&blobs[last]], deltas);
}

/// A tree of `most` blobs of this length can be rebuilt, and one with a blob more cannot.
fn assert_widest_tree(most: usize, length: usize) {
    let blob = |number: usize| [&number.to_le_bytes()[..], &vec![0; length - 8]].concat();
    let blobs = Vec::from_iter((0..=most).map(blob));
    let within = Memory::new(2).open(Purpose::Add);
    store_tree(&within, &blobs[..most]);
    assert!(within.blobs.get(ContentId::of(&blobs[0])).unwrap().as_ref() == Some(&blobs[0]));

    let (memory, all) = (Memory::new(2), files(&[("root", &blobs[0]), ("branch", &blobs[1])]));
    let past = memory.open(Purpose::Add);
    store_tree(&past, &blobs);
    add_set_naming(&past, &all);
    forget_sets(&memory, &[], Duration::ZERO);
    assert_readers_miss(&memory, &all, &["root"]);
    assert!(memory.open(Purpose::Check).repair(Some(&all)).unwrap().report.is_sound());
}

#[test]
fn a_blob_that_takes_more_than_512_blobs_to_rebuild_is_lost() {
    capped(|| assert_widest_tree(512, 16));
}

#[test]
fn a_blob_that_takes_more_than_128_mib_to_rebuild_is_lost() {
    capped(|| assert_widest_tree(64, MAX_CHUNK));
}

#[test]
fn blobs_that_are_all_stored_against_each_other_are_lost_without_trying_every_way() {
    capped(|| {
        let blobs: [_; 6] = versions();
        assert_costs(&files(&[("a", &blobs[0])]), &["a"], |archive| {
            store_pack(archive, &[], blobs.iter().flat_map(|blob| blobs.iter().map(|base| delta(blob, &[base]))));
        });
    });
}

#[test]
fn a_wrong_delta_costs_nothing_beside_a_deeper_one_that_is_right() {
    for memory in both_back_ends() {
        let ([base, middle, wanted], archive) = (&versions(), memory.open(Purpose::Add));
        let wrong = Delta { bytes: delta(middle, &[base]).bytes, ..delta(wanted, &[base]) };
        store_pack(&archive, &[base], [wrong, delta(middle, &[base]), delta(wanted, &[middle])]);
        let all = files(&[("wanted", wanted)]);
        add_set_naming(&archive, &all);
        assert_readers_miss(&memory, &all, &[]);
        let repaired = memory.open(Purpose::Check).repair(None).unwrap();
        assert!(repaired.report.is_sound() && repaired.repaired.len() == 1, "{repaired:?}");
        assert_readers_miss(&memory, &all, &[]);
    }
}

#[test]
fn a_delta_that_no_set_needs_is_no_damage_without_its_base() {
    for memory in both_back_ends() {
        let ([gone, unneeded], archive) = (&versions(), memory.open(Purpose::Add));
        let needed = &noise(1, 2000);
        store_pack(&archive, &[needed], [delta(unneeded, &[gone])]);
        add_set_naming(&archive, &files(&[("needed", needed)]));
        assert_sound(&memory);
        assert!(memory.open(Purpose::Check).check(Share::Nothing).unwrap().is_sound());
        assert!(!archive.blobs.index().unwrap().has(ContentId::of(unneeded)).unwrap(), "a backup would rely on it");
        assert!(forget_sets(&memory, &[], Duration::ZERO).damage.is_none());
        assert_sound(&memory);
    }
}
