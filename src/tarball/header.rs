//! The 512-byte header that v7, ustar, GNU and PAX tars share.

use std::ops::Range;

pub const BLOCK: usize = 512;

/// A field's place in a header.
pub type Field = Range<usize>;

pub const NAME: Field = 0..100;
pub const MODE: Field = 100..108;
pub const UID: Field = 108..116;
pub const GID: Field = 116..124;
pub const SIZE: Field = 124..136;
pub const MTIME: Field = 136..148;
const CHECKSUM: Field = 148..156;
const TYPE: usize = 156;
pub const LINK: Field = 157..257;
const MAGIC: Field = 257..265;
pub const USER: Field = 265..297;
pub const GROUP: Field = 297..329;
pub const MAJOR: Field = 329..337;
pub const MINOR: Field = 337..345;
const PREFIX: Field = 345..500;

/// The zeros that follow `length` bytes of data.
pub fn padding(length: u64) -> usize {
    (length.wrapping_neg() % BLOCK as u64) as usize
}

pub fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

#[derive(Clone)]
pub struct Header(pub [u8; BLOCK]);

impl Header {
    /// A ustar header, to be filled in and then [sealed](Self::seal).
    pub fn new(kind: u8) -> Self {
        let mut header = Self([0; BLOCK]);
        header.0[TYPE] = kind;
        header.0[MAGIC].copy_from_slice(b"ustar\x0000");
        for field in [MODE, UID, GID, SIZE, MTIME, MAJOR, MINOR] {
            header.set_number(field, 0);
        }
        header
    }

    pub fn kind(&self) -> u8 {
        self.0[TYPE]
    }

    /// Whether the fields after the link target mean anything, which in v7 they do not.
    pub fn has_owner_names(&self) -> bool {
        self.0[MAGIC].starts_with(b"ustar")
    }

    pub fn text(&self, field: Field) -> &[u8] {
        until_nul(&self.0[field])
    }

    pub fn path(&self) -> Vec<u8> {
        // GNU's magic ends in spaces, and it keeps other things where ustar has the prefix.
        match self.text(PREFIX) {
            prefix if !prefix.is_empty() && self.text(MAGIC) == b"ustar" => [prefix, b"/", self.text(NAME)].concat(),
            _ => self.text(NAME).to_vec(),
        }
    }

    /// A number in octal, or after a high bit in two's complement. A blank field is 0.
    pub fn number<T: TryFrom<i128>>(&self, field: Field) -> Option<T> {
        let bytes = &self.0[field];
        let value = if bytes[0] & 0x80 != 0 {
            let top = i128::from((bytes[0] << 1).cast_signed() >> 1);
            bytes[1..].iter().fold(top, |value, &byte| value << 8 | i128::from(byte))
        } else {
            let digit = |byte: u8| matches!(byte, b'0'..=b'7').then(|| i128::from(byte - b'0'));
            until_nul(bytes).trim_ascii().iter().try_fold(0, |value, &byte| Some(value << 3 | digit(byte)?))?
        };
        value.try_into().ok()
    }

    fn sum(&self, value: impl Fn(u8) -> i64) -> i64 {
        let all = |bytes: &[u8]| bytes.iter().map(|&byte| value(byte)).sum::<i64>();
        all(&self.0) - all(&self.0[CHECKSUM]) + all(&[b' '; 8])
    }

    /// Whether the checksum is right. Some old programs summed signed bytes.
    pub fn is_sound(&self) -> bool {
        let stated = self.number(CHECKSUM);
        stated == Some(self.sum(i64::from)) || stated == Some(self.sum(|byte| byte.cast_signed().into()))
    }

    /// Stores as much of `text` as fits, and says whether that was all.
    pub fn set_text(&mut self, field: Field, text: &[u8]) -> bool {
        let length = text.len().min(field.len());
        self.0[field][..length].copy_from_slice(&text[..length]);
        length == text.len()
    }

    /// As [`set_text`](Self::set_text), with the prefix field where that helps.
    pub fn set_path(&mut self, path: &[u8]) -> bool {
        let earliest = path.len().saturating_sub(NAME.len() + 1).max(1);
        let cut = (earliest..path.len().saturating_sub(1).min(PREFIX.len() + 1)).find(|&at| path[at] == b'/');
        match cut {
            Some(cut) if path.len() > NAME.len() => {
                self.set_text(PREFIX, &path[..cut]) && self.set_text(NAME, &path[cut + 1..])
            }
            _ => self.set_text(NAME, path),
        }
    }

    /// Says whether the number fitted in octal, which is all that ustar has.
    pub fn set_number(&mut self, field: Field, value: i128) -> bool {
        let field = &mut self.0[field];
        let digits = field.len() - 1;
        let fits = (0..1 << (3 * digits)).contains(&value);
        if fits {
            field.copy_from_slice(format!("{value:0digits$o}\0").as_bytes());
        } else {
            field.copy_from_slice(&value.to_be_bytes()[15 - digits..]);
            field[0] |= 0x80;
        }
        fits
    }

    pub fn seal(mut self) -> [u8; BLOCK] {
        let sum = self.sum(i64::from);
        self.0[CHECKSUM].copy_from_slice(format!("{sum:06o}\0 ").as_bytes());
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_octal_or_twos_complement() {
        let read = |bytes: &[u8; 8]| {
            let mut header = Header::new(b'0');
            header.0[UID].copy_from_slice(bytes);
            header.number::<i64>(UID)
        };
        assert_eq!(read(b"   644 \0"), Some(0o644));
        assert_eq!(read(b"77777777"), Some(0o7777_7777));
        assert_eq!(read(&[0; 8]), Some(0));
        assert_eq!(read(b"\x80\0\0\x01\0\0\0\0"), Some(1 << 32));
        assert_eq!(read(b"\xff\xff\xff\xff\xff\xff\xff\xfe"), Some(-2));
        assert_eq!(read(b"0000 18\0"), None);
    }

    #[test]
    fn a_path_that_is_said_to_fit_comes_back_whole() {
        for (directory, name, fits) in [(1, 98, true), (155, 100, true), (156, 1, false), (1, 101, false)] {
            let path = format!("{}/{}", "d".repeat(directory), "n".repeat(name)).into_bytes();
            let mut header = Header::new(b'0');
            assert_eq!(header.set_path(&path), fits);
            assert_eq!(header.path() == path, fits);
        }
    }
}
