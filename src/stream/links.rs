//! Hard links in a stream: what an earlier name of an inode has left for the later ones, in whatever batch they come.

use std::hash::{Hash, Hasher};

use crate::error::Result;
use crate::spill::{Map, Record};
use crate::tree::{Entry, Kind};

/// What the names of one hard-linked inode have in common. Names that differ in content or metadata are apart, whatever
/// their inode numbers say: the inode changed, or its number was reused, while the tree was read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkKey(pub [u8; 32]);

impl LinkKey {
    /// `None` for a directory, and for an inode with one name. Reading a file's content changes its key.
    pub fn of(entry: &Entry) -> Option<Self> {
        let identity = entry.hard_link_group()?;
        let mut state = Blake3(blake3::Hasher::new());
        (identity, &entry.meta, std::mem::discriminant(&entry.kind)).hash(&mut state);
        match &entry.kind {
            Kind::File(file) => (file.fingerprint().as_bytes(), file.holes()).hash(&mut state),
            Kind::Symlink(target) => target.hash(&mut state),
            Kind::CharDevice(device) | Kind::BlockDevice(device) => (device.major, device.minor).hash(&mut state),
            Kind::Directory | Kind::Fifo => {}
        }
        Some(Self(state.0.finalize().into()))
    }
}

/// Feeds BLAKE3 with whatever has `Hash`, as 64 bits are too few to take two files for one.
struct Blake3(blake3::Hasher);

impl Hasher for Blake3 {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        let mut start = [0; 8];
        self.0.finalize_xof().fill(&mut start);
        u64::from_le_bytes(start)
    }
}

/// A small value for each inode that has several names, such as the path of its first name.
pub struct HardLinks<V>(Map<V>);

impl<V> Default for HardLinks<V> {
    fn default() -> Self {
        Self(Map::default())
    }
}

impl<V: Record> HardLinks<V> {
    pub fn get(&self, key: LinkKey) -> Result<Option<V>> {
        self.0.get(&key.0)
    }

    /// Takes the place of any value that the inode had.
    pub fn insert(&mut self, key: LinkKey, value: &V) -> Result<()> {
        self.0.insert(key.0, value)
    }
}

impl Record for Option<LinkKey> {
    fn to_bytes(&self) -> Vec<u8> {
        self.map_or_else(Vec::new, |key| key.0.to_vec())
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        if bytes.is_empty() { Some(None) } else { Some(Some(LinkKey(bytes.try_into().ok()?))) }
    }
}
