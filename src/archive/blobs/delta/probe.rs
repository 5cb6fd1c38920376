//! How much of a new blob a candidate has, at a fraction of the cost of a delta.
//!
//! A sample is a short stretch of the blob. All the words that start in it go into a table, so a candidate that has the
//! stretch at any offset shows it in one of its own aligned words.

/// A bit for each sample.
pub type Samples = u128;

/// Short words of one long text are found in any other. In programs and small files, long ones seldom survive.
const LONG_WORD: usize = 32;
const SHORT_WORD: usize = 16;
/// How many stretches of each part of a blob are tried for its sample.
const TRIES: usize = 64;
/// Any large odd number without a pattern.
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

pub struct Probe {
    word: usize,
    /// Each word's hash and sample, in the first free slot from where the hash points. Most are free.
    slots: Vec<Option<(u32, u8)>>,
    pub all: Samples,
}

impl Probe {
    pub fn new(blob: &[u8], is_finely_changed: bool) -> Self {
        let word = if is_finely_changed { SHORT_WORD } else { LONG_WORD };
        let parts = blob.chunks(blob.len().div_ceil(Samples::BITS as usize).max(2 * word));
        let mut probe = Self { word, slots: vec![None; (4 * word * parts.len()).next_power_of_two()], all: 0 };
        for (part, sample) in parts.zip(0..) {
            // Runs of one byte, and whatever else repeats, say nothing of kinship.
            let is_telling =
                |stretch: &&[u8]| stretch.windows(word).all(|it| is_varied(it) && probe.look_up(it).is_err());
            let Some(stretch) = part.chunks_exact(2 * word).take(TRIES).find(is_telling) else { continue };
            for bytes in stretch.windows(word).take(word) {
                if let Err((slot, hash)) = probe.look_up(bytes) {
                    probe.slots[slot] = Some((hash, sample));
                }
            }
            probe.all |= 1 << sample;
        }
        probe
    }

    /// The samples that a candidate has.
    pub fn found_in(&self, candidate: &[u8]) -> Samples {
        let samples = candidate.chunks_exact(self.word).filter_map(|word| self.look_up(word).ok());
        samples.fold(0, |found, sample| found | 1 << sample)
    }

    /// A word's sample, or else a free slot for it and its hash.
    fn look_up(&self, word: &[u8]) -> Result<u8, (usize, u32)> {
        let mix = |hash: u64, eight: &[u8; 8]| (hash.rotate_left(29) ^ u64::from_le_bytes(*eight)).wrapping_mul(MIXER);
        let hash = word.as_chunks().0.iter().fold(0, mix);
        let (mut slot, hash) = ((hash >> 48) as usize, (hash >> 16) as u32);
        loop {
            slot &= self.slots.len() - 1;
            match self.slots[slot] {
                None => return Err((slot, hash)),
                Some((own, sample)) if own == hash => return Ok(sample),
                Some(_) => slot += 1,
            }
        }
    }
}

fn is_varied(word: &[u8]) -> bool {
    word.iter().any(|&byte| byte != word[0])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_share_that_a_candidate_has_is_found_at_any_offset() {
        let mut noise = vec![0; 1_000_000];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        for is_fine in [false, true] {
            let probe = Probe::new(&noise[100_003..500_003], is_fine);
            assert_eq!(probe.all, Samples::MAX);
            assert!((50..=64).contains(&probe.found_in(&noise[7..300_000]).count_ones()));
            assert_eq!(probe.found_in(&noise[600_000..]), 0);
        }
        assert_eq!(Probe::new(&[0; 9999], false).all, 0);
    }
}
