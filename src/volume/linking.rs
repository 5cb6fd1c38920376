//! Making many new links. Their backpointers are written later, in batches. Until the last batch is written the catalog
//! says that it may lack some, so that no store file is deleted in the meantime.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::{Mode, OFlags, ioctl_ficlone, openat};

use super::bytes::is_blank;
use super::catalog::{Catalog, Mark, Query, Stored, Trust};
use super::{LinkId, Lock, Method, Stub, Volume, garbage};
use crate::error::Result;
use crate::parallel::lock;
use crate::tree::Status;
use crate::tree::meta::{Inode, LINK_XATTR};

const BATCH: usize = 16_384;

type NewBackpointer = (LinkId, Stored, Option<Mark>, PathBuf);

#[derive(Default)]
struct PendingBackpointers {
    /// The links whose inodes were deleted. They are dropped first, since a new link may have the same inode number.
    gone: Vec<LinkId>,
    rows: Vec<NewBackpointer>,
}

pub struct Linking<'a> {
    pub volume: &'a Volume,
    lock: &'a Lock,
    batch: Mutex<PendingBackpointers>,
    /// The trust that the catalog is to have in the end. This lock also keeps the batches in order.
    trust: Mutex<Trust>,
}

impl<'a> Linking<'a> {
    pub fn begin(volume: &'a Volume, lock: &'a Lock) -> Result<Self> {
        let trust = volume.write_catalog(|catalog| {
            let trust = catalog.trust()?;
            if trust == Trust::Complete {
                catalog.set_trust(Trust::Linking)?;
            }
            Ok(trust)
        })?;
        Ok(Self { volume, lock, batch: Mutex::default(), trust: trust.into() })
    }

    /// Makes a new, empty and writable file a link. A clone is made of `source`, or else of the store file.
    pub fn link(&self, file: &File, source: Option<&File>, Stored { digest, size }: Stored) -> io::Result<LinkId> {
        let key = self.volume.key(file, &Status::of(file)?);
        if self.volume.method == Method::Clone {
            match source {
                Some(source) => ioctl_ficlone(file, source),
                None => ioctl_ficlone(file, self.volume.store.open_unchecked(digest.id)?),
            }?;
            return Ok(LinkId::of_clone(key));
        }
        let stub = Stub { digest, size, link: LinkId::new(key), partial: None };
        stub.write(file)?;
        file.set_len(size).map(|()| stub.link)
    }

    /// Marks a new plain file that is all zeros, so that it is never taken for a stub. The file must still be writable.
    pub fn vouch_for_zeros(&self, file: &File, size: u64) -> io::Result<()> {
        if self.volume.method == Method::Stub && size > 0 && Stub::read(file)?.is_none() && is_blank(file, size)? {
            Inode::Open(file.as_fd()).set_xattr(LINK_XATTR, Stub::OWN_ZEROS)?;
        }
        Ok(())
    }

    /// Queues a link's backpointer. Call this once the link has its metadata and its name, which is `path` in the tree.
    pub fn record(&self, link: LinkId, stored: Stored, file: &File, path: PathBuf) -> Result<()> {
        let mark = Status::of(file).ok().and_then(|status| Mark::if_reliable(&status));
        let mut batch = lock(&self.batch);
        batch.rows.push((link, stored, mark, path));
        let is_full = batch.rows.len() == BATCH;
        drop(batch);
        if is_full { self.write(false) } else { Ok(()) }
    }

    /// Runs `replace`, which takes a name from a file, and drops that file's backpointer if it was the last name.
    pub fn replacing(
        &self,
        directory: BorrowedFd<'_>,
        name: &OsStr,
        replace: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let old = openat(directory, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty());
        replace()?;
        if let Ok(old) = old
            && let Some(status) = Status::of(&old).ok().filter(|status| status.stamp.names == 0)
            && let Ok(Some(known)) =
                self.volume.read_catalog(|catalog| catalog.backpointer(self.volume.key(&old, &status)))
        {
            lock(&self.batch).gone.push(known.link);
        }
        Ok(())
    }

    /// Writes the last batch and restores the catalog's trust. If this is never called, the next command walks the
    /// volume.
    pub fn finish(self) -> Result<()> {
        self.write(true)?;
        garbage::collect(self.volume, self.lock).map(drop)
    }

    fn write(&self, is_last: bool) -> Result<()> {
        let mut trust = lock(&self.trust);
        let PendingBackpointers { gone, mut rows } = std::mem::take(&mut *lock(&self.batch));
        // If writing this batch fails, the catalog must not be trusted in the end.
        let lowered = if *trust == Trust::Complete { Trust::Linking } else { *trust };
        let before = std::mem::replace(&mut *trust, lowered);
        if !gone.is_empty() {
            self.volume.sync_all()?;
        }
        rows.sort_unstable_by_key(|(link, ..)| link.file);
        self.volume.write_catalog(|catalog| {
            gone.iter().try_for_each(|&link| catalog.drop_backpointer(link))?;
            let mut backpointers = BackpointerWriter::new(catalog);
            rows.iter().try_for_each(|(link, stored, mark, path)| backpointers.add(*link, *stored, *mark, path))?;
            if is_last { catalog.set_trust(before) } else { Ok(()) }
        })?;
        *trust = before;
        Ok(())
    }
}

/// Adds backpointers with their contents. It remembers the numbers of recent contents, to save asking the catalog
/// again.
pub(super) struct BackpointerWriter<'a> {
    catalog: &'a Catalog<'a>,
    numbers: HashMap<Stored, i64>,
}

impl<'a> BackpointerWriter<'a> {
    pub fn new(catalog: &'a Catalog<'a>) -> Self {
        Self { catalog, numbers: HashMap::new() }
    }

    pub fn add(&mut self, link: LinkId, stored: Stored, mark: Option<Mark>, path: &Path) -> Query<()> {
        if self.numbers.len() > BATCH {
            self.numbers.clear();
        }
        let number = match self.numbers.get(&stored) {
            Some(&number) => number,
            None => self.catalog.add_content(stored, None)?,
        };
        self.numbers.insert(stored, number);
        self.catalog.add_backpointer(link, number, mark, path)
    }
}
