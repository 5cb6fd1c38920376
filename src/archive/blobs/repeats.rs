//! A quick look for long repeats. In data that does not compress, zstd's own search for them is most of its work.

/// Only the places that have this byte are looked at, so both copies of a repeat are looked at in the same places.
/// In noise that is one in 256, as with zstd's search, and in text more.
const ANCHOR: u8 = b'e';
/// The shortest repeat that zstd's search takes.
const LENGTH: usize = 32;
/// Twice as many slots as the largest blob has anchors, if it is noise.
const SLOT_BITS: u32 = 14;

/// Whether some bytes occur twice. A repeat of a few hundred bytes may be missed, which costs only that much space.
pub fn has_repeats(bytes: &[u8]) -> bool {
    let mut seen: Vec<Option<&[u8; LENGTH]>> = vec![None; 1 << SLOT_BITS];
    let mut runs = memchr::memchr_iter(ANCHOR, bytes).filter_map(|at| bytes[at..].first_chunk());
    runs.any(|run| seen[slot(run)].replace(run) == Some(run))
}

fn slot(run: &[u8; LENGTH]) -> usize {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let start = u64::from_le_bytes(std::array::from_fn(|at| run[at]));
    (start.wrapping_mul(GOLDEN_RATIO) >> (u64::BITS - SLOT_BITS)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_is_found_at_any_distance_and_none_in_noise() {
        let mut noise = vec![0; 2 << 20];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        assert!(!has_repeats(&noise) && !has_repeats(b"") && !has_repeats(b"eeee"));
        for distance in [2000, 100_001, noise.len() - 2000] {
            let mut bytes = noise.clone();
            bytes.copy_within(..2000, distance);
            assert!(has_repeats(&bytes), "{distance}");
        }
    }
}
