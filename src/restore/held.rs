//! Small contents on their way to their files. They come out of the archive in an order that jumps all over the tree,
//! and making a small file is mostly work on its directory. So they wait here, and are written a directory at a time.

use std::os::fd::{AsFd, BorrowedFd};

use super::target::Target;
use crate::error::Result;
use crate::parallel;
use crate::sys::prefer_huge_pages;
use crate::tree::EntryId;

/// Above this size, writing a content while it is in the CPU's cache gains more than order does.
pub const SMALL: u64 = 32 << 10;
const ROOM: usize = 48 << 20;

#[derive(Default)]
pub struct Held {
    bytes: Vec<u8>,
    /// Each with the place of its content in `bytes`.
    files: Vec<(EntryId, u32)>,
}

impl Held {
    /// Takes the verified content of these files. To make room, it writes all that it has.
    pub fn add(&mut self, target: &Target, files: &[EntryId], content: &[u8]) -> Result<()> {
        if self.bytes.len() + content.len() > ROOM {
            self.write_all(target)?;
        }
        if self.bytes.capacity() == 0 {
            self.bytes.reserve_exact(ROOM);
            prefer_huge_pages(&mut self.bytes);
        }
        self.files.extend(files.iter().map(|&id| (id, self.bytes.len() as u32)));
        self.bytes.extend_from_slice(content);
        Ok(())
    }

    /// To be called after the last `add`, and before `write`.
    pub fn sort(&mut self) {
        self.files.sort_unstable();
    }

    /// Makes a file in its directory, if its content is here.
    pub fn write(&self, target: &Target, id: EntryId, parent: BorrowedFd<'_>) -> Result<()> {
        let found = self.files.binary_search_by_key(&id, |&(id, _)| id);
        found.map_or(Ok(()), |at| self.write_file(target, self.files[at], parent))
    }

    fn write_file(&self, target: &Target, (id, start): (EntryId, u32), parent: BorrowedFd<'_>) -> Result<()> {
        let content = &self.bytes[start as usize..][..target.data(id).size as usize];
        target.monitor.advance(content.len() as u64);
        target.make_file_in(parent, id, |file| target.fill(id, file, content))
    }

    pub fn write_all(&mut self, target: &Target) -> Result<()> {
        self.sort();
        let written = parallel::for_each(self.files.chunks(256), |(): &mut (), files| {
            for siblings in files.chunk_by(|a, b| target.tree.parent(a.0) == target.tree.parent(b.0)) {
                let directory = target.tree.parent(siblings[0].0);
                match target.directory(directory) {
                    Ok(parent) => siblings.iter().try_for_each(|&file| self.write_file(target, file, parent.as_fd())),
                    Err(error) => target.settle(directory, Err(error)),
                }?;
            }
            Ok(())
        });
        // Also after a failure, or the next thread would make the same files again.
        self.bytes.clear();
        self.files.clear();
        written
    }
}
