//! The stored records and their one codec. These types are the format: `docs/format.md` describes them, golden bytes
//! pin them, and the rest of the program works with types of its own.

pub mod envelope;
pub mod name;
mod records;
pub mod x86;

use bincode::de::Decoder;
pub use bincode::de::read::Reader;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
pub use bincode::{Decode, Encode};
pub use records::*;

/// The most that any object or block may hold once decoded.
pub const MAX_DECODED: usize = 256 << 20;
/// The most that a sealed record may hold while it is encoded. Decoded, it takes more room.
pub const MAX_RECORD: usize = MAX_DECODED / 16;
/// The most that one record of a file list may hold.
pub const MAX_LIST_RECORD: usize = 4 << 20;

/// The most deltas between a blob and one that is stored whole, and the most bases of one delta.
pub const MAX_DEPTH: u8 = 8;
pub const MAX_BASES: usize = 4;
pub const MAX_TIER: u8 = 63;

/// How the body of an index object of format 2 begins.
pub const INDEX_MAGIC: &[u8; 8] = b"sis-idx2";

/// A record, and one that follows it unless it is empty.
pub struct Extended<T, E>(pub T, pub E);

impl<T: Encode, E: Encode + Default + PartialEq> Encode for Extended<&T, &E> {
    fn encode<W: Encoder>(&self, out: &mut W) -> Result<(), EncodeError> {
        self.0.encode(out)?;
        if *self.1 == E::default() { Ok(()) } else { self.1.encode(out) }
    }
}

impl<T: Decode<()>, E: Decode<()> + Default> Decode<()> for Extended<T, E> {
    fn decode<R: Decoder<Context = ()>>(from: &mut R) -> Result<Self, DecodeError> {
        Ok(Self(T::decode(from)?, E::decode(from).unwrap_or_default()))
    }
}

/// Reads from bytes in memory, and says how far it has come.
pub struct PlacedReader<'a> {
    pub bytes: &'a [u8],
    pub position: usize,
}

impl<'a> PlacedReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0 }
    }
}

impl Reader for PlacedReader<'_> {
    #[inline]
    fn read(&mut self, into: &mut [u8]) -> Result<(), DecodeError> {
        let additional = into.len();
        into.copy_from_slice(self.peek_read(additional).ok_or(DecodeError::UnexpectedEnd { additional })?);
        self.consume(additional);
        Ok(())
    }

    #[inline]
    fn peek_read(&mut self, length: usize) -> Option<&[u8]> {
        self.bytes.get(self.position..)?.get(..length)
    }

    #[inline]
    fn consume(&mut self, length: usize) {
        self.position += length;
    }
}

pub fn encode(record: &impl Encode, out: &mut Vec<u8>) {
    bincode::encode_into_std_write(record, out, bincode::config::standard()).expect("memory takes any record");
}

pub fn encoded(record: &impl Encode) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(record, &mut bytes);
    bytes
}

/// The record that `bytes` start with. What follows it belongs to features that this reader may ignore.
pub fn decode<T: Decode<()>>(bytes: &[u8]) -> Option<T> {
    let config = bincode::config::standard().with_limit::<MAX_DECODED>();
    bincode::decode_from_slice(bytes, config).ok().map(|(record, _)| record)
}

/// The next record of a file list.
pub fn decode_next<T: Decode<()>>(list: &mut impl Reader) -> Option<T> {
    bincode::decode_from_reader(list, bincode::config::standard().with_limit::<MAX_LIST_RECORD>()).ok()
}

/// The record that a block starts with, and the rest of the block.
pub fn split_first<T: Decode<()>>(block: &[u8]) -> Option<(T, &[u8])> {
    let config = bincode::config::standard().with_limit::<MAX_LIST_RECORD>();
    bincode::decode_from_slice(block, config).ok().map(|(record, length)| (record, &block[length..]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::hex;

    #[test]
    fn records_keep_their_bytes() {
        let key = WrappedKey { memory_kib: 65536, passes: 3, salt: [5; 16], sealed: vec![6] };
        let settings = Settings { version: 1, ignorable: 2, read_only: 0, required: 0, parity: 1 };
        let config = Config { settings, generation: 300, keys: vec![key] };
        let block = BlockRecord { stored: 70, list: true, blobs: vec![([7; 32], 9)] };
        let table = TableRecord { id: [8; 16], time: -2, level: 3, blocks: vec![block] };
        let entry = EntryRecord {
            name: b"a".to_vec(),
            kind: KindRecord::File { size: 3, id: [1; 32], signature: [2; 8], holes: 0, chunks: 0 },
            mode: 0o644,
            uid: 1,
            gid: 2,
            mtime: -1,
            ctime: 1,
            device: 0,
            inode: 2,
            linked: true,
            xattrs: 0,
        };
        let set = SetRecord {
            name: Some("n".into()),
            time: 5,
            host: b"h".to_vec(),
            uid: 0,
            root: b"/".to_vec(),
            selection: [3; 16],
            sources: vec![b"s".to_vec()],
            volume: 0,
            parity: 1,
            entries: 2,
            files: 1,
            bytes: 3,
            users: vec![(0, b"r".to_vec())],
            groups: vec![],
            list_depth: 0,
            list: vec![([4; 32], 60)],
        };
        let run = |byte: u8, length| hex(&vec![byte; length]);
        let delta = DeltaRecord { blob: ([1; 32], 2), stored: 3, tier: 4, bases: vec![[5; 32]] };
        let extras = TableExtras { deltas: vec![vec![delta]], sketches: vec![(6, [[7; 4], [8; 4]])] };
        let golden = [
            (encoded(&extras), format!("0101{}02030401{}0106{}{}", run(1, 32), run(5, 32), run(7, 4), run(8, 4))),
            (encoded(&CodeRun { gap: 1, length: 2, position: 3 }), "010203".to_owned()),
            (
                encoded(&SubtreeRecord { node: ([1; 32], 2), entries: 3, bytes: 4, linked: 5 }),
                format!("{}02030405", run(1, 32)),
            ),
            (encoded(&NodeHead::Branch(vec![(b"a".to_vec(), ([1; 32], 2), 3)])), format!("01010161{}0203", run(1, 32))),
            (encoded(&config), format!("0102000001fb2c0101fc0000010003{}0106", run(5, 16))),
            (encoded(&table), format!("{}030301460101{}09", run(8, 16), run(7, 32))),
            (encoded(&entry), format!("01610103{}{}0000fba4010102010200040100", run(1, 32), run(2, 8))),
            (encoded(&set), format!("01016e0a016800012f{}010173000102010301000172000001{}3c", run(3, 16), run(4, 32))),
        ];
        for (bytes, expected) in golden {
            assert_eq!(hex(&bytes), expected);
        }
    }
}
