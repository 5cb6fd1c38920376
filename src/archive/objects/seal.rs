//! Seals: a checksum in a plain archive, authenticated encryption in an encrypted one. Either binds its bytes to a
//! place, so nothing can stand in for something else.

use argon2::{Algorithm, Argon2, Params, Version};
use chacha20poly1305::aead::{AeadInOut, KeyInit};
use chacha20poly1305::{Tag, XChaCha20Poly1305, XNonce};
use zeroize::Zeroizing;

use crate::archive::format::WrappedKey;
use crate::archive::format::name::random;
use crate::error::ArchiveError;

const NONCE: usize = 24;
const TAG: usize = 16;
/// The most that unwrapping may cost: an archive is untrusted input.
const MAX_MEMORY_KIB: u32 = 512 << 10;
const MAX_PASSES: u32 = 16;

pub type Secret = Zeroizing<Vec<u8>>;

/// An archive's one random key. The passphrase only wraps it.
#[derive(Clone)]
pub struct Key(Zeroizing<[u8; 32]>);

impl Key {
    pub fn random() -> Self {
        Self(Zeroizing::new(random()))
    }

    fn derive(&self, context: &str) -> Self {
        Self(Zeroizing::new(blake3::derive_key(context, &*self.0)))
    }

    fn from_passphrase(passphrase: &[u8], wrapped: &WrappedKey) -> Result<Self, ArchiveError> {
        if wrapped.memory_kib > MAX_MEMORY_KIB || wrapped.passes > MAX_PASSES {
            return Err(ArchiveError::UnusableKey);
        }
        let mut key = Self(Zeroizing::default());
        let derived = Params::new(wrapped.memory_kib, wrapped.passes, 1, None).and_then(|params| {
            let argon = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
            argon.hash_password_into(passphrase, &wrapped.salt, &mut *key.0)
        });
        match derived {
            Ok(()) => Ok(key),
            Err(argon2::Error::OutOfMemory) => {
                Err(ArchiveError::NoMemoryForKey { mebibytes: wrapped.memory_kib >> 10 })
            }
            Err(_) => Err(ArchiveError::UnusableKey),
        }
    }

    /// `settings` are authenticated along with the key.
    pub fn wrap(&self, passphrase: &[u8], settings: &[u8]) -> Result<WrappedKey, ArchiveError> {
        let mut wrapped = WrappedKey { memory_kib: 64 << 10, passes: 3, salt: random(), sealed: Vec::new() };
        let sealer = Sealer::with(&Self::from_passphrase(passphrase, &wrapped)?);
        wrapped.sealed.reserve(self.0.len() + NONCE + TAG);
        wrapped.sealed.extend_from_slice(&*self.0);
        sealer.seal(settings, &mut wrapped.sealed, 0);
        Ok(wrapped)
    }

    pub fn unwrap(wrapped: &WrappedKey, passphrase: &[u8], settings: &[u8]) -> Result<Self, ArchiveError> {
        let mut bytes = Zeroizing::new(wrapped.sealed.clone());
        if !Sealer::with(&Self::from_passphrase(passphrase, wrapped)?).open(settings, &mut bytes) {
            return Err(ArchiveError::WrongPassphrase);
        }
        bytes[..].try_into().map(|key| Self(Zeroizing::new(key))).map_err(|_| ArchiveError::UnusableKey)
    }

    /// Moves the places where contents are cut, so that chunk sizes do not give a known file away.
    pub fn chunk_seed(&self) -> u64 {
        let derived = self.derive("sis 2026-12 chunk seed");
        u64::from_le_bytes(std::array::from_fn(|at| derived.0[at]))
    }
}

#[derive(Clone)]
pub struct Sealer(Option<XChaCha20Poly1305>);

impl Sealer {
    pub fn new(key: Option<&Key>) -> Self {
        key.map_or(Self(None), |key| Self::with(&key.derive("sis 2026-12 object key")))
    }

    fn with(key: &Key) -> Self {
        Self(Some(XChaCha20Poly1305::new((&*key.0).into())))
    }

    pub fn encrypts(&self) -> bool {
        self.0.is_some()
    }

    /// How many bytes a seal adds.
    pub fn overhead(&self) -> usize {
        if self.0.is_some() { NONCE + TAG } else { TAG }
    }

    fn checksum(place: &[u8], bytes: &[u8]) -> [u8; TAG] {
        let hash = blake3::Hasher::new().update(bytes).update(place).finalize();
        std::array::from_fn(|at| hash.as_bytes()[at])
    }

    /// Seals, in place, what `buffer` holds from `start` on.
    pub fn seal(&self, place: &[u8], buffer: &mut Vec<u8>, start: usize) {
        let Some(cipher) = &self.0 else { return buffer.extend(Self::checksum(place, &buffer[start..])) };
        let nonce = XNonce::from(random::<NONCE>());
        let tag = cipher.encrypt_inout_detached(&nonce, place, (&mut buffer[start..]).into());
        buffer.extend(nonce);
        buffer.extend(tag.expect("no object comes near the cipher's limit of 256 GB"));
    }

    /// Undoes [`seal`](Self::seal), and says whether the bytes are the ones that were sealed for this place.
    /// If not, they are deciphered all the same: what matches a content id in them is still good.
    #[must_use]
    pub fn open(&self, place: &[u8], buffer: &mut Vec<u8>) -> bool {
        let Some(tag) = pop::<TAG>(buffer) else { return false };
        let Some(cipher) = &self.0 else { return Self::checksum(place, buffer) == tag };
        let Some(nonce) = pop::<NONCE>(buffer).map(XNonce::from) else { return false };
        let sound = cipher.decrypt_inout_detached(&nonce, place, (&mut buffer[..]).into(), &Tag::from(tag)).is_ok();
        if !sound {
            // Enciphering and deciphering are the same XOR; the tag that this makes goes nowhere.
            let _ = cipher.encrypt_inout_detached(&nonce, place, (&mut buffer[..]).into());
        }
        sound
    }
}

fn pop<const N: usize>(buffer: &mut Vec<u8>) -> Option<[u8; N]> {
    let last = *buffer.last_chunk()?;
    buffer.truncate(buffer.len() - N);
    Some(last)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seal_holds_for_its_place_and_bytes_only() {
        for sealer in [Sealer::new(None), Sealer::new(Some(&Key::random()))] {
            let mut sealed = b"some bytes".to_vec();
            sealer.seal(b"here", &mut sealed, 0);
            assert!(sealer.open(b"here", &mut sealed.clone()));
            assert!(!sealer.open(b"there", &mut sealed.clone()));
            sealed[0] ^= 1;
            assert!(!sealer.open(b"here", &mut sealed));
            assert_eq!(sealed, b"rome bytes");
        }
    }
}
