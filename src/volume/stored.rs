//! What names a store file, and proves the right to it.

use crate::content::{ContentId, Digest, Signature};

/// A store file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Stored {
    pub digest: Digest,
    pub size: u64,
}

impl Stored {
    /// The id, the signature and the size.
    pub fn to_bytes(self) -> Vec<u8> {
        [&self.digest.id.0[..], &self.digest.signature.0, &self.size.to_le_bytes()].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&id, rest) = bytes.split_first_chunk()?;
        let (&signature, size) = rest.split_first_chunk()?;
        let digest = Digest { id: ContentId(id), signature: Signature(signature) };
        Some(Self { digest, size: u64::from_le_bytes(size.try_into().ok()?) })
    }
}
