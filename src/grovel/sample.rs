//! The groveler groups files by their size and this sample. Equal files have equal samples, and files with equal
//! samples are likely to be equal.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::volume::merge::SAMPLED_WHOLE;

const PIECE: u64 = SAMPLED_WHOLE / 2;

/// Returns a hash of a small file, or of two 4 KiB pieces from the middle of a larger one: at one third and at two
/// thirds. The catalog keeps samples, so this is part of its format.
pub fn sample(file: &File, size: u64) -> io::Result<u64> {
    let mut buffer = [0; SAMPLED_WHOLE as usize];
    let bytes = &mut buffer[..size.min(SAMPLED_WHOLE) as usize];
    if size <= SAMPLED_WHOLE {
        file.read_exact_at(bytes, 0)?;
    } else {
        for (piece, third) in bytes.chunks_mut(PIECE as usize).zip([1, 2]) {
            file.read_exact_at(piece, size / 3 * third / PIECE * PIECE)?;
        }
    }
    Ok(buffer.as_chunks().0[..size.min(SAMPLED_WHOLE).div_ceil(16) as usize].iter().fold(0, mix))
}

/// One step of a quick hash. A collision, even one on purpose, costs only a comparison.
fn mix(hash: u64, bytes: &[u8; 16]) -> u64 {
    let word = u128::from_le_bytes(*bytes);
    let low = word as u64 ^ hash ^ 0x9e37_79b9_7f4a_7c15;
    let high = (word >> 64) as u64 ^ 0xc2b2_ae3d_27d4_eb4f;
    let product = u128::from(low) * u128::from(high);
    product as u64 ^ (product >> 64) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_sees_all_of_a_small_file_and_the_middle_of_a_large_one() {
        let notices = |size: u64, offset: u64| {
            let file = tempfile::tempfile().unwrap();
            file.set_len(size).unwrap();
            let before = sample(&file, size).unwrap();
            file.write_all_at(&[1], offset).unwrap();
            sample(&file, size).unwrap() != before
        };
        assert!(notices(8192, 0) && notices(8192, 8191) && notices(8193, 8191));
        assert!(notices(3 << 20, 1 << 20) && notices(3 << 20, (2 << 20) + 4095));
        assert!(!notices(3 << 20, 0) && !notices(3 << 20, (2 << 20) + 4096));
    }
}
