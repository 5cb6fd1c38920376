//! Contents from start to end, for a tar or a hash. An archive has them in blocks, in order of likeness. So the pieces
//! that come next are fetched together, each block decoded once for all of them, and wait in an unnamed file.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Mutex;

use rustix::fs::{MemfdFlags, memfd_create};

use super::fetch::each_blob_unless;
use super::store::Blobs;
use crate::content::{ContentId, Digest, Piece, PieceHasher};
use crate::error::{Context, Result};
use crate::parallel::lock;
use crate::spill::spool_directory;
use crate::tree::FileData;
use crate::tree::disk::free_space;

/// Up to this much is staged in memory.
const IN_MEMORY: u64 = 64 << 20;
/// A round ends at this size if it has used half of what it must decode, as it does within a large file.
const ENOUGH: u64 = 256 << 20;
/// No round is larger, whatever the disk has free.
const MOST: u64 = 4_000_000_000;

/// A piece of this round.
#[derive(Clone, Copy)]
struct Fetched {
    /// Where it is in the file.
    offset: u64,
    /// Of one that is a whole content. A chunk is only known to come from a sound block.
    digest: Option<Digest>,
}

/// A piece's id and length, and whether it is hashed by itself, as a whole content is.
type Key = (ContentId, u32, bool);

pub struct Stage<'a> {
    blobs: &'a Blobs<'a>,
    file: File,
    /// What messages call the file.
    place: PathBuf,
    room: u64,
    /// The pieces of this round; `None` for one that the archive has lost.
    pieces: HashMap<Key, Option<Fetched>>,
    /// The chunked contents that have been found to have their digests, by [`FileData::fingerprint`].
    verified: HashSet<blake3::Hash>,
    buffer: Vec<u8>,
}

/// In its methods, `later` gives the contents that are wanted after the one at hand.
impl<'a> Stage<'a> {
    /// For files that have `bytes` of data.
    pub fn new(blobs: &'a Blobs<'a>, bytes: u64) -> Result<Self> {
        if bytes <= IN_MEMORY { Self::in_memory(blobs) } else { Self::on_disk(blobs, MOST) }
    }

    /// Needs no disk, at the cost of decoding a block again for each round that wants a part of it.
    pub fn in_memory(blobs: &'a Blobs<'a>) -> Result<Self> {
        match memfd_create("sis-stage", MemfdFlags::CLOEXEC) {
            Ok(file) => Ok(Self::with(blobs, file.into(), "memory".into(), IN_MEMORY)),
            Err(_) => Self::on_disk(blobs, IN_MEMORY),
        }
    }

    fn on_disk(blobs: &'a Blobs<'a>, most: u64) -> Result<Self> {
        let place = spool_directory();
        let file = tempfile::tempfile_in(&place).context("keep contents in", &place)?;
        let room = free_space(&file).map_or(most, |free| most.min(free / 2));
        Ok(Self::with(blobs, file, place, room))
    }

    fn with(blobs: &'a Blobs<'a>, file: File, place: PathBuf, room: u64) -> Self {
        Self {
            blobs,
            file,
            place,
            room,
            pieces: Default::default(),
            verified: Default::default(),
            buffer: Default::default(),
        }
    }

    /// Whether all pieces of a content are there, and are together what its digest names.
    pub fn verify<'f, I>(&mut self, file: &'f FileData, later: impl Fn() -> I) -> Result<bool>
    where
        I: Iterator<Item = &'f FileData>,
    {
        match keys(file).next() {
            None if !file.is_chunked() => Ok(file.digest == Digest::of(&[])),
            Some(key) if !file.is_chunked() => Ok(self
                .find(key, || keys(file).chain(later().flat_map(keys)))?
                .is_some_and(|it| it.digest == Some(file.digest))),
            _ if self.verified.contains(&file.fingerprint()) => Ok(true),
            // All in one round, as the caller will want the same pieces next.
            _ => Ok(!self.lacks_any(file, &later)? && self.stream(file, later, |_, _| Ok(()))?),
        }
    }

    /// Whether a content is there, as far as can be told before any of it is used. One that fits in memory is verified.
    pub fn has<'f, I>(&mut self, file: &'f FileData, later: impl Fn() -> I) -> Result<bool>
    where
        I: Iterator<Item = &'f FileData>,
    {
        if file.pieces().map(|piece| u64::from(piece.length)).sum::<u64>() <= IN_MEMORY {
            self.verify(file, later)
        } else {
            self.lacks_any(file, later).map(|lacks_any| !lacks_any)
        }
    }

    /// Hands each piece of a content to `take`, in order, and in the end says what [`verify`](Self::verify) would.
    pub fn stream<'f, I>(
        &mut self,
        file: &'f FileData,
        later: impl Fn() -> I,
        mut take: impl FnMut(&Piece, &[u8]) -> Result<()>,
    ) -> Result<bool>
    where
        I: Iterator<Item = &'f FileData>,
    {
        let unverified = file.is_chunked().then(|| file.fingerprint()).filter(|it| !self.verified.contains(it));
        let mut hasher = unverified.map(|_| PieceHasher::new(file.size));
        for (at, (piece, key)) in file.pieces().zip(keys(file)).enumerate() {
            self.blobs.objects.monitor.proceed()?;
            let coming = || keys(file).skip(at).chain(later().flat_map(keys));
            let Some(Fetched { offset, .. }) = self.find(key, coming)? else { return Ok(false) };
            self.buffer.resize(self.buffer.len().max(piece.length as usize), 0);
            let bytes = &mut self.buffer[..piece.length as usize];
            self.file.read_exact_at(bytes, offset).context("read contents from", &self.place)?;
            if let Some(hasher) = &mut hasher {
                hasher.update(piece.offset, bytes);
            }
            take(&piece, bytes)?;
        }
        if !file.is_chunked() {
            return self.verify(file, later);
        }
        let is_right = hasher.is_none_or(|hasher| hasher.finish() == file.digest);
        self.verified.extend(unverified.filter(|_| is_right));
        Ok(is_right)
    }

    /// Fills `bytes` from the first of the pieces that are `coming`, after `skip` of its bytes. Each piece is hashed by
    /// itself. False if it is lost.
    pub fn read(&mut self, coming: &[Piece], skip: u64, bytes: &mut [u8]) -> Result<bool> {
        let keys = || coming.iter().map(|piece| (piece.id, piece.length, true));
        let Some(fetched) = keys().next().map(|key| self.find(key, keys)).transpose()?.flatten() else {
            return Ok(false);
        };
        self.file.read_exact_at(bytes, fetched.offset + skip).context("read contents from", &self.place)?;
        Ok(true)
    }

    /// Whether any piece of a content is seen to be lost, as far as one round shows.
    pub fn lacks_any<'f, I>(&mut self, file: &'f FileData, later: impl Fn() -> I) -> Result<bool>
    where
        I: Iterator<Item = &'f FileData>,
    {
        let mut start = keys(file).zip(file.pieces()).take_while(|(_, piece)| piece.offset < IN_MEMORY);
        if !start.all(|(key, _)| self.pieces.contains_key(&key)) {
            self.fetch(keys(file).chain(later().flat_map(keys)))?;
        }
        let index = self.blobs.index()?;
        for key in keys(file) {
            if matches!(self.pieces.get(&key), Some(None)) || index.route(key.0)?.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A piece, unless it is lost. If this round does not know it, a new one is started with what is `coming`.
    fn find<I: Iterator<Item = Key>>(&mut self, key: Key, coming: impl FnOnce() -> I) -> Result<Option<Fetched>> {
        if !self.pieces.contains_key(&key) {
            self.fetch(coming())?;
        }
        Ok(self.pieces.get(&key).copied().flatten())
    }

    /// Starts a new round with the first of `coming`, and as many more as are worth it.
    fn fetch(&mut self, coming: impl Iterator<Item = Key>) -> Result<()> {
        let index = self.blobs.index()?;
        let (mut offsets, mut block_ends) = (HashMap::new(), HashMap::new());
        let (mut staged, mut decoded) = (0, 0);
        for key @ (id, length, _) in coming {
            if let Entry::Vacant(slot) = offsets.entry(key) {
                if let Some(place) = index.route(id)?.map(|route| route.anchor()) {
                    let end: &mut u64 = block_ends.entry(place.block).or_default();
                    let further = (u64::from(place.offset) + u64::from(place.length)).saturating_sub(*end);
                    *end += further;
                    decoded += further;
                }
                slot.insert(staged);
                staged += u64::from(length);
            }
            if staged >= self.room || staged >= ENOUGH && 2 * staged >= decoded {
                break;
            }
        }
        self.pieces.clear();
        let pieces = Mutex::new(&mut self.pieces);
        let wanted = offsets.into_iter().map(|(key, offset)| (key.0, (key, offset)));
        // Chunks are verified together, as their whole content.
        let is_chunk = |&((.., is_whole), _): &(Key, u64)| !is_whole;
        each_blob_unless(self.blobs, wanted, is_chunk, |(): &mut (), &(key, offset), blob| {
            let blob = blob.filter(|blob| blob.bytes.len() == key.1 as usize);
            lock(&pieces).insert(key, blob.map(|blob| Fetched { offset, digest: blob.digest }));
            blob.map_or(Ok(()), |blob| self.file.write_all_at(blob.bytes, offset))
                .context("keep contents in", &self.place)
        })
    }
}

fn keys(file: &FileData) -> impl Iterator<Item = Key> + '_ {
    file.pieces().map(|piece| (piece.id, piece.length, !file.is_chunked()))
}
