//! The envelope around each object, and the one-file back end's head and tar headers.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{MemfdFlags, memfd_create};

use crate::archive::backend::framing::{Commit, HEAD, SLOTS, header};
use crate::archive::backend::sectors::Sectors;
use crate::archive::backend::{Backend, FileBackend};
use crate::archive::format::envelope::{self, SECTOR, State, checksum};
use crate::unit::fuzzer::{self, Dice};

fn wrapped(name: &str, mut body: Vec<u8>, percent: u8) -> Vec<u8> {
    envelope::wrap(name, &mut body, percent);
    body
}

/// Changes the name, the numbers or a shard's checksum in a descriptor of one sector.
fn forge(descriptor: &mut [u8], dice: &mut Dice) {
    let field = dice.pick(&[8..24, 56..64, 56..64, 64..72, 72..200]).clone();
    dice.mutate_in_place(&mut descriptor[field]);
    let (covered, sum) = descriptor[..SECTOR].split_at_mut(SECTOR - 8);
    sum.copy_from_slice(&checksum(covered));
}

#[test]
fn a_mutated_object_gives_its_own_body_or_is_broken() {
    let body: Vec<u8> = (0..3000u32).map(|at| ((at * at) >> 3) as u8).collect();
    let samples = [(0, 1), (700, 0), (3000, 1), (3000, 100)]
        .map(|(length, percent)| (&body[..length], wrapped("sets/1", body[..length].to_vec(), percent)));
    fuzzer::run(3000, |dice| {
        let (body, mut object) = dice.pick(&samples).clone();
        let is_forged = dice.below(2) == 0;
        if is_forged {
            let descriptors = [body.len().max(1).next_multiple_of(SECTOR), object.len() - SECTOR];
            forge(&mut object[*dice.pick(&descriptors)..], dice);
        }
        if !is_forged || dice.below(2) == 0 {
            dice.mutate(&mut object);
        }
        let length = object.len();
        let (found, state) = envelope::unwrap("sets/1", object);
        assert!(found.len() <= length);
        // A forger can move the end of the body within its last sector, and can change no byte.
        assert!(state == State::Broken || found == body || is_forged && found.iter().zip(body).all(|(a, b)| a == b));
        state != State::Broken
    });
}

#[test]
fn mutated_framing_gives_members_inside_the_file_and_mending_keeps_them() {
    const NAMES: [&str; 6] =
        ["config", "packs/000102030405060708090a0b0c0d0e0f", "sets/1", "spares/1", "lost/1", "../x"];
    let (mut sample, mut headers) = (vec![0; HEAD as usize], Vec::new());
    for name in &NAMES[..4] {
        let object = wrapped(name, vec![7; 600], 0);
        headers.push(sample.len());
        sample.extend([header(name, object.len() as u64, sample.len() as u64), object].concat());
    }
    let head = Commit { length: sample.len() as u64, newest_set: 1 }.head();
    sample[..head.len()].copy_from_slice(&head);
    fuzzer::run(2000, |dice| {
        let mut image = sample.clone();
        for _ in 0..=dice.below(3) {
            let number = |dice: &mut Dice| {
                let choices = [dice.edge(), dice.edge() & !511, (dice.below(40) * SECTOR) as u64];
                *dice.pick(&choices)
            };
            let at = *dice.pick(&headers);
            let (at, bytes) = match dice.below(5) {
                0 => (*dice.pick(&SLOTS) as usize, Commit { length: number(dice), newest_set: dice.edge() }.slot()),
                1 => (at, header(NAMES[dice.below(NAMES.len())], number(dice), at as u64)),
                2 => (at, vec![0; SECTOR]),
                3 => {
                    forge(&mut image[at + 3 * SECTOR..], dice);
                    (at, vec![0; SECTOR])
                }
                _ => (dice.below(image.len() / SECTOR) * SECTOR, vec![dice.edge() as u8; SECTOR]),
            };
            image[at..][..SECTOR].copy_from_slice(&bytes);
        }
        if dice.below(4) == 0 {
            dice.mutate(&mut image);
        }
        let file = Arc::new(File::from(memfd_create("fuzz", MemfdFlags::CLOEXEC).unwrap()));
        file.put(&image, 0).unwrap();
        let open = || FileBackend::new(file.clone(), Path::new("memory"), true).unwrap();
        let Some(backend) = open() else { return false };
        let is_whole = !backend.flaws().iter().any(|flaw| flaw.loses_objects);
        // A lost set is listed with no bytes only while it is the newest.
        let members: Vec<_> = backend.list("").unwrap().into_iter().filter(|it| it.length > 0).collect();
        let contents = |backend: &FileBackend| {
            members.iter().map(|it| backend.read(&it.name, 0..1 << 20).unwrap()).collect::<Vec<_>>()
        };
        let before = contents(&backend);
        assert!(before.iter().map(Vec::len).sum::<usize>() <= image.len());
        backend.mend().unwrap();
        let mended = open().unwrap();
        assert_eq!(mended.flaws(), []);
        assert!(contents(&mended).iter().zip(before).all(|(after, before)| after.starts_with(&before)));
        is_whole
    });
}
