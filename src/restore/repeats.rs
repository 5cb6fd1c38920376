//! Which contents a set has more than once. Only those are remembered from batch to batch, so that a set of distinct
//! files costs no table.

/// Each filter has at most 16 MiB, which leaves one wrong answer in a hundred at ten million files.
const MOST_WORDS: u64 = 2 << 20;
const BITS_PER_ENTRY: u64 = 16;

/// Two Bloom filters of hashes. They may take a hash for one that came before, and never miss one that did.
pub struct Repeats {
    once: Vec<u64>,
    twice: Vec<u64>,
}

impl Repeats {
    pub fn new(entries: u64) -> Self {
        let words = (entries.saturating_mul(BITS_PER_ENTRY) / 64).clamp(1024, MOST_WORDS) as usize;
        Self { once: vec![0; words], twice: vec![0; words] }
    }

    /// Says whether the hash is sure to be new.
    pub fn add(&mut self, hash: &[u8; 32]) -> bool {
        let (word, bits) = self.bits(hash);
        let is_new = self.once[word] & bits != bits;
        let filter = if is_new { &mut self.once } else { &mut self.twice };
        filter[word] |= bits;
        is_new
    }

    pub fn may_repeat(&self, hash: &[u8; 32]) -> bool {
        let (word, bits) = self.bits(hash);
        self.twice[word] & bits == bits
    }

    /// All the bits of a hash lie in one word, so that it costs one miss of the CPU's cache.
    fn bits(&self, hash: &[u8; 32]) -> (usize, u64) {
        let word = u32::from_le_bytes([hash[0], hash[1], hash[2], hash[3]]) as usize % self.once.len();
        (word, hash[4..9].iter().fold(0, |bits, byte| bits | 1 << (byte % 64)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_repeat_is_missed_and_few_are_made_up() {
        let hash = |number: u32| <[u8; 32]>::from(blake3::hash(&number.to_le_bytes()));
        let mut repeats = Repeats::new(20_000);
        for number in (0..19_000).chain(0..1000) {
            repeats.add(&hash(number));
        }
        assert!((0..1000).all(|number| repeats.may_repeat(&hash(number))));
        assert!((1000..19_000).filter(|&number| repeats.may_repeat(&hash(number))).count() < 100);
    }
}
