//! Telling stubs from plain files. Nobody may read a stub's zeros as data, nor lose bytes to a forged xattr.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use super::bytes::{all_windows, is_blank};
use super::catalog::{Backpointer, Database, Trust};
use super::fill::{FillTable, NotArrived};
use super::keys::FileKeys;
use super::link::{Content, Link, is_hollow};
use super::{Store, Stub, damage};
use crate::content::{data_ranges, find_holes};
use crate::tree::Status;
use crate::tree::meta::{Inode, LINK_XATTR};

pub const LOST_XATTR: &str = "it is a stub that lost its user.sis xattr";

pub const TORN: &str = "it is a partly written link that lost its user.sis xattr, so some of its zeros are not its \
                        own; restore the file or delete it";

/// Examines the files of a stub volume.
pub struct StubDetector<'a> {
    pub store: &'a Store,
    pub keys: &'a FileKeys,
    pub catalog: &'a Database,
    pub fill: &'a FillTable,
}

impl StubDetector<'_> {
    /// Decides what a regular file of the tree is. A link that cannot be read is `InvalidData`, with the cause,
    /// and one that cannot be read yet is [`NotArrived`].
    pub fn content(&self, file: &File, status: &Status) -> io::Result<Content> {
        let Some((stub, copied)) = self.stub(file, status)? else {
            return if self.lost_its_xattr(file, status)? { Err(damage(LOST_XATTR)) } else { Ok(Content::Plain) };
        };
        let open = || self.store.open(stub.digest, stub.size);
        let store = match open() {
            Ok(store) => store,
            Err(_) if self.is_awaited(&stub) => return Err(io::Error::other(NotArrived { stub, copied, why: None })),
            // It may have arrived just now.
            Err(_) => open()?,
        };
        Ok(Content::Link(Link { store, stub, copied }))
    }

    fn is_awaited(&self, stub: &Stub) -> bool {
        !self.store.has(stub.digest.id) && self.fill.get(stub.stored()).is_ok_and(|row| row.is_some())
    }

    /// Returns the record of a file that needs its store file, and whether that record was copied from another inode.
    pub fn stub(&self, file: &File, status: &Status) -> io::Result<Option<(Stub, bool)>> {
        let xattr = Inode::Open(file.as_fd()).xattr(LINK_XATTR)?;
        let Some(xattr) = xattr.filter(|xattr| xattr != Stub::OWN_ZEROS) else { return Ok(None) };
        if xattr == Stub::TORN {
            return Err(damage(TORN));
        }
        let blank = || io::Result::Ok(status.allocated == 0 && is_hollow(file) || is_blank(file, status.size)?);
        let Some(mut stub) = Stub::decode(&xattr) else {
            return if status.size > 0 && blank()? { Err(damage("its user.sis xattr is damaged")) } else { Ok(None) };
        };
        let copied = stub.link.file != self.keys.of_file(file, status);
        if let Some(partial) = &mut stub.partial {
            partial.truncate(status.size);
        } else if status.size != stub.size || !blank()? {
            if copied || status.size == 0 {
                return Ok(None);
            }
            // A merge that was cut short leaves some of the content in the stub, and nothing else.
            if status.size != stub.size || !self.holds_only_content(file, &stub)? {
                return if find_holes(file, status.size)?.is_empty() {
                    Ok(None)
                } else {
                    Err(damage("it is a stub that was written to beneath the mount"))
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
                // If the file has no holes, a window of zeros was written by the owner and was not left by a merge.
                if holes.is_empty() { Ok(own == stored) } else { agree(own, stored) }
            })
        };
        match compare() {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => Ok(false),
            other => other,
        }
    }

    /// Returns whether a file without the xattr is all zeros although the catalog expects a stub. In a copied volume
    /// the catalog knows no inode, so there it is enough that the file has the size of a store file.
    fn lost_its_xattr(&self, file: &File, status: &Status) -> io::Result<bool> {
        if status.size == 0 || Stub::has_own_zeros(file) || !is_blank(file, status.size)? {
            return Ok(false);
        }
        let key = self.keys.of_file(file, status);
        Ok(match self.catalog.read(|catalog| Ok((catalog.trust()?, catalog.backpointer(key)?))) {
            Ok((Trust::Foreign, _)) | Err(_) => {
                self.store.had_file_of_size(status.size) || self.fill.has_size(status.size).unwrap_or(true)
            }
            Ok((_, None)) => false,
            Ok((_, Some(Backpointer { stored, .. }))) => {
                stored.size == status.size && !self.store.is_zeros(stored.digest, stored.size)
            }
        })
    }
}
