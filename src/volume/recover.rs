//! Finishing what a killed command left half done in single files.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{AtFlags, OFlags, unlinkat};

use super::catalog::{Backpointer, Trust};
use super::convert::free_blocks;
use super::link::is_hollow;
use super::saved_metadata::SavedMetadata;
use super::scan::locate;
use super::swap::Swap;
use super::{FileKey, Lock, Method, Stub, Volume, bytes, guard, names, note};
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::text::shown;
use crate::tree::Status;
use crate::tree::meta::Inode;

/// Cleans up after a killed command. A file that is in use is left for the next time.
pub fn recover(volume: &Volume, _: &Lock, monitor: &dyn Monitor) -> Result<()> {
    if volume.method == Method::Stub {
        note::write_to(&volume.directory);
    }
    remove_leftovers(volume, monitor)?;
    finish_interrupted_writes(volume, monitor)
}

pub(super) fn finish_interrupted_writes(volume: &Volume, monitor: &dyn Monitor) -> Result<()> {
    let records = volume.read_catalog(|catalog| match catalog.trust()? {
        Trust::Foreign => Ok(Vec::new()),
        _ => catalog.saved_metadata().all(),
    })?;
    if records.is_empty() {
        return Ok(());
    }
    let moved: Vec<FileKey> =
        records.iter().filter(|record| !is_at(volume, record.file, &record.path)).map(|record| record.file).collect();
    let found = if moved.is_empty() { HashMap::new() } else { locate(volume, &moved, monitor)? };
    let mut finished = Vec::new();
    let mut unlinked = Vec::new();
    for record in records {
        let path = found.get(&record.file).unwrap_or(&record.path);
        if is_at(volume, record.file, path) {
            match finish(volume, &record, path) {
                Ok(is_stub) if record.merging && !is_stub => unlinked.push(record.file),
                Ok(_) => {}
                Err(error) => {
                    let path = shown(volume.tree.display(path));
                    let cause = guard::cause(&error);
                    monitor.warn(&format!("cannot yet finish an earlier command's work on {path}: {cause}"));
                    continue;
                }
            }
        }
        finished.push(record);
    }
    volume.sync_tree(finished.iter().map(|record| record.path.as_path()))?;
    volume.write_catalog(|catalog| {
        for &file in &unlinked {
            if let Some(backpointer) = catalog.backpointer(file)? {
                catalog.drop_backpointer(backpointer.link)?;
            }
        }
        finished.iter().try_for_each(|record| catalog.saved_metadata().remove(record.file))
    })
}

fn is_at(volume: &Volume, file: FileKey, path: &Path) -> bool {
    let key = |found| Ok(volume.key(&found, &Status::of(&found)?));
    volume.tree.open_at(path, OFlags::PATH).and_then(key).is_ok_and(|key| key == file)
}

/// Returns whether a file has the bytes that its backpointer names, so that its owner has not edited it.
fn has_its_content(volume: &Volume, file: &File, key: FileKey) -> bool {
    let Ok(Some(Backpointer { stored, .. })) = volume.read_catalog(|catalog| catalog.backpointer(key)) else {
        return false;
    };
    file.metadata().is_ok_and(|found| found.len() == stored.size)
        && bytes::digest(file, stored.size, || Ok(())).is_ok_and(|digest| digest == stored.digest)
}

/// Finishes the work on one file, and returns whether the file is a stub.
fn finish(volume: &Volume, record: &SavedMetadata, path: &Path) -> io::Result<bool> {
    let file = volume.tree.read(path)?;
    let stub = Stub::read(&file)?.filter(|stub| volume.method == Method::Stub && stub.link.file == record.file);
    let whole = stub.as_ref().is_some_and(|stub| stub.partial.is_none());
    let written = match &stub {
        // A merge writes to a file once: when it frees all its blocks.
        _ if record.merging => whole && is_hollow(&file),
        Some(_) => true,
        None => has_its_content(volume, &file, record.file),
    };
    record.restore_after_crash(&file, written)?;
    if let Some(stub) = stub.as_ref().filter(|_| whole && !is_hollow(&file)) {
        file.sync_all()?;
        drop(file);
        free_blocks(volume, path, stub.link, None)?;
    }
    Ok(stub.is_some())
}

/// Returns the temporary files that killed commands left in `.sis/`.
pub(super) fn leftovers(volume: &Volume) -> Result<Vec<OsString>> {
    let mut names = names(&volume.private).context("read", volume.private.display("".as_ref()))?;
    names.retain(|name| crate::tree::create::is_temporary(name) || Swap::parse(name).is_some());
    Ok(names)
}

/// Removes the temporary names that killed commands left in `.sis/`, and undoes what a swap did to an mtime.
fn remove_leftovers(volume: &Volume, monitor: &dyn Monitor) -> Result<()> {
    let names = leftovers(volume)?;
    let swaps: Vec<Swap> = names.iter().filter_map(|name| Swap::parse(name)).collect();
    if !swaps.is_empty() {
        let found = locate(volume, &swaps.iter().map(|swap| swap.directory).collect::<Vec<_>>(), monitor)?;
        let put_back = |swap: &Swap| {
            let directory = volume.tree.read(found.get(&swap.directory).ok_or_else(guard::changed)?)?;
            // The swap set the spare name's ctime and the directory's mtime at once, so any later change to the
            // directory is the user's.
            let swapped = Status::at(&volume.private, swap.name().as_ref())?.stamp.ctime;
            if swapped.is_clearly_before(Status::of(&directory)?.meta.mtime) {
                Ok(())
            } else {
                Inode::Open(directory.as_fd()).set_mtime(swap.mtime)
            }
        };
        for swap in &swaps {
            let _ = put_back(swap);
        }
    }
    names.iter().try_for_each(|name| {
        unlinkat(&volume.private, name, AtFlags::empty()).context("remove", volume.private.display(name.as_ref()))
    })
}
