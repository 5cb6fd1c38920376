//! Runs of x86 code whose relative addresses are stored as absolute ones.

use super::fields::{Fields, little_endian};

/// The gap, the length and the position of each run.
pub struct CodeRuns(Vec<[usize; 3]>);

impl CodeRuns {
    pub fn read(fields: &mut Fields) -> Self {
        Self(fields.list(|run| [(); 3].map(|()| run.uint() as usize)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn apply(&self, bytes: &mut [u8]) {
        self.convert(bytes, u32::wrapping_add);
    }

    pub fn undo(&self, bytes: &mut [u8]) {
        self.convert(bytes, u32::wrapping_sub);
    }

    fn convert(&self, bytes: &mut [u8], shift: fn(u32, u32) -> u32) {
        let mut end = 0;
        for &[gap, length, position] in &self.0 {
            let run = &mut bytes[end + gap..][..length];
            end += gap + length;
            let mut at = 0;
            while at < length {
                match run[at..] {
                    [0xe8, ..] => at += 5,
                    [0x8d, mode, ..] if mode & 0xc7 == 5 => at += 6,
                    _ => {
                        at += 1;
                        continue;
                    }
                }
                if let Some(operand @ [.., 0 | 0xff]) = run.get_mut(at - 4..at) {
                    let address = shift(little_endian(operand) as u32, (position + at) as u32);
                    operand.copy_from_slice(&((address << 7) as i32 >> 7).to_le_bytes());
                }
            }
        }
    }
}
