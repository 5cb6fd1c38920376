//! Small contents on their way to their files. They come out of the archive in an order that jumps all over the tree,
//! and making a small file is mostly work on its directory. So they wait here, and are written a directory at a time.

use std::os::fd::{AsFd, BorrowedFd};

use crate::error::Result;
use crate::parallel;
use crate::sink::directory::Files;
use crate::sys::prefer_huge_pages;
use crate::tree::EntryId;

/// Above this size, writing a content while it is in the CPU's cache gains more than order does.
pub const SMALL: u64 = 32 << 10;
const ROOM: usize = 48 << 20;

#[derive(Default)]
pub struct SmallFiles {
    bytes: Vec<u8>,
    /// Each with the place of its content in `bytes`.
    waiting: Vec<(EntryId, u32)>,
}

impl SmallFiles {
    /// Takes the verified content of these files. To make room, it writes all that it has.
    pub fn add(&mut self, files: &Files, ids: &[EntryId], content: &[u8]) -> Result<()> {
        if self.bytes.len() + content.len() > ROOM {
            self.write_all(files)?;
        }
        if self.bytes.capacity() == 0 {
            self.bytes.reserve_exact(ROOM);
            prefer_huge_pages(&mut self.bytes);
        }
        self.waiting.extend(ids.iter().map(|&id| (id, self.bytes.len() as u32)));
        self.bytes.extend_from_slice(content);
        Ok(())
    }

    /// To be called after the last `add`, and before `write`.
    pub fn sort(&mut self) {
        self.waiting.sort_unstable();
    }

    /// Makes a file in its directory, if its content is here.
    pub fn write(&self, files: &Files, id: EntryId, parent: BorrowedFd<'_>) -> Result<()> {
        let found = self.waiting.binary_search_by_key(&id, |&(id, _)| id);
        found.map_or(Ok(()), |at| self.write_file(files, self.waiting[at], parent))
    }

    fn write_file(&self, files: &Files, (id, start): (EntryId, u32), parent: BorrowedFd<'_>) -> Result<()> {
        let content = &self.bytes[start as usize..][..files.data(id).size as usize];
        files.job.monitor.advance(content.len() as u64);
        files.make_in(parent, id, |file| files.fill(id, file, content))
    }

    pub fn write_all(&mut self, files: &Files) -> Result<()> {
        self.sort();
        let written = parallel::for_each(self.waiting.chunks(256), |(): &mut (), run| {
            for siblings in run.chunk_by(|a, b| files.job.tree.parent(a.0) == files.job.tree.parent(b.0)) {
                let directory = files.job.tree.parent(siblings[0].0);
                match files.directories.open(directory) {
                    Ok(parent) => siblings.iter().try_for_each(|&file| self.write_file(files, file, parent.as_fd())),
                    Err(error) => files.job.settle(directory, Err(error)),
                }?;
            }
            Ok(())
        });
        // Also after a failure, or the next thread would make the same files again.
        self.bytes.clear();
        self.waiting.clear();
        written
    }
}
