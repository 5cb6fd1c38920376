//! What a blob is, which decides what it shares a block with.

use crate::archive::format::x86;

/// A blob is judged by this many stretches of this many bytes.
const SAMPLES: usize = 4;
const SAMPLE: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    List,
    Data,
    /// A chunk of a long content, such as a disk image or a database.
    Long,
    /// A part of a program, at this offset.
    Code(u64),
    /// Data that will not compress, such as a photo. A large block would gain nothing, and be slow to fetch it from.
    Incompressible,
}

impl Role {
    /// For a blob by itself. A later chunk of a program passes for data, which only costs some space.
    pub fn of(bytes: &[u8], is_list: bool) -> Self {
        if is_list {
            Role::List
        } else if x86::is_code(bytes) {
            Role::Code(0)
        } else if looks_random(bytes) {
            Role::Incompressible
        } else {
            Role::Data
        }
    }

    pub fn code_offset(self) -> Option<u64> {
        if let Role::Code(offset) = self { Some(offset) } else { None }
    }
}

/// Whether two bytes of a sample are equal hardly more often than by chance. Photos and other compressed files come to
/// at most 1.4 times that, and text and programs to several times.
fn looks_random(bytes: &[u8]) -> bool {
    if bytes.len() < SAMPLE {
        return false;
    }
    let (mut counts, mut sampled) = ([0u32; 256], 0);
    // The end of each part, since the start of a file is a header.
    for part in bytes.chunks(bytes.len().div_ceil(SAMPLES)) {
        let sample = &part[part.len().saturating_sub(SAMPLE)..];
        sample.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
        sampled += sample.len() as u32;
    }
    let equal_pairs: u32 = counts.iter().map(|&count| count * count.saturating_sub(1)).sum();
    let by_chance = sampled * (sampled - 1) / 256;
    2 * equal_pairs < 3 * by_chance
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_is_told_from_text_at_any_length() {
        let mut noise = vec![0; 50_000];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        let text = crate::text::hex(&noise);
        for length in [600, 2048, 2049, 50_000] {
            assert_eq!(Role::of(&noise[..length], false), Role::Incompressible);
            assert_eq!(Role::of(&text.as_bytes()[..length], false), Role::Data);
        }
    }
}
