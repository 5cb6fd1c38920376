//! The holes and chunks of an awaited content, as bytes. A checksum binds them to the content, since a chunk at a wrong
//! offset would be read as sound.

use crate::content::{ContentId, Piece};
use crate::tree::FileData;
use crate::volume::catalog::Stored;

const CHECKSUM: usize = 16;
const HOLE: usize = 16;
const CHUNK: usize = 44;

fn checksum(stored: Stored, body: &[u8]) -> [u8; CHECKSUM] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&stored.to_bytes()).update(body);
    let mut sum = [0; CHECKSUM];
    hasher.finalize_xof().fill(&mut sum);
    sum
}

pub fn encode(data: &FileData) -> Vec<u8> {
    let mut bytes = (data.holes().len() as u64).to_le_bytes().to_vec();
    for hole in data.holes() {
        bytes.extend(hole.start.to_le_bytes());
        bytes.extend(hole.end.to_le_bytes());
    }
    for chunk in data.chunks() {
        bytes.extend(chunk.offset.to_le_bytes());
        bytes.extend(chunk.length.to_le_bytes());
        bytes.extend(chunk.id.0);
    }
    bytes.extend(checksum(Stored { digest: data.digest, size: data.size }, &bytes));
    bytes
}

pub fn decode(stored: Stored, bytes: &[u8]) -> Option<FileData> {
    let (body, _) = bytes.split_last_chunk().filter(|&(body, sum)| *sum == checksum(stored, body))?;
    let (&count, rest) = body.split_first_chunk()?;
    let (holes, chunks) = rest.split_at_checked(usize::try_from(u64::from_le_bytes(count)).ok()?.checked_mul(HOLE)?)?;
    let hole = |bytes: &[u8]| {
        let (&start, end) = bytes.split_first_chunk()?;
        Some(u64::from_le_bytes(start)..u64::from_le_bytes(end.try_into().ok()?))
    };
    let chunk = |bytes: &[u8]| {
        let (&offset, rest) = bytes.split_first_chunk()?;
        let (&length, id) = rest.split_first_chunk()?;
        let id = ContentId(id.try_into().ok()?);
        Some(Piece { offset: u64::from_le_bytes(offset), length: u32::from_le_bytes(length), id })
    };
    let holes = holes.chunks(HOLE).map(hole).collect::<Option<_>>()?;
    let chunks = chunks.chunks(CHUNK).map(chunk).collect::<Option<_>>()?;
    Some(FileData::new(stored.size, stored.digest, holes, chunks))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::Digest;

    #[test]
    fn a_layout_that_is_changed_cut_or_of_another_content_is_refused() {
        let stored = Stored { digest: Digest::of(b"content"), size: 5 << 20 };
        let chunks = vec![Piece::of(0, b"first"), Piece::of(4 << 20, b"second")];
        let data = FileData::new(stored.size, stored.digest, vec![4096..8192, 1 << 20..2 << 20], chunks);
        let bytes = encode(&data);
        assert_eq!(decode(stored, &bytes), Some(data));
        assert_eq!(decode(Stored { size: 6 << 20, ..stored }, &bytes), None);
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert_eq!(decode(stored, &changed), None);
            assert_eq!(decode(stored, &bytes[..at]), None);
        }
    }
}
