//! Blobs with several copies, as writers leave them that do not see each other. `forget` keeps one way to each blob,
//! and must not delete the others while that one is damaged.

use std::time::Duration;

use super::deltas::{
    Files, add_set_naming, assert_sound, both_back_ends, delta, files, forget_sets, noise, store_pack, version,
};
use super::fuzzer::Dice;
use super::memory_backend::Memory;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Purpose;
use crate::content::ContentId;

/// The names of those that can be read.
fn readable(memory: &Memory, files: &Files) -> Vec<String> {
    let archive = memory.open(Purpose::Read);
    let is_there = |bytes: &Vec<u8>| archive.blobs.get(ContentId::of(bytes)).unwrap().as_ref() == Some(bytes);
    files.iter().filter(|(_, bytes)| is_there(bytes)).map(|(name, _)| name.clone()).collect()
}

fn ruin(memory: &Memory, pack: ObjectId) {
    memory.damage(Name::Pack(pack), |bytes| bytes.fill(0));
}

/// A `forget`, a repair and another `forget` each leave readable what was. `case` is for the message.
#[track_caller]
fn assert_nothing_more_is_lost(memory: &Memory, needed: &Files, case: &str) {
    let before = readable(memory, needed);
    forget_sets(memory, &[], Duration::ZERO);
    assert_eq!(readable(memory, needed), before, "after forget in {case}");
    let report = memory.open(Purpose::Check).repair(None).unwrap().report;
    assert_eq!(report.lost_files.len(), needed.len() - before.len(), "{case}: {report:?}");
    forget_sets(memory, &[], Duration::ZERO);
    assert_eq!(readable(memory, needed), before, "after repair and forget in {case}");
}

/// Stores A and B whole, and each against the other, in four packs.
fn store_crosswise(memory: &Memory, a: &[u8], b: &[u8]) -> [ObjectId; 4] {
    let archive = memory.open(Purpose::Add);
    [
        store_pack(&archive, &[a], []),
        store_pack(&archive, &[], [delta(b, &[a])]),
        store_pack(&archive, &[b], []),
        store_pack(&archive, &[], [delta(a, &[b])]),
    ]
}

#[test]
fn forget_keeps_blobs_that_are_stored_against_each_other_and_frees_their_other_copies() {
    let [a, b] = &[1, 2].map(|number| version(number, 2000));
    for memory in both_back_ends() {
        store_crosswise(&memory, a, b);
        let both = files(&[("a", a), ("b", b)]);
        add_set_naming(&memory.open(Purpose::Add), &both);
        assert!(forget_sets(&memory, &[], Duration::ZERO).damage.is_none());
        assert_eq!(readable(&memory, &both), ["a", "b"]);
        assert_sound(&memory);
        let archive = memory.open(Purpose::Read);
        assert_eq!([a, b].map(|it| archive.blobs.index().unwrap().places(ContentId::of(it)).unwrap().len()), [1, 1]);
    }
}

#[test]
fn forget_keeps_blobs_that_are_stored_against_each_other_whichever_copy_is_damaged() {
    let [a, b] = &[1, 2].map(|number| version(number, 2000));
    for needed in [files(&[("a", a)]), files(&[("a", a), ("b", b)])] {
        for damaged in 0..4 {
            for memory in both_back_ends() {
                let packs = store_crosswise(&memory, a, b);
                add_set_naming(&memory.open(Purpose::Add), &needed);
                ruin(&memory, packs[damaged]);
                assert_eq!(readable(&memory, &needed).len(), needed.len());
                assert_nothing_more_is_lost(&memory, &needed, &format!("pack {damaged}"));
                assert_sound(&memory);
            }
        }
    }
}

#[test]
fn forget_keeps_the_second_way_to_the_base_of_a_second_copy_while_the_first_ways_are_damaged() {
    let ([a, b, c], other) = (&[1, 2, 3].map(|number| version(number, 2000)), &noise(1, 20_000));
    let filler = &noise(2, 20_000);
    for memory in both_back_ends() {
        // So much of the first two packs is in use that they stay as they are.
        let archive = memory.open(Purpose::Add);
        let damaged = store_pack(&archive, &[a, b, filler], []);
        store_pack(&archive, &[other], [delta(a, &[b])]);
        store_pack(&archive, &[c], [delta(b, &[c])]);
        let needed = files(&[("a", a), ("filler", filler), ("other", other)]);
        add_set_naming(&archive, &needed);
        ruin(&memory, damaged);
        assert_eq!(readable(&memory, &needed), ["a", "other"]);
        assert_nothing_more_is_lost(&memory, &needed, "two steps");
    }
}

#[test]
fn forget_loses_nothing_among_random_copies_of_which_one_pack_is_damaged() {
    let blobs = Vec::from_iter((0..5).map(|number| version(number, 1000)));
    for seed in 0..25 {
        for memory in both_back_ends() {
            let (dice, archive) = (&mut Dice(seed), memory.open(Purpose::Add));
            let (mut needed, mut packs) = (Files::new(), Vec::new());
            for number in 1..=5 {
                // A pack with such a blob is mostly in use, and stays.
                let ballast = noise(number, 20_000);
                let mut whole = Vec::from_iter((0..dice.below(3)).map(|_| &dice.pick(&blobs)[..]));
                if dice.below(2) == 0 {
                    needed.insert(format!("ballast {number}"), ballast.clone());
                    whole.push(&ballast);
                }
                let count = 1 + dice.below(2);
                let deltas = (0..count).map(|_| delta(dice.pick::<Vec<u8>>(&blobs), &[&dice.pick(&blobs)[..]]));
                packs.push(store_pack(&archive, &whole, deltas));
            }
            needed.extend((0..2).map(|number| (format!("version {number}"), blobs[number].clone())));
            add_set_naming(&archive, &needed);
            ruin(&memory, *dice.pick(&packs));
            assert_nothing_more_is_lost(&memory, &needed, &format!("seed {seed}, remote: {}", memory.is_remote));
        }
    }
}
