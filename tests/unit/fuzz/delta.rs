//! The bytes of a delta, with the bases and the length that its record gives.

use crate::archive::blobs::delta::codec::{self, Side};
use crate::content::MAX_CHUNK;
use crate::unit::deltas::{noise, version};
use crate::unit::fuzzer;

/// Bytes in which the filter for machine code finds many calls.
fn code(seed: usize) -> Vec<u8> {
    noise(seed, 400).chunks(2).flat_map(|operand| [0xe8, operand[0], operand[1], 0, 0]).collect()
}

/// A blob, its bases, and the delta between them.
fn sample(blob: Vec<u8>, bases: Vec<Vec<u8>>, code_offset: Option<u64>) -> (Vec<u8>, Vec<Vec<u8>>, Vec<u8>) {
    let sides = Vec::from_iter(bases.iter().map(|bytes| Side { bytes, code_offset }));
    let delta = codec::encode(&sides, Side { bytes: &blob, code_offset }, 1).unwrap();
    assert_eq!(decode(&delta, &bases, blob.len() as u32).as_ref(), Some(&blob));
    (blob, bases, delta)
}

fn decode(delta: &[u8], bases: &[Vec<u8>], length: u32) -> Option<Vec<u8>> {
    codec::decode(delta, &Vec::from_iter(bases.iter().map(Vec::as_slice)), length)
}

#[test]
fn a_forged_delta_gives_the_length_in_its_record_or_nothing() {
    let samples = [
        sample(version(2, 1000), vec![version(1, 1000)], None),
        sample([code(2), b"new text ".repeat(30), code(1)].concat(), (1..=4).map(code).collect(), None),
        sample([&code(1)[..500], &code(3)[..50], &code(2)].concat(), vec![code(1), code(2)], Some(4096)),
    ];
    fuzzer::run(20_000, |dice| {
        let (blob, mut bases, mut delta) = dice.pick(&samples).clone();
        let mut length = blob.len() as u32;
        match dice.below(8) {
            0 => length = dice.edge().min(MAX_CHUNK as u64) as u32,
            1 => dice.mutate(&mut bases[0]),
            // The code runs and the frame's header come first.
            2 | 3 => dice.mutate_in_place(&mut delta[..16]),
            _ => dice.mutate(&mut delta),
        }
        decode(&delta, &bases, length).inspect(|bytes| assert_eq!(bytes.len(), length as usize)).is_some()
    });
}
