//! A filter for x86 machine code. Calls and address loads name their target by its distance, so that each mention of
//! one target has other bytes. With the distances made positions they repeat, and the fast level compresses programs
//! as well as the next one, which takes half as long again. Any bytes survive the round trip, code or not.

use wide::u8x16;

use super::records::CodeRun;

const CALL: u8 = 0xe8;
const LEA: u8 = 0x8d;

/// Whether a content that starts like this is a program or library for x86, in ELF or PE.
pub fn is_code(start: &[u8]) -> bool {
    matches!(start, [0x7f, b'E', b'L', b'F', ..] if matches!(start.get(16..20), Some([2 | 3, 0, 3 | 62, 0])))
        || start.starts_with(b"MZ\x90\0")
}

/// The runs of blobs that lie side by side. Each is given by its length and, if it is code, its offset in its file.
pub fn runs(blobs: impl IntoIterator<Item = (u32, Option<u64>)>) -> Vec<CodeRun> {
    let (mut runs, mut gap) = (Vec::new(), 0);
    for (length, offset) in blobs {
        match offset {
            Some(offset) => runs.push(CodeRun { gap: std::mem::take(&mut gap), length, position: offset as u32 }),
            None => gap += length,
        }
    }
    runs
}

pub fn encode(block: &mut [u8], runs: &[CodeRun]) {
    convert(block, runs, u32::wrapping_add);
}

/// The block may be cut short, and the runs may lie.
pub fn decode(block: &mut [u8], runs: &[CodeRun]) {
    convert(block, runs, u32::wrapping_sub);
}

fn convert(mut block: &mut [u8], runs: &[CodeRun], shift: impl Fn(u32, u32) -> u32) {
    for run in runs {
        let _ = block.split_off_mut(..(run.gap as usize).min(block.len()));
        let code = block.split_off_mut(..(run.length as usize).min(block.len())).unwrap_or_default();
        let mut end = 0;
        for base in (0..code.len()).step_by(64) {
            let mut found = opcodes(&code[base..]);
            while found != 0 {
                let at = base + found.trailing_zeros() as usize;
                found &= found - 1;
                if at < end {
                    continue;
                }
                end = at + 5 + usize::from(code[at] == LEA);
                // Real distances are short. The result is kept as short, so that decoding picks the same operands.
                if let Some(operand @ [.., 0 | 0xff]) = code[end - 4..].first_chunk_mut::<4>() {
                    let shifted = shift(u32::from_le_bytes(*operand), run.position.wrapping_add(end as u32));
                    *operand = ((shifted << 7) as i32 >> 7).to_le_bytes();
                }
            }
        }
    }
}

/// A bit for each of the first 64 bytes that starts a call or an address load.
fn opcodes(code: &[u8]) -> u64 {
    let mut padded;
    let window: &[u8; 65] = match code.first_chunk() {
        Some(window) => window,
        None => {
            padded = [0; 65];
            padded[..code.len()].copy_from_slice(code);
            &padded
        }
    };
    // Not `array::from_fn`: where that is not inlined, it loads byte by byte, and the filter is several times slower.
    let load = |at: usize| u8x16::from_array(*window[at..].first_chunk().unwrap_or(&[0; 16]));
    let is = |bytes: u8x16, value| bytes.simd_eq(u8x16::splat(value));
    let mut bits = 0;
    for at in [0, 16, 32, 48] {
        let starts = is(load(at), CALL) | is(load(at), LEA) & is(load(at + 1) & u8x16::splat(0xc7), 5);
        bits |= u64::from(starts.to_bitmask()) << at;
    }
    bits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mentions_of_one_target_become_equal() {
        let mut code = *b"?\xe8\x10\0\0\0\xe8\x0b\0\0\0\x48\x8d\x05\x04\0\0\0\xe8\x01\x02\x03\x04";
        encode(&mut code, &[CodeRun { gap: 1, length: 22, position: 0x100 }]);
        assert_eq!(&code, b"?\xe8\x15\x01\0\0\xe8\x15\x01\0\0\x48\x8d\x05\x15\x01\0\0\xe8\x01\x02\x03\x04");
    }

    #[test]
    fn any_bytes_survive_the_round_trip() {
        for seed in 0..2000u32 {
            let mut noise = [0; 200];
            blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut noise);
            let original = noise.map(|byte| [CALL, LEA, 5, 0, 0xff, 0xff, 0, byte][usize::from(byte % 8)]);
            let run = |at: usize| CodeRun {
                gap: u32::from(noise[at] % 8),
                length: noise[at + 1].into(),
                position: seed.wrapping_mul(0x9e37_79b9),
            };
            let (mut block, runs) = (original, [run(0), run(2)]);
            encode(&mut block, &runs);
            decode(&mut block, &runs);
            assert_eq!(block, original);
        }
    }
}
