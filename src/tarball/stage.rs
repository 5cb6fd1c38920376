//! A tar wants contents in order of name, and an archive has them in blocks, in order of likeness. So the pieces that
//! come next are fetched together, each block decoded once for all of them, and wait in an unnamed file.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Mutex;

use rustix::fs::{MemfdFlags, memfd_create};

use crate::archive::{Archive, spool_directory};
use crate::content::{ContentId, Piece};
use crate::error::{Context, Result};
use crate::parallel::{self, lock};
use crate::tree::create::free_space;

/// A set of up to this size is staged in memory.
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
}

impl<'a> Stage<'a> {
    /// For a set whose files have `bytes` of data.
    pub fn new(archive: &'a Archive<'a>, bytes: u64) -> Result<Self> {
        let in_memory = (bytes <= IN_MEMORY).then(|| memfd_create("sis-export", MemfdFlags::CLOEXEC).ok()).flatten();
        let (file, place) = match in_memory {
            Some(file) => (file.into(), "memory".into()),
            None => {
                let place = spool_directory();
                (tempfile::tempfile_in(&place).context("keep contents in", &place)?, place)
            }
        };
        let room = free_space(&file).map_or(MOST, |free| MOST.min(free / 2));
        Ok(Self { archive, file, place, room, offsets: HashMap::new() })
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
    pub fn read<'b>(&self, piece: &Piece, buffer: &'b mut Vec<u8>) -> Result<Option<&'b [u8]>> {
        let Some(&Some(offset)) = self.offsets.get(&(piece.id, piece.length)) else { return Ok(None) };
        buffer.resize(buffer.len().max(piece.length as usize), 0);
        let bytes = &mut buffer[..piece.length as usize];
        self.file.read_exact_at(bytes, offset).context("read contents from", &self.place)?;
        Ok(Some(bytes))
    }
}
