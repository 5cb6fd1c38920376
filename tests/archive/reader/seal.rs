//! The config, and the seals that its key opens.

use argon2::{Algorithm, Argon2, Params, Version};
use chacha20poly1305::{AeadInOut, KeyInit, XChaCha20Poly1305};

use super::Format;
use super::fields::Fields;

pub enum Seal {
    Plain,
    Encrypted([u8; 32]),
}

impl Seal {
    /// Reads a config, which must be of this format.
    pub fn of_config(config: &[u8], format: Format, passphrase: &str) -> Self {
        let mut fields = Fields(config);
        assert_eq!(fields.uint(), format as u64, "the config is of another format");
        let (features, _parity) = ([(); 3].map(|()| fields.uint()), fields.take(1));
        assert_eq!(features, [0; 3], "no feature bit is defined");
        let settings = &config[..config.len() - fields.0.len()];
        let _generation = fields.uint();
        let keys = fields.list(|key| (key.uint() as u32, key.uint() as u32, key.take(16), key.bytes()));
        let (id, most_keys) = if format == Format::One { (&[][..], 1) } else { (fields.take(16), 16) };
        fields.end();
        assert!(keys.len() <= most_keys);
        if keys.is_empty() {
            return Self::Plain;
        }
        let unwrap_key = |(memory_kib, passes, salt, sealed)| {
            let params = Params::new(memory_kib, passes, 1, Some(32)).unwrap();
            let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
            let mut wrapping_key = [0; 32];
            argon2.hash_password_into(passphrase.as_bytes(), salt, &mut wrapping_key).unwrap();
            Self::Encrypted(wrapping_key).open(sealed, &[settings, id].concat())
        };
        let key = keys.into_iter().find_map(unwrap_key).expect("the passphrase fits no key");
        Self::Encrypted(blake3::derive_key("sis 2026-12 object key", &key))
    }

    /// The bytes under a seal, if it holds for this place.
    pub fn open(&self, sealed: &[u8], place: &[u8]) -> Option<Vec<u8>> {
        let (bytes, tag) = sealed.split_last_chunk::<16>()?;
        let Self::Encrypted(key) = self else {
            return blake3::hash(&[bytes, place].concat()).as_bytes().starts_with(tag).then(|| bytes.to_vec());
        };
        let (ciphertext, nonce) = bytes.split_last_chunk::<24>()?;
        let mut bytes = ciphertext.to_vec();
        let cipher = XChaCha20Poly1305::new(key.into());
        cipher.decrypt_inout_detached(nonce.into(), place, bytes.as_mut_slice().into(), tag.into()).ok()?;
        Some(bytes)
    }

    pub fn open_record(&self, sealed: &[u8], place: &[u8]) -> Option<Vec<u8>> {
        let frame = self.open(sealed, place)?;
        let record = zstd::decode_all(&frame[..]).unwrap();
        assert_eq!(zstd::zstd_safe::get_frame_content_size(&frame).ok(), Some(Some(record.len() as u64)));
        Some(record)
    }
}
