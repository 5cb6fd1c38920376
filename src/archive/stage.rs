//! Contents from start to end, for a tar or a hash. An archive has them in blocks, in order of likeness. So the pieces
//! that come next are fetched together, each block decoded once for all of them, and wait in an unnamed file.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Mutex;

use rustix::fs::{MemfdFlags, memfd_create};

use super::Archive;
use super::home::spool_directory;
use crate::content::{ContentId, Piece, PieceHasher};
use crate::error::{Context, Result};
use crate::parallel::{self, lock};
use crate::tree::FileData;
use crate::tree::disk::free_space;

/// Up to this much is staged in memory.
const IN_MEMORY: u64 = 64 << 20;
/// A round ends at this size if it has used half of what it must decode, as it does within a large file.
const ENOUGH: u64 = 256 << 20;
/// No round is larger, whatever the disk has free.
const MOST: u64 = 4_000_000_000;

pub struct Stage<'a> {
    archive: &'a Archive<'a>,
    file: File,
    /// What messages call the file.
    place: PathBuf,
    room: u64,
    /// Where each piece of this round is in the file; `None` if the archive has lost it.
    offsets: HashMap<(ContentId, u32), Option<u64>>,
    buffer: Vec<u8>,
}

impl<'a> Stage<'a> {
    /// For files that have `bytes` of data.
    pub fn new(archive: &'a Archive<'a>, bytes: u64) -> Result<Self> {
        if bytes <= IN_MEMORY { Self::in_memory(archive) } else { Self::on_disk(archive, MOST) }
    }

    /// Needs no disk, at the cost of decoding a block again for each round that wants a part of it.
    pub fn in_memory(archive: &'a Archive<'a>) -> Result<Self> {
        match memfd_create("sis-stage", MemfdFlags::CLOEXEC) {
            Ok(file) => Ok(Self::with(archive, file.into(), "memory".into(), IN_MEMORY)),
            Err(_) => Self::on_disk(archive, IN_MEMORY),
        }
    }

    fn on_disk(archive: &'a Archive<'a>, most: u64) -> Result<Self> {
        let place = spool_directory();
        let file = tempfile::tempfile_in(&place).context("keep contents in", &place)?;
        let room = free_space(&file).map_or(most, |free| most.min(free / 2));
        Ok(Self::with(archive, file, place, room))
    }

    fn with(archive: &'a Archive<'a>, file: File, place: PathBuf, room: u64) -> Self {
        Self { archive, file, place, room, offsets: HashMap::new(), buffer: Vec::new() }
    }

    /// Hands each piece of a content to `take`, in order. Says whether all were there, and are together the content
    /// that the file's digest names. `later` gives the contents that are wanted after this one.
    pub fn stream<'f, I: Iterator<Item = &'f FileData>>(
        &mut self,
        file: &FileData,
        later: impl Fn() -> I,
        mut take: impl FnMut(&Piece, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        let mut hasher = PieceHasher::new(file.size);
        let is_whole = self.each_piece(file, later, |piece, bytes| {
            hasher.update(piece.offset, bytes);
            take(piece, bytes)
        })?;
        Ok(is_whole && hasher.finish() == file.digest)
    }

    /// As [`stream`](Self::stream), for a content whose digest has been verified.
    pub fn each_piece<'f, I: Iterator<Item = &'f FileData>>(
        &mut self,
        file: &FileData,
        later: impl Fn() -> I,
        mut take: impl FnMut(&Piece, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        for (at, piece) in file.pieces().enumerate() {
            self.archive.monitor().proceed()?;
            if !self.knows(&piece) {
                self.fetch(file.pieces().skip(at).chain(later().flat_map(FileData::pieces)))?;
            }
            let Some(bytes) = self.read(&piece)? else { return Ok(false) };
            take(&piece, bytes)?;
        }
        Ok(true)
    }

    /// Whether this round fetched the piece, or tried to.
    pub fn knows(&self, piece: &Piece) -> bool {
        self.offsets.contains_key(&(piece.id, piece.length))
    }

    pub fn has_lost(&self, piece: &Piece) -> bool {
        self.offsets.get(&(piece.id, piece.length)) == Some(&None)
    }

    /// Starts a new round with the first of `coming`, and as many more as are worth it.
    pub fn fetch(&mut self, coming: impl Iterator<Item = Piece>) -> Result<()> {
        let index = self.archive.index()?;
        let (mut offsets, mut block_ends) = (HashMap::new(), HashMap::new());
        let (mut staged, mut decoded) = (0, 0);
        for piece in coming {
            offsets.entry((piece.id, piece.length)).or_insert_with(|| {
                if let Some((block, offset)) = index.order(&piece) {
                    let end: &mut u64 = block_ends.entry(block).or_default();
                    let further = (u64::from(offset) + u64::from(piece.length)).saturating_sub(*end);
                    (*end, decoded) = (*end + further, decoded + further);
                }
                staged += u64::from(piece.length);
                Some(staged - u64::from(piece.length))
            });
            if staged >= self.room || staged >= ENOUGH && 2 * staged >= decoded {
                break;
            }
        }
        let lost = Mutex::new(Vec::new());
        let wanted = offsets.iter().filter_map(|(&key, &offset)| Some((key.0, (key, offset?))));
        self.archive.each_blob(wanted, |(): &mut (), &(key, offset), blob| {
            let Some(blob) = blob.filter(|blob| blob.bytes.len() == key.1 as usize) else {
                lock(&lost).push((key, None));
                return Ok(());
            };
            self.file.write_all_at(blob.bytes, offset).context("keep contents in", &self.place)
        })?;
        offsets.extend(parallel::unshare(lost));
        self.offsets = offsets;
        Ok(())
    }

    /// The bytes of a piece of this round, unless they are lost.
    fn read(&mut self, piece: &Piece) -> Result<Option<&[u8]>> {
        let Some(&Some(offset)) = self.offsets.get(&(piece.id, piece.length)) else { return Ok(None) };
        self.buffer.resize(self.buffer.len().max(piece.length as usize), 0);
        let bytes = &mut self.buffer[..piece.length as usize];
        self.file.read_exact_at(bytes, offset).context("read contents from", &self.place)?;
        Ok(Some(bytes))
    }
}
