//! The encoding of numbers and lists in records.

pub fn little_endian(bytes: &[u8]) -> u128 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u128::from(byte))
}

/// A blob's id and its length.
pub type Blob<'a> = (&'a [u8], usize);

/// What is left of a record.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, length: usize) -> &'a [u8] {
        self.0.split_off(..length).unwrap()
    }

    fn wide(&mut self) -> u128 {
        match self.take(1)[0] {
            small @ ..251 => small.into(),
            marker => little_endian(self.take(2 << (marker - 251))),
        }
    }

    pub fn uint(&mut self) -> u64 {
        self.wide().try_into().unwrap()
    }

    pub fn int(&mut self) -> i128 {
        let folded = self.wide();
        (folded >> 1) as i128 ^ -((folded & 1) as i128)
    }

    pub fn bytes(&mut self) -> &'a [u8] {
        let length = self.uint();
        self.take(length as usize)
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.uint()).map(|_| item(self)).collect()
    }

    pub fn blob(&mut self) -> Blob<'a> {
        (self.take(32), self.uint() as usize)
    }

    /// Other readers ignore bytes after a record. Here they show that sis writes a field which the page lacks.
    #[track_caller]
    pub fn end(&self) {
        assert!(self.0.is_empty(), "{} bytes follow the record", self.0.len());
    }
}
