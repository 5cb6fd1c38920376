//! The `user.sis` xattr that makes a sparse file a stub. Without a partial tail it fits inside an ext4 inode.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use super::stored::Stored;
use super::{FileKey, Partial};
use crate::content::{ContentId, Digest, Signature};
use crate::tree::meta::{Inode, LINK_XATTR};

const VERSION: u8 = 1;

/// Names one backpointer. The serial is random, so a later link on the same inode is another link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct LinkId {
    pub file: FileKey,
    pub serial: u32,
}

impl LinkId {
    /// Makes the id of a new stub.
    pub fn new(file: FileKey) -> Self {
        let random = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), file) as u32;
        Self { file, serial: random.max(2) }
    }

    /// Returns the id of a clone. A clone carries no serial, and the serial 1 takes no space in the catalog.
    pub fn of_clone(file: FileKey) -> Self {
        Self { file, serial: 1 }
    }

    /// Returns the id of a file that may be a stub without its xattr. Its backpointer keeps a store file, but proves
    /// nothing.
    pub fn of_suspect(file: FileKey) -> Self {
        Self { file, serial: 0 }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stub {
    pub digest: Digest,
    /// The size of the store file. A partial link has a size of its own.
    pub size: u64,
    pub link: LinkId,
    pub partial: Option<Partial>,
}

impl Stub {
    /// `user.sis` has this value on a plain file that its user filled with zeros through the mount. Without it the file
    /// could be taken for a stub that lost its xattr.
    pub const OWN_ZEROS: &[u8] = &[VERSION, 2];

    /// `user.sis` has this value on what is left of a partial link that lost its record. Such a file is not served.
    pub const TORN: &[u8] = &[VERSION, 3];

    pub fn stored(&self) -> Stored {
        Stored { digest: self.digest, size: self.size }
    }

    pub fn has_own_zeros(file: &File) -> bool {
        Inode::Open(file.as_fd()).xattr(LINK_XATTR).is_ok_and(|value| value.as_deref() == Some(Self::OWN_ZEROS))
    }

    pub fn encode(&self) -> Vec<u8> {
        let tail = self.partial.as_ref().map(Partial::encode).unwrap_or_default();
        [
            &[VERSION, u8::from(self.partial.is_some())][..],
            &self.digest.id.0,
            &self.digest.signature.0,
            &self.size.to_le_bytes(),
            &self.link.file.0.to_le_bytes(),
            &self.link.serial.to_le_bytes(),
            &tail,
        ]
        .concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[VERSION, is_partial], rest) = bytes.split_first_chunk()? else { return None };
        let (&id, rest) = rest.split_first_chunk()?;
        let (&signature, rest) = rest.split_first_chunk()?;
        let (&size, rest) = rest.split_first_chunk()?;
        let (&file, rest) = rest.split_first_chunk()?;
        let (&serial, tail) = rest.split_first_chunk()?;
        let size = u64::from_le_bytes(size);
        let within = |partial: &Partial| partial.clean().iter().all(|range| range.end <= size);
        let partial = match (is_partial, tail) {
            (0, []) => None,
            (1, _) => Some(Partial::decode(tail).filter(within)?),
            _ => return None,
        };
        let link = LinkId { file: FileKey(u64::from_le_bytes(file)), serial: u32::from_le_bytes(serial) };
        let digest = Digest { id: ContentId(id), signature: Signature(signature) };
        i64::try_from(size).is_ok().then_some(Self { digest, size, link, partial })
    }

    /// Returns what the xattr says, if there is one that decodes. Only [`Volume::content`](super::Volume::content) says
    /// whether to believe it.
    pub fn read(file: &File) -> io::Result<Option<Self>> {
        Ok(Inode::Open(file.as_fd()).xattr(LINK_XATTR)?.and_then(|bytes| Self::decode(&bytes)))
    }

    pub fn write(&self, file: &File) -> io::Result<()> {
        Inode::Open(file.as_fd()).set_xattr(LINK_XATTR, &self.encode())
    }

    pub fn remove(file: &File) -> io::Result<()> {
        Inode::Open(file.as_fd()).remove_xattr(LINK_XATTR)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn sample() -> Stub {
        let digest = Digest { id: ContentId([0xaa; 32]), signature: Signature([0xbb; 8]) };
        Stub { digest, size: 0x0102, link: LinkId { file: FileKey(0x0304), serial: 0x0506 }, partial: None }
    }

    #[test]
    fn the_record_has_its_golden_bytes() {
        let golden = format!("0100{}{}0201000000000000040300000000000006050000", "aa".repeat(32), "bb".repeat(8));
        assert_eq!(crate::text::hex(&sample().encode()), golden);
        assert_eq!(Stub::decode(&sample().encode()), Some(sample()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_mutated_record_is_refused_or_means_one_thing(
            changes in prop::collection::vec((0..62_usize, 0..3_u8), 0..4),
            tail in prop::collection::vec(0..2_u8, 0..40),
        ) {
            let mut bytes = [sample().encode(), tail].concat();
            changes.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            if let Some(stub) = Stub::decode(&bytes) {
                prop_assert_eq!(Stub::decode(&stub.encode()), Some(stub));
            }
        }
    }
}
