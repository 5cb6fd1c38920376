//! Reading the true bytes of a file in a volume, which for a stub lie in its store file.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::bytes::union;
use super::catalog::Stored;
use super::{Partial, Stub};
use crate::content::{Digest, Hole, data_ranges, digest, digest_file, find_holes};

pub enum Content {
    /// The file holds its own bytes, whatever xattr it has.
    Plain,
    Link(Link),
}

impl Content {
    /// Reads the true bytes of `file`, which has this content and this size, and returns their digest.
    pub fn digest(&self, file: &File, size: u64, buffer: &mut Vec<u8>) -> io::Result<Digest> {
        match self {
            Self::Plain => digest_file(file, size, buffer),
            Self::Link(link) => link.digest(file, size),
        }
    }
}

/// A stub with its store file, whose size and signature agree with it.
pub struct Link {
    pub stub: Stub,
    pub store: File,
    /// The xattr was made for another inode, so this link may have no backpointer.
    pub copied: bool,
}

/// Returns whether a file has no data at all. Its block count alone may lag behind a write.
pub fn is_hollow(file: &File) -> bool {
    rustix::fs::seek(file, rustix::fs::SeekFrom::Data(0)) == Err(rustix::io::Errno::NXIO)
}

impl Link {
    pub fn stored(&self) -> Stored {
        self.stub.stored()
    }

    /// Returns the ranges that come from the store file.
    fn clean(&self) -> Vec<Range<u64>> {
        self.stub.partial.as_ref().unwrap_or(&Partial::whole(self.stub.size)).clean().to_vec()
    }

    /// Fills `buffer` with the link's true bytes. `file` is the stub, and the range must lie within its size.
    pub fn read_at(&self, file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let clean = self.clean();
        let wanted = offset..offset + buffer.len() as u64;
        let dirty: Vec<_> = data_ranges(&clean, wanted.clone()).collect();
        let parts = data_ranges(&dirty, wanted).map(|range| (&self.store, range));
        for (source, range) in parts.chain(dirty.iter().map(|range| (file, range.clone()))) {
            let part = &mut buffer[(range.start - offset) as usize..(range.end - offset) as usize];
            source.read_exact_at(part, range.start)?;
        }
        Ok(())
    }

    /// Returns the holes of the link's true content. `file` is the stub, and `size` is its size.
    pub fn holes(&self, file: &File, size: u64) -> io::Result<Vec<Hole>> {
        let clean = self.clean();
        let stored = find_holes(&self.store, self.stub.size)?;
        let mut data: Vec<_> = clean.iter().flat_map(|range| data_ranges(&stored, range.clone())).collect();
        if self.stub.partial.is_some() {
            let own = find_holes(file, size)?;
            data.extend(data_ranges(&clean, 0..size).flat_map(|dirty| data_ranges(&own, dirty)));
        }
        Ok(data_ranges(&union(data), 0..size).collect())
    }

    /// Reads the link's true bytes and returns their digest. `file` is the stub, and `size` is its size.
    pub fn digest(&self, file: &File, size: u64) -> io::Result<Digest> {
        digest(size, &self.holes(file, size)?, &mut Vec::new(), |offset, part| self.read_at(file, part, offset))
    }

    /// Copies the link's true bytes into the empty file `copy`. `file` is the stub, and `size` is its size.
    pub fn copy_out(&self, file: &File, size: u64, copy: &File) -> io::Result<()> {
        super::bytes::copy(file, copy, size).and_then(|()| self.fill(copy))
    }

    /// Fails unless the disk has all that [`fill`](Self::fill) copied. The stub must be synced.
    pub fn read_back(&self, file: &File) -> io::Result<()> {
        let clean = self.clean();
        let holes = find_holes(&self.store, self.stub.size)?;
        let mut copied = clean.into_iter().flat_map(|range| data_ranges(&holes, range));
        copied.try_for_each(|range| super::bytes::read_back(file, &self.store, range))
    }

    /// Copies into the stub all that it lacks. Once that is synced, only its xattr makes it a link.
    pub fn fill(&self, file: &File) -> io::Result<()> {
        self.stub.partial.as_ref().unwrap_or(&Partial::whole(self.stub.size)).fill(file, &self.store)
    }
}
