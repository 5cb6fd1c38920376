//! `--link stub`. Files are compared one by one, and a batch then goes through each step of becoming stubs together,
//! with a sync between the steps.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Mutex;

use super::{JoinResult, LeasedFile, Linker, Merger, NewLink, Original, record};
use crate::error::Result;
use crate::parallel::{self, lock};
use crate::tree::Status;
use crate::tree::disk::free_space;
use crate::tree::meta::{Inode, LINK_XATTR};
use crate::volume::bytes::equal;
use crate::volume::catalog::Stored;
use crate::volume::convert::{free_blocks, hold_unchanged};
use crate::volume::{LinkId, Published, Stub, Volume, guard, is_absent};

/// A new store file must leave this much space free, so that its links can still be recorded.
const HEADROOM: u64 = 256 << 10;
/// How many store files are read back at once. That waits for the disk, and takes little of a core.
const READERS: usize = 8;

pub struct Stubs<'a>(pub &'a Volume);

/// Fails for a file whose own bytes may not be its content, or whose xattr would be overwritten.
pub fn admit(volume: Option<&Volume>, file: &File, status: &Status) -> io::Result<()> {
    if let Some(volume) = volume {
        volume.content(file, status)?;
    }
    match Inode::Open(file.as_fd()).xattr(LINK_XATTR)? {
        Some(xattr) if xattr != Stub::OWN_ZEROS => Err(io::Error::other("it already has a user.sis xattr")),
        _ => Ok(()),
    }
}

impl Linker for Stubs<'_> {
    fn keep(&self, merger: &Merger<'_>, first: &LeasedFile) -> io::Result<Option<(Original, u64)>> {
        let store = &self.0.store;
        let size = first.status.size;
        let records = 512 * lock(&merger.batch).links.len() as u64;
        if free_space(&self.0.private).is_some_and(|free| free < first.status.allocated + HEADROOM + records) {
            let cause = "there is no space left for its store file, which must exist before its blocks are freed";
            return Err(io::Error::new(io::ErrorKind::StorageFull, cause));
        }
        let (mut staged, digest) = store.stage_copy(&first.file, size, || merger.proceed(first))?;
        let is_new = store.publish(&mut staged, digest)? == Published::New;
        let cost = if is_new { Status::of(&staged.file)?.allocated } else { 0 };
        let store_file = Some(store.open(digest, size)?);
        Ok(Some((Original { stored: Some(Stored { digest, size }), store_file, first: None }, cost)))
    }

    fn join(&self, merger: &Merger<'_>, original: &Original, open: &LeasedFile) -> io::Result<JoinResult> {
        let same = equal(original.file()?, &open.file, open.status.size, || merger.proceed(open))?;
        Ok(if same { JoinResult::Merged(0) } else { JoinResult::Differs })
    }

    fn commit(&self, merger: &Merger<'_>, links: Vec<NewLink>) -> Result<()> {
        let volume = self.0;
        let mut links: Vec<_> = links.iter().map(|link| (LinkId::new(link.file), link)).collect();
        links.sort_unstable_by_key(|(id, _)| id.file);
        record(volume, &links, |catalog| {
            links.iter().flat_map(|(_, link)| &link.saved).try_for_each(|record| catalog.saved_metadata().add(record))
        })?;
        let leave = |link: &NewLink, error: io::Error| {
            let mut tally = lock(&merger.tally);
            tally.merged = tally.merged.saturating_sub(1);
            if !is_absent(&error) {
                merger.monitor.left_out(&volume.tree.display(&link.path), &guard::cause(&error));
            }
        };

        let failures = read_back(volume, links.iter().map(|(_, link)| link.stored).collect())?;
        let mut untouched = Vec::new();
        links.retain(|&(id, link)| {
            let stub = Stub { digest: link.stored.digest, size: link.stored.size, link: id, partial: None };
            // After a step that failed halfway, the record stays for the next run to sort out.
            let held = match failures.get(&link.stored) {
                Some(cause) => Err(io::Error::other(format!("its store file cannot be relied on: {cause}"))),
                None => hold_unchanged(volume, &link.path, link.file, link.mark),
            };
            let written = match held {
                Ok(file) => guard::with_write_permission(&file, || stub.write(&file)),
                Err(error) => {
                    untouched.push(id);
                    Err(error)
                }
            };
            written.map_err(|error| leave(link, error)).is_ok()
        });
        volume.sync_tree(links.iter().map(|(_, link)| link.path.as_path()))?;

        let mut done = Vec::new();
        for &(id, link) in &links {
            match free_blocks(volume, &link.path, id, link.saved.as_ref().map(|record| record.mtime)) {
                Ok((freed, mark)) => {
                    lock(&merger.tally).freed += freed as i64;
                    done.push((id.file, mark));
                }
                Err(error) => leave(link, error),
            }
        }
        volume.sync_tree(links.iter().map(|(_, link)| link.path.as_path()))?;
        volume.write_catalog(|catalog| {
            for &(file, mark) in &done {
                catalog.set_mark(file, mark).and(catalog.saved_metadata().remove(file))?;
            }
            untouched
                .iter()
                .try_for_each(|&id| catalog.drop_backpointer(id).and(catalog.saved_metadata().remove(id.file)))
        })
    }
}

/// Reads back store files that are about to be the only copies. Returns the cause for each one that fails.
fn read_back(volume: &Volume, contents: HashSet<Stored>) -> Result<HashMap<Stored, String>> {
    let failures = Mutex::new(HashMap::new());
    parallel::for_each_on(READERS, contents, |(): &mut (), stored| {
        if let Err(error) = volume.store.read_back(stored.digest, stored.size) {
            lock(&failures).insert(stored, guard::cause(&error));
        }
        Ok(())
    })?;
    Ok(parallel::unshare(failures))
}
