//! Making stubs. The order is: store file, backpointer, xattr, and only when all three are durable are a file's own
//! blocks freed. The file keeps its inode, and reads right after any step.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};

use super::catalog::{Mark, Stored};
use super::saved_metadata::SavedMetadata;
use super::{Content, FileKey, Link, LinkId, Stub, Volume, guard};
use crate::content::Digest;
use crate::error::{Context, Result};
use crate::sys::lease::{Against, Leased};
use crate::tree::{Status, Time};

/// Makes an empty file a stub of a content that is durably in the store. The caller holds the lock.
pub fn new_link(volume: &Volume, file: &File, digest: Digest, size: u64, path: &Path) -> Result<Stub> {
    let shown = volume.tree.display(path);
    let link = LinkId::new(volume.key(file, &Status::of(file).context("read", &shown)?));
    volume.write_catalog(|catalog| {
        catalog.add_backpointer(link, catalog.add_content(Stored { digest, size }, None)?, None, path)
    })?;
    let stub = Stub { digest, size, link, partial: None };
    let made = guard::with_write_permission(file, || stub.write(file)).and_then(|()| file.set_len(size));
    made.inspect_err(|_| drop(Stub::remove(file))).context("link", shown).map(|()| stub)
}

/// Takes an exclusive lease on a file. Fails if the file has changed since its bytes were compared.
pub(super) fn hold_unchanged(volume: &Volume, path: &Path, key: FileKey, compared: Mark) -> io::Result<Leased> {
    let (file, status) = guard::open(&volume.tree, path, Against::Everyone)?;
    if (volume.key(&*file, &status), Mark::of(&status)) == (key, compared) { Ok(file) } else { Err(guard::changed()) }
}

/// Frees the blocks of a file whose xattr is durable, unless the file was written to since. Returns the bytes freed and
/// the file's new mark. If the file was just found equal to its store file, `compared` is the mtime that it had then.
pub(super) fn free_blocks(
    volume: &Volume,
    path: &Path,
    link: LinkId,
    compared: Option<Time>,
) -> io::Result<(u64, Option<Mark>)> {
    let (file, status) = guard::open_to_write(&volume.tree, path)?;
    let Some(stub) = Stub::read(&file)?.filter(|stub| stub.link == link && stub.partial.is_none()) else {
        return Ok((0, None));
    };
    volume.store.open(stub.digest, stub.size)?;
    // A write beneath the mount would have left the xattr as it is.
    let is_unchanged = compared == Some(status.meta.mtime) && status.size == stub.size;
    if !is_unchanged && !matches!(volume.content(&file, &status)?, Content::Link(Link { copied: false, .. })) {
        file.intact()?;
        return guard::with_write_permission(&file, || Stub::remove(&file)).map(|()| (0, None));
    }
    let record = SavedMetadata::of(volume.key(&*file, &status), &file, &status, path)?;
    // The kernel lets a waiter in after a while, whatever the holder of the lease does.
    file.intact()?;
    punch(&file, status.size).and(record.restore(&file))?;
    let after = Status::of(&*file)?;
    Ok((status.allocated.saturating_sub(after.allocated), Some(Mark::of(&after))))
}

fn punch(file: &File, size: u64) -> io::Result<()> {
    // The hole reaches past the end of the file, or the last block would be zeroed and kept.
    let length = size.next_multiple_of(1 << 16);
    Ok(fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, length)?)
}
