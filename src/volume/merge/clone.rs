//! `--link clone`. The kernel compares and shares in one step, and a clone never depends on its store file.

use std::fs::File;
use std::io;

use rustix::fs::{Advice, fadvise, ioctl_ficlone};
use rustix::io::Errno;

use super::{JoinResult, LeasedFile, Linker, Merger, NewLink, Original, SAMPLED_WHOLE, record};
use crate::error::Result;
use crate::sys::extents::{Extents, share};
use crate::volume::bytes::{data_in_any, digest, equal, pieces};
use crate::volume::catalog::Stored;
use crate::volume::{LinkId, Published, Volume};

/// At most this many bytes are shared in one call, since a writer has to wait for the call.
const STEP: u64 = 8 << 20;

pub struct Clones<'a>(pub &'a Volume);

/// Returns whether a file of this size is a clone of a store file. Files that have no blocks are compared by their
/// bytes.
pub fn is_clone_of(file: &File, store: &File, size: u64) -> io::Result<bool> {
    if store.metadata()?.len() != size {
        return Ok(false);
    }
    let own = Extents::of(file, size)?;
    let stored = Extents::of(store, size)?;
    match (own.fingerprint(), stored.fingerprint()) {
        (None, None) => equal(file, store, size, || Ok(())),
        _ => Ok(own.same_as(&stored)),
    }
}

/// Makes `file` share all the blocks of `source`, if their bytes are equal.
pub fn share_all(source: &File, file: &File, size: u64, proceed: impl Fn() -> io::Result<()>) -> io::Result<bool> {
    for range in data_in_any(&[source, file], size)?.into_iter().flat_map(|range| pieces(range, STEP)) {
        if size > SAMPLED_WHOLE {
            // Without this hint the kernel would read uncached bytes a page at a time.
            for file in [source, file] {
                let _ = fadvise(file, range.start, (range.end - range.start).try_into().ok(), Advice::WillNeed);
            }
        }
        if !share(source, file, range).map_err(explain)? {
            return Ok(false);
        }
        proceed()?;
    }
    Ok(true)
}

fn explain(error: io::Error) -> io::Error {
    match Errno::from_io_error(&error) {
        Some(Errno::INVAL) => io::Error::other("the file system will not share its blocks (is it `chattr +C`?)"),
        Some(Errno::PERM) => io::Error::other("its blocks may not be shared (is it immutable?)"),
        _ => error,
    }
}

impl Linker for Clones<'_> {
    fn keep(&self, merger: &Merger<'_>, first: &LeasedFile) -> io::Result<Option<(Original, u64)>> {
        let store = &self.0.store;
        let size = first.status.size;
        let proceed = || merger.proceed(first);
        if size < 4096 && Extents::of(&first.file, size)?.unplaced {
            return Ok(None);
        }
        let mut staged = store.stage()?;
        ioctl_ficlone(&staged.file, &*first.file).map_err(|errno| explain(errno.into()))?;
        // The lease guarantees that the first file still has the bytes that were just cloned. It is hashed in place of
        // the clone because its bytes are in the cache.
        let digest = digest(&first.file, size, proceed)?;
        let store_file = match store.publish(&mut staged, digest)? {
            Published::AlreadyThere => {
                let existing = store.open(digest, size)?;
                if !share_all(&existing, &first.file, size, proceed)? {
                    return Err(crate::volume::guard::changed());
                }
                existing
            }
            _ => staged.file.try_clone()?,
        };
        Ok(Some((Original { stored: Some(Stored { digest, size }), store_file: Some(store_file), first: None }, 0)))
    }

    fn join(&self, merger: &Merger<'_>, original: &Original, open: &LeasedFile) -> io::Result<JoinResult> {
        let size = open.status.size;
        let exclusive = Extents::of(&open.file, size)?.exclusive;
        let proceed = || original.first.iter().chain([open]).try_for_each(|held| merger.proceed(held));
        let already = exclusive == 0 && is_clone_of(&open.file, original.file()?, size)?;
        if already || share_all(original.file()?, &open.file, size, proceed)? {
            Ok(JoinResult::Merged(exclusive))
        } else {
            Ok(JoinResult::Differs)
        }
    }

    fn commit(&self, _: &Merger<'_>, links: Vec<NewLink>) -> Result<()> {
        let mut links: Vec<_> = links.iter().map(|link| (LinkId::of_clone(link.file), link)).collect();
        links.sort_unstable_by_key(|(id, _)| id.file);
        record(self.0, &links, |_| Ok(()))
    }
}
