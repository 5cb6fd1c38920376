//! Sketches, by which a blob finds its earlier version whatever that was called and wherever it lay.
//!
//! Chunks are cut where their bytes say, so a changed chunk mostly starts or ends where an old one did, as a small file
//! does. A feature is the hash of a short stretch near that end, which starts where a rolling hash is least. An edit
//! changes it only by touching that stretch or by making a new least.

use crate::archive::format::Sketch;

/// A sketch takes some 20 bytes of an archive, so smaller blobs are found by their names alone. Nodes of a file list
/// have no names.
const SMALLEST_DATA: usize = 32 << 10;
const SMALLEST_LIST: usize = 1 << 10;
/// How much of each end is looked at.
const END: usize = 4096;
/// As many bytes as the rolling hash has bits.
const WINDOW: usize = 32;
/// What is hashed of file data, from the window on. One line of a text may be in all of its chunks.
const DATA_STRETCH: usize = 160;

pub fn sketch(bytes: &[u8], is_list: bool) -> Option<Sketch> {
    let end = END.min(bytes.len() / 2);
    let is_large = bytes.len() >= if is_list { SMALLEST_LIST } else { SMALLEST_DATA };
    is_large.then(|| [&bytes[..end], &bytes[bytes.len() - end..]].map(|part| feature(part, is_list)))
}

fn feature(part: &[u8], is_list: bool) -> [u8; 4] {
    let roll = |hash: u32, &byte: &u8| (hash << 1).wrapping_add(SCATTER[usize::from(byte)]);
    let mut hash = part[..WINDOW].iter().fold(0, roll);
    let (mut least, mut start) = (hash, 0);
    for (byte, from) in part[WINDOW..].iter().zip(1..) {
        hash = roll(hash, byte);
        if hash < least {
            (least, start) = (hash, from);
        }
    }
    let stretch = &part[start..part.len().min(start + if is_list { WINDOW } else { DATA_STRETCH })];
    let hash = blake3::hash(stretch);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// A number for each byte, without a pattern. Sketches in archives were made with these.
const SCATTER: [u32; 256] = {
    let (mut table, mut state, mut at) = ([0; 256], 1u64, 0);
    while at < 256 {
        state = state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(0x1405_7b7e_f767_814f);
        table[at] = (state >> 32) as u32;
        at += 1;
    }
    table
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sketch_survives_most_edits_and_tells_blobs_apart() {
        let mut noise = vec![0; 200_000];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        let (old, other) = noise.split_at(100_000);
        let before = sketch(old, false).unwrap();
        let survives = |at: &usize| sketch(&[&old[..*at], b"new", &old[*at + 9..]].concat(), false) == Some(before);
        assert!((0..4000).step_by(40).filter(survives).count() >= 90);
        assert!(sketch(other, false).unwrap().iter().all(|feature| !before.contains(feature)));
        assert_eq!(sketch(&old[..SMALLEST_DATA - 1], false), None);
    }
}
