//! What a file in a volume really holds. Nobody may read a stub's zeros as data, nor lose bytes to a forged xattr.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use super::bytes::{all_windows, is_blank, union};
use super::catalog::{Stored, Trust};
use super::{Method, Partial, Stub, Volume, damage};
use crate::content::{Digest, Hole, data_ranges, digest, digest_file, find_holes};
use crate::tree::Status;
use crate::tree::meta::{Inode, LINK_XATTR};

pub const LOST_XATTR: &str = "it is a stub that lost its user.sis xattr";

pub const TORN: &str = "it is a partly written link that lost its user.sis xattr, so some of its zeros are not its \
                        own; restore the file or delete it";

pub enum Content {
    /// The file's own bytes, whatever xattr it has.
    Plain,
    Link(Link),
}

impl Content {
    /// Of the true bytes of `file`, which has this content and this size. They are read.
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

impl Volume {
    /// Decides what a regular file of the tree is. A link that cannot be read is `InvalidData`, with the cause.
    pub fn content(&self, file: &File, status: &Status) -> io::Result<Content> {
        let Some((stub, copied)) = self.stub(file, status)? else {
            return match self.method == Method::Stub && self.lost_its_xattr(file, status)? {
                true => Err(damage(LOST_XATTR)),
                false => Ok(Content::Plain),
            };
        };
        Ok(Content::Link(Link { store: self.store.open(stub.digest, stub.size)?, stub, copied }))
    }

    /// The record of a file that needs its store file, and whether it was copied from another inode.
    pub fn stub(&self, file: &File, status: &Status) -> io::Result<Option<(Stub, bool)>> {
        if self.method != Method::Stub {
            return Ok(None);
        }
        let xattr = Inode::Open(file.as_fd()).xattr(LINK_XATTR)?;
        let Some(xattr) = xattr.filter(|xattr| xattr != Stub::OWN_ZEROS) else { return Ok(None) };
        if xattr == Stub::TORN {
            return Err(damage(TORN));
        }
        let blank = || io::Result::Ok(status.allocated == 0 && is_hollow(file) || is_blank(file, status.size)?);
        let Some(mut stub) = Stub::decode(&xattr) else {
            return if status.size > 0 && blank()? { Err(damage("its user.sis xattr is damaged")) } else { Ok(None) };
        };
        let copied = stub.link.file != self.key(file, status);
        if let Some(partial) = &mut stub.partial {
            partial.truncate(status.size);
        } else if status.size != stub.size || !blank()? {
            if copied || status.size == 0 {
                return Ok(None);
            }
            // A merge that was cut short leaves some of the content in the stub, and nothing else.
            if status.size != stub.size || !self.holds_only_content(file, &stub)? {
                return match find_holes(file, status.size)?.is_empty() {
                    true => Ok(None),
                    false => Err(damage("it is a stub that was written to beneath the mount")),
                };
            }
        }
        Ok(Some((stub, copied)))
    }

    fn holds_only_content(&self, file: &File, stub: &Stub) -> io::Result<bool> {
        let compare = || {
            let store = self.store.open(stub.digest, stub.size)?;
            let holes = find_holes(file, stub.size)?;
            let agree = |own: &[u8], stored: &[u8]| Ok(own == stored || crate::content::is_zero(own));
            all_windows([file, &store], data_ranges(&holes, 0..stub.size).collect(), |own, stored| {
                // Where no byte is in a hole, a window of zeros is the owner's, and not a remnant.
                if holes.is_empty() { Ok(own == stored) } else { agree(own, stored) }
            })
        };
        match compare() {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => Ok(false),
            other => other,
        }
    }

    /// Whether a file without the xattr is only zeros where the catalog expects a stub. In a copied volume, where
    /// the catalog knows no inode, having the size of a store file is enough.
    fn lost_its_xattr(&self, file: &File, status: &Status) -> io::Result<bool> {
        if status.size == 0 || Stub::has_own_zeros(file) || !is_blank(file, status.size)? {
            return Ok(false);
        }
        let key = self.key(file, status);
        Ok(match self.read_catalog(|catalog| Ok((catalog.trust()?, catalog.backpointer(key)?))) {
            Ok((Trust::Foreign, _)) | Err(_) => self.store_sizes().contains(&status.size),
            Ok((_, None)) => false,
            Ok((_, Some(backpointer))) => backpointer.stored.size == status.size && !self.is_zeros(backpointer.stored),
        })
    }

    pub(super) fn is_zeros(&self, Stored { digest, size }: Stored) -> bool {
        self.store.open(digest, size).and_then(|store| is_blank(&store, size)).unwrap_or(false)
    }

    fn store_sizes(&self) -> &std::collections::HashSet<u64> {
        self.store_sizes.get_or_init(|| {
            let size = |id| Some(self.store.open_unchecked(id).ok()?.metadata().ok()?.len());
            self.store.list().unwrap_or_default().contents.into_iter().filter_map(size).collect()
        })
    }
}

/// Whether a file has no data at all. Its block count alone may lag behind a write.
pub(super) fn is_hollow(file: &File) -> bool {
    rustix::fs::seek(file, rustix::fs::SeekFrom::Data(0)) == Err(rustix::io::Errno::NXIO)
}

impl Link {
    pub fn stored(&self) -> Stored {
        Stored { digest: self.stub.digest, size: self.stub.size }
    }

    /// The ranges that come from the store file.
    fn clean(&self) -> Vec<Range<u64>> {
        self.stub.partial.as_ref().unwrap_or(&Partial::whole(self.stub.size)).clean().to_vec()
    }

    /// Fills `buffer` with the link's true bytes. `file` is the stub, and the range must lie within its size.
    pub fn read_at(&self, file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let (clean, wanted) = (self.clean(), offset..offset + buffer.len() as u64);
        let dirty: Vec<_> = data_ranges(&clean, wanted.clone()).collect();
        let parts = data_ranges(&dirty, wanted).map(|range| (&self.store, range));
        for (source, range) in parts.chain(dirty.iter().map(|range| (file, range.clone()))) {
            let part = &mut buffer[(range.start - offset) as usize..(range.end - offset) as usize];
            source.read_exact_at(part, range.start)?;
        }
        Ok(())
    }

    /// The holes of the link's true content. `file` is the stub, of this size.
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

    /// Of the link's true bytes, which are read. `file` is the stub, of this size.
    pub fn digest(&self, file: &File, size: u64) -> io::Result<Digest> {
        digest(size, &self.holes(file, size)?, &mut Vec::new(), |offset, part| self.read_at(file, part, offset))
    }

    /// Gives the empty file `copy` the link's true bytes. `file` is the stub, of this size.
    pub fn copy_out(&self, file: &File, size: u64, copy: &File) -> io::Result<()> {
        super::bytes::copy(file, copy, size).and_then(|()| self.fill(copy))
    }

    /// Fails unless the disk has all that [`fill`](Self::fill) copied. The stub must be synced.
    pub fn read_back(&self, file: &File) -> io::Result<()> {
        let (clean, holes) = (self.clean(), find_holes(&self.store, self.stub.size)?);
        let mut copied = clean.into_iter().flat_map(|range| data_ranges(&holes, range));
        copied.try_for_each(|range| super::bytes::read_back(file, &self.store, range))
    }

    /// Copies into the stub all that it lacks. Once that is synced, only its xattr makes it a link.
    pub fn fill(&self, file: &File) -> io::Result<()> {
        self.stub.partial.as_ref().unwrap_or(&Partial::whole(self.stub.size)).fill(file, &self.store)
    }
}
