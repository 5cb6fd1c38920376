//! Moving a stub volume's tree under `.sis/`, and taking a volume apart. The tree moves a name at a time, and the
//! marker says which way, so the next command can finish what a killed one began.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{Access, AtFlags, Mode, RenameFlags, accessat, mkdirat, renameat_with, unlinkat};
use rustix::io::Errno;

use super::busy::immovable;
use super::disturbed::Disturbed;
use super::marker::{self, Marker, State};
use super::{Lock, Method, NOTE, PRIVATE, TREE, Volume, catalog, guard, names, store};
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

impl Volume {
    /// Completes a move of the tree. After a move out there is no volume any more.
    pub(super) fn finish_moving(mut self, lock: &Lock, monitor: &dyn Monitor) -> Result<Option<Self>> {
        // Another command may have done so while this one waited for the lock.
        let text = Marker::read(&self.private, Path::new("")).context("read the volume", self.path())?;
        self.state = Marker::parse(&text).and_then(Result::ok).map_or(self.state, |marker| marker.state);
        if self.state == State::MovingOut {
            if self.private.directory(TREE.as_ref()).is_ok() {
                self.ensure_movable()?;
            }
            return self.dissolve(lock).map(|()| None);
        }
        if self.method == Method::Stub {
            let inside = self.private.display(TREE.as_ref());
            match mkdirat(&self.private, TREE, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error).context("create", inside),
            }
            self.tree = Root::new(self.private.directory(TREE.as_ref()).context("open", inside)?, &self.path());
        }
        if self.state == State::MovingIn {
            if !self.is_trusted() {
                self.start_catalog()?;
            }
            let meta = self.move_names(&self.directory, &self.tree)?;
            self.set_state(State::Ready)?;
            self.state = State::Ready;
            let _ = self.directory.read(Path::new("")).and_then(|top| Inode::Open(top.as_fd()).set_mtime(meta.mtime));
            self.recover(lock, monitor)?;
        }
        Ok(Some(self))
    }

    fn set_state(&self, state: State) -> Result<()> {
        let marker = Marker { method: self.method, state };
        marker.write(&self.private, Existing::Replace).context("write", self.private.display(marker::NAME.as_ref()))
    }

    /// Moves all but `.sis`, then gives `to` the metadata that `from` had before the first move, and returns that.
    fn move_names(&self, from: &Root, to: &Root) -> Result<Meta> {
        let top = Path::new("");
        let mut names = names(from).context("read the directory", self.path())?;
        names.retain(|name| name != PRIVATE);
        // A directory changes parents only with write permission on itself.
        let closed = |name: &&OsString| accessat(from, *name, Access::WRITE_OK, AtFlags::EACCESS) == Err(Errno::ACCESS);
        let closed = names.iter().filter(closed).filter(|name| from.directory(name.as_ref()).is_ok());
        let record = |path: &Path| {
            let directory = from.read(path)?;
            Disturbed::of(self, &directory, &Status::of(&directory)?, path)
        };
        let paths = std::iter::once(top).chain(closed.map(Path::new));
        let records: Vec<Disturbed> = paths.map(record).collect::<io::Result<_>>().context("read", self.path())?;
        let records = self.write_catalog(|catalog| {
            records.iter().try_for_each(|record| catalog.add_disturbed(record))?;
            catalog.disturbed()
        })?;

        let source = from.read(top).context("open", self.path())?;
        let mut meta = Status::of(&source).context("read", self.path())?.meta;
        meta.xattrs = Inode::Open(source.as_fd()).xattrs().context("read", self.path())?;
        if let Some(first) = records.iter().find(|record| record.path == top) {
            (meta.mtime, meta.mode) = (first.mtime, first.mode);
        }
        for name in &names {
            let rename = || Ok(renameat_with(from, name, to, name, RenameFlags::NOREPLACE)?);
            let moved = rename().or_else(|error: io::Error| match error.kind() {
                io::ErrorKind::PermissionDenied => guard::with_write_permission(&from.read(name.as_ref())?, rename),
                _ => Err(error),
            });
            if self.state == State::MovingIn
                && moved.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AlreadyExists)
            {
                // A program made the name again after it had moved. It stays, and mounting says what to do.
                continue;
            }
            moved.context("move", self.tree.display(name.as_ref()))?;
        }
        let finish = || {
            for record in records.iter().filter(|record| record.path != top) {
                to.read(&record.path).map_or(Ok(()), |directory| record.put_back_late(&directory, false))?;
            }
            let target = to.read(top)?;
            for xattr in Inode::Open(target.as_fd()).xattrs()?.iter().filter(|xattr| !meta.xattrs.contains(xattr)) {
                let _ = Inode::Open(target.as_fd()).remove_xattr(&xattr.name);
            }
            Inode::Open(target.as_fd()).apply(&meta)?;
            target.sync_all().and(source.sync_all())
        };
        finish().context("move", self.path())?;
        Ok(meta)
    }

    /// Fails unless [`dissolve`](Self::dissolve) can move the tree back.
    pub(super) fn ensure_movable(&self) -> Result<()> {
        if self.method != Method::Stub {
            return Ok(());
        }
        let mut taken = self.stray_files()?.into_iter().chain([PRIVATE.into()]);
        let clash = taken.find(|name| Status::at(&self.tree, name).is_ok());
        let clash = clash
            .map(|name| (self.path().join(name), "the name is in use in the tree and beside it; rename one".into()));
        match clash.or_else(|| immovable(&self.tree, None)) {
            Some((path, cause)) => Err(self.error(VolumeError::Immovable { path, cause })),
            None => Ok(()),
        }
    }

    /// Removes the volume from around a tree that has no stubs left.
    pub(super) fn dissolve(&self, _: &Lock) -> Result<()> {
        self.set_state(State::MovingOut)?;
        if self.private.directory(TREE.as_ref()).is_ok() {
            if self.has_note() {
                remove(&self.directory, NOTE, AtFlags::empty())?;
            }
            self.move_names(&self.tree, &self.directory)?;
            remove(&self.private, TREE, AtFlags::REMOVEDIR)?;
        }
        self.remove_private()
    }

    /// The marker goes last, so that a killed run leaves a volume or an empty directory.
    pub(super) fn remove_private(&self) -> Result<()> {
        let listing = self.store.list().context("read", self.private.display(store::NAME.as_ref()))?;
        for path in listing.contents.into_iter().map(store::Store::path).chain(listing.others) {
            remove(&self.private, path, AtFlags::empty())?;
        }
        if let Ok(store) = self.private.directory(store::NAME.as_ref()) {
            let store = Root::new(store, &self.private.display(store::NAME.as_ref()));
            for shard in names(&store).context("read", store.display("".as_ref()))? {
                remove(&store, shard, AtFlags::REMOVEDIR)?;
            }
            remove(&self.private, store::NAME, AtFlags::REMOVEDIR)?;
        }
        self.remove_catalog()?;
        for name in self.leftovers()?.into_iter().chain([catalog::RESERVE, marker::NAME].map(OsString::from)) {
            remove(&self.private, name, AtFlags::empty())?;
        }
        remove_empty_private(&self.directory).context("remove", self.private.display("".as_ref()))
    }

    /// The temporary files that killed commands left in `.sis/`.
    pub(super) fn leftovers(&self) -> Result<Vec<OsString>> {
        let mut names = names(&self.private).context("read", self.private.display("".as_ref()))?;
        names.retain(|name| crate::tree::create::is_temporary(name) || super::merge::Swap::parse(name).is_some());
        Ok(names)
    }
}

pub(super) fn remove_empty_private(directory: &Root) -> io::Result<()> {
    keeping_mtime(directory, || Ok(unlinkat(directory, PRIVATE, AtFlags::REMOVEDIR)?))?;
    sync_directory(directory)
}
