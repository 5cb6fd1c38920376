//! What earlier batches have read, kept so that later names of an inode or a store file need no reading.

use crate::content::{ContentId, Digest, Piece, Signature};
use crate::spill::{Map, Record};
use crate::tree::{FileData, Time, Xattr};

/// The result of reading one file.
#[derive(Debug, PartialEq, Eq)]
pub struct Reading {
    pub ctime: Time,
    pub content: FileData,
    pub xattrs: Box<[Xattr]>,
}

/// It only saves time. So if its table fails, as on a full disk, it forgets everything and the backup goes on.
pub struct Remembered(Option<Map<Reading>>);

impl Remembered {
    pub fn new() -> Self {
        Self(Some(Map::default()))
    }

    pub fn get(&self, key: [u8; 32]) -> Option<Reading> {
        self.0.as_ref()?.get(&key).ok()?
    }

    pub fn insert(&mut self, key: [u8; 32], reading: &Reading) {
        if let Some(Err(error)) = self.0.as_mut().map(|table| table.insert(key, reading)) {
            tracing::debug!(%error, "links will be read once in each batch");
            self.0 = None;
        }
    }
}

impl Record for Reading {
    fn to_bytes(&self) -> Vec<u8> {
        let Self { ctime, content, xattrs } = self;
        let mut bytes = Vec::new();
        bytes.extend(ctime.as_nanos().to_le_bytes());
        bytes.extend(content.size.to_le_bytes());
        bytes.extend(content.digest.id.0);
        bytes.extend(content.digest.signature.0);
        bytes.extend(content.holes().len().to_le_bytes());
        for hole in content.holes() {
            bytes.extend(hole.start.to_le_bytes());
            bytes.extend(hole.end.to_le_bytes());
        }
        bytes.extend(content.chunks().len().to_le_bytes());
        for chunk in content.chunks() {
            bytes.extend(chunk.offset.to_le_bytes());
            bytes.extend(chunk.length.to_le_bytes());
            bytes.extend(chunk.id.0);
        }
        bytes.extend(xattrs.len().to_le_bytes());
        for text in xattrs.iter().flat_map(|xattr| [&xattr.name, &xattr.value]) {
            bytes.extend(text.len().to_le_bytes());
            bytes.extend(text);
        }
        bytes
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut rest = Fields(bytes);
        let ctime = Time::from_nanos(i128::from_le_bytes(rest.array()?))?;
        let size = rest.number()?;
        let digest = Digest { id: ContentId(rest.array()?), signature: Signature(rest.array()?) };
        let holes = rest.list(|hole| Some(hole.number()?..hole.number()?))?;
        let chunks = rest.list(|chunk| {
            let offset = chunk.number()?;
            let length = u32::from_le_bytes(chunk.array()?);
            Some(Piece { offset, length, id: ContentId(chunk.array()?) })
        })?;
        let xattrs = rest.list(|xattr| Some(Xattr { name: xattr.text()?, value: xattr.text()? }))?;
        Some(Self { ctime, content: FileData::new(size, digest, holes, chunks), xattrs: xattrs.into() })
    }
}

/// The part of a record that is still to be read.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn number(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    fn text(&mut self) -> Option<Vec<u8>> {
        let length = usize::from_le_bytes(self.array()?);
        self.0.split_off(..length).map(Vec::from)
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..usize::from_le_bytes(self.array()?)).map(|_| item(self)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_comes_back_whole_or_not_at_all() {
        let chunk = |offset| Piece { offset, length: 70_000, id: ContentId::of(&offset.to_le_bytes()) };
        let reading = Reading {
            ctime: Time { seconds: -5, nanos: 7 },
            content: FileData::new(1 << 40, Digest::of(b"x"), vec![1..2, 9..1 << 39], vec![chunk(0), chunk(1 << 39)]),
            xattrs: [Xattr { name: b"user.a".into(), value: vec![0, 255] }].into(),
        };
        let bytes = reading.to_bytes();
        assert_eq!(Reading::from_bytes(&bytes), Some(reading));
        assert!((0..bytes.len()).all(|length| Reading::from_bytes(&bytes[..length]).is_none()));
    }
}
