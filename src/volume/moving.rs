//! Moving a stub volume's tree under `.sis/`, and taking a volume apart. The tree moves a name at a time, and the
//! marker says which way, so the next command can finish what a killed one began.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{Access, AtFlags, Mode, RenameFlags, accessat, mkdirat, renameat_with, unlinkat};
use rustix::io::Errno;

use super::busy::find_immovable;
use super::marker::{self, Marker, TreeState};
use super::recover::{leftovers, recover};
use super::saved_metadata::SavedMetadata;
use super::{Lock, Method, PRIVATE, TREE, Volume, catalog, guard, names, note, store};
use crate::error::{Context, Result, VolumeError};
use crate::monitor::Monitor;
use crate::tree::create::{Existing, keeping_mtime, sync_directory};
use crate::tree::meta::Inode;
use crate::tree::{Meta, Root, Status};

fn remove(directory: &Root, name: impl AsRef<Path>, flags: AtFlags) -> Result<()> {
    match unlinkat(directory, name.as_ref(), flags) {
        Err(Errno::NOENT) => Ok(()),
        other => other.context("remove", directory.display(name.as_ref())),
    }
}

/// Completes a move of the tree. After a move out there is no volume any more.
pub(super) fn finish_moving(mut volume: Volume, lock: &Lock, monitor: &dyn Monitor) -> Result<Option<Volume>> {
    // Another command may have finished the move while this one waited for the lock.
    let text = Marker::read(&volume.private, Path::new("")).context("read the volume", volume.path())?;
    volume.state = Marker::parse(&text).and_then(Result::ok).map_or(volume.state, |marker| marker.state);
    if volume.state == TreeState::MovingOut {
        if volume.private.directory(TREE.as_ref()).is_ok() {
            ensure_movable(&volume)?;
        }
        return remove_volume(&volume, lock).map(|()| None);
    }
    if volume.method == Method::Stub {
        let inside = volume.private.display(TREE.as_ref());
        match mkdirat(&volume.private, TREE, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error).context("create", inside),
        }
        volume.tree = Root::new(volume.private.directory(TREE.as_ref()).context("open", inside)?, &volume.path());
    }
    if volume.state == TreeState::MovingIn {
        if !volume.catalog.is_trusted() {
            volume.catalog.initialize()?;
        }
        let meta = move_names(&volume, &volume.directory, &volume.tree)?;
        set_state(&volume, TreeState::Ready)?;
        volume.state = TreeState::Ready;
        let _ = volume.directory.read(Path::new("")).and_then(|top| Inode::Open(top.as_fd()).set_mtime(meta.mtime));
        recover(&volume, lock, monitor)?;
    }
    Ok(Some(volume))
}

fn set_state(volume: &Volume, state: TreeState) -> Result<()> {
    let marker = Marker { method: volume.method, state };
    marker.write(&volume.private, Existing::Replace).context("write", volume.private.display(marker::NAME.as_ref()))
}

/// Moves all but `.sis`, then gives `to` the metadata that `from` had before the first move, and returns that.
fn move_names(volume: &Volume, from: &Root, to: &Root) -> Result<Meta> {
    let top = Path::new("");
    let mut names = names(from).context("read the directory", volume.path())?;
    names.retain(|name| name != PRIVATE);
    // A directory can only be moved to another parent with write permission on the directory itself.
    let closed = |name: &&OsString| accessat(from, *name, Access::WRITE_OK, AtFlags::EACCESS) == Err(Errno::ACCESS);
    let closed = names.iter().filter(closed).filter(|name| from.directory(name.as_ref()).is_ok());
    let record = |path: &Path| {
        let directory = from.read(path)?;
        let status = Status::of(&directory)?;
        SavedMetadata::of(volume.key(&directory, &status), &directory, &status, path)
    };
    let paths = std::iter::once(top).chain(closed.map(Path::new));
    let records: Vec<SavedMetadata> = paths.map(record).collect::<io::Result<_>>().context("read", volume.path())?;
    let records = volume.write_catalog(|catalog| {
        records.iter().try_for_each(|record| catalog.saved_metadata().add(record))?;
        catalog.saved_metadata().all()
    })?;

    let source = from.read(top).context("open", volume.path())?;
    let mut meta = Status::of(&source).context("read", volume.path())?.meta;
    meta.xattrs = Inode::Open(source.as_fd()).xattrs().context("read", volume.path())?;
    if let Some(first) = records.iter().find(|record| record.path == top) {
        meta.mtime = first.mtime;
        meta.mode = first.mode;
    }
    for name in &names {
        let rename = || Ok(renameat_with(from, name, to, name, RenameFlags::NOREPLACE)?);
        let moved = rename().or_else(|error: io::Error| match error.kind() {
            io::ErrorKind::PermissionDenied => guard::with_write_permission(&from.read(name.as_ref())?, rename),
            _ => Err(error),
        });
        if volume.state == TreeState::MovingIn
            && moved.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AlreadyExists)
        {
            // A program made the name again after it had moved. It stays, and mounting says what to do.
            continue;
        }
        moved.context("move", volume.tree.display(name.as_ref()))?;
    }
    let finish = || {
        for record in records.iter().filter(|record| record.path != top) {
            if let Ok(directory) = to.read(&record.path) {
                record.restore_after_crash(&directory, false)?;
            }
        }
        let target = to.read(top)?;
        for xattr in Inode::Open(target.as_fd()).xattrs()?.iter().filter(|xattr| !meta.xattrs.contains(xattr)) {
            let _ = Inode::Open(target.as_fd()).remove_xattr(&xattr.name);
        }
        Inode::Open(target.as_fd()).apply(&meta)?;
        target.sync_all().and(source.sync_all())
    };
    finish().context("move", volume.path())?;
    Ok(meta)
}

/// Fails unless [`remove_volume`] can move the tree back.
pub(super) fn ensure_movable(volume: &Volume) -> Result<()> {
    if volume.method != Method::Stub {
        return Ok(());
    }
    let mut taken = volume.stray_files()?.into_iter().chain([PRIVATE.into()]);
    let clash = taken.find(|name| Status::at(&volume.tree, name).is_ok());
    let clash =
        clash.map(|name| (volume.path().join(name), "the name is in use in the tree and beside it; rename one".into()));
    match clash.or_else(|| find_immovable(&volume.tree, None)) {
        Some((path, cause)) => Err(volume.error(VolumeError::Immovable { path, cause })),
        None => Ok(()),
    }
}

/// Removes the volume from around a tree that has no stubs left.
pub(super) fn remove_volume(volume: &Volume, _: &Lock) -> Result<()> {
    set_state(volume, TreeState::MovingOut)?;
    if volume.private.directory(TREE.as_ref()).is_ok() {
        if note::is_in(&volume.directory) {
            remove(&volume.directory, note::NAME, AtFlags::empty())?;
        }
        move_names(volume, &volume.tree, &volume.directory)?;
        remove(&volume.private, TREE, AtFlags::REMOVEDIR)?;
    }
    remove_private(volume)
}

/// Removes `.sis/`. The marker goes last, so that a killed run leaves either a volume or an empty directory.
pub(super) fn remove_private(volume: &Volume) -> Result<()> {
    let listing = volume.store.list().context("read", volume.private.display(store::NAME.as_ref()))?;
    for path in listing.contents.into_iter().map(store::Store::path).chain(listing.others) {
        remove(&volume.private, path, AtFlags::empty())?;
    }
    if let Ok(store) = volume.private.directory(store::NAME.as_ref()) {
        let store = Root::new(store, &volume.private.display(store::NAME.as_ref()));
        for shard in names(&store).context("read", store.display("".as_ref()))? {
            remove(&store, shard, AtFlags::REMOVEDIR)?;
        }
        remove(&volume.private, store::NAME, AtFlags::REMOVEDIR)?;
    }
    volume.catalog.remove()?;
    for name in leftovers(volume)?.into_iter().chain([catalog::RESERVE, marker::NAME].map(OsString::from)) {
        remove(&volume.private, name, AtFlags::empty())?;
    }
    remove_empty_private(&volume.directory).context("remove", volume.private.display("".as_ref()))
}

pub(super) fn remove_empty_private(directory: &Root) -> io::Result<()> {
    keeping_mtime(directory, || Ok(unlinkat(directory, PRIVATE, AtFlags::REMOVEDIR)?))?;
    sync_directory(directory)
}
