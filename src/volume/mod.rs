//! Volumes: a tree whose equal files are links to one store file. The links and the store files are the truth, and
//! the catalog can be rebuilt from them. All access goes through open directories, since a mount may cover the path.
//!
//! A [`Volume`] holds the parts that have state: the `store`, the `catalog`, the `fill` and the file `keys`. What is
//! done to a volume stands in functions that take one: `create`, `merge`, `linking`, `filling`, `garbage`, `check` and
//! `expand`. After a kill, `prepare` has `moving` and `recover` finish what was left.

mod busy;
pub mod bytes;
pub mod catalog;
pub mod check;
pub mod convert;
mod create;
mod detect;
mod expand;
mod files;
pub mod fill;
pub mod filling;
pub mod garbage;
pub mod guard;
mod keys;
mod link;
mod linking;
mod lock;
mod marker;
pub mod merge;
pub mod mounted;
mod moving;
mod note;
mod open;
mod partial;
mod prepare;
mod recover;
mod saved_metadata;
pub mod scan;
mod stats;
mod store;
mod stored;
mod stub;
mod swap;

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

pub use check::{Contents, Donor};
pub use create::require_clones;
pub use expand::expand;
pub use files::{damage, is_absent};
pub use keys::FileKey;
pub use link::{Content, Link, is_hollow};
pub use linking::Linking;
pub use lock::Lock;
pub use marker::Method;
pub use mounted::Mounted;
pub use partial::Partial;
pub use prepare::put_in_order;
pub use stats::stats;
pub use store::{Published, Store};
pub use stub::{LinkId, Stub};

use crate::content::ContentId;
use crate::error::{Context, Error, Result, VolumeError};
use crate::monitor::Monitor;
use crate::sys::mounts::require_proc;
pub use crate::tree::PRIVATE;
use crate::tree::{EntryId, Root, Status, Time, Tree};
use catalog::{Catalog, Database, Query, Stored};
use detect::StubDetector;
use files::{SYNC_SINGLY, TREE, names};
use fill::{FillTable, NotArrived, Parts};
use keys::FileKeys;
use lock::LockKind;
use marker::TreeState;

/// An open volume. The ways to find and open one are in `open.rs`.
pub struct Volume {
    pub method: Method,
    /// The volume's directory itself, beneath the mount if there is one.
    pub directory: Root,
    /// The directory `.sis/`.
    pub private: Root,
    /// The user's files: `directory`, or `.sis/tree` in a stub volume. Messages call both by the volume's path.
    pub tree: Root,
    pub store: Store,
    pub catalog: Database,
    pub fill: FillTable,
    /// The filter that serves the volume, at its path or elsewhere.
    pub mounted: Option<Mounted>,
    /// Whether the path that the volume was opened by shows the user's files.
    pub shows_tree: bool,
    /// The socket name that `.sis/` held when the volume was opened. Each filter that starts writes a new one.
    last_socket: Option<Vec<u8>>,
    state: TreeState,
    /// When the volume was opened. A filter has finished all the work that it had pending before this time.
    opened: Time,
    /// The status of `.sis/`.
    pub status: Status,
    keys: FileKeys,
}

impl Volume {
    /// See [`create::create`].
    pub fn create(path: &Path, method: Method, monitor: &dyn Monitor) -> Result<(Self, Lock)> {
        create::create(path, method, monitor)
    }

    /// Opens and locks a volume, and first finishes whatever a killed command left undone.
    pub fn open_to_change(path: &Path, monitor: &dyn Monitor) -> Result<(Self, Lock)> {
        let absent = || Self::why_absent(path);
        prepare::prepare(Self::open_in_any_state(path)?.ok_or_else(absent)?, monitor)?.ok_or_else(absent)
    }

    /// As [`open_to_change`](Self::open_to_change), for the nearest volume that holds `path`. Another user's volume
    /// counts only if `path` is its directory or it has stubs, and is then an error.
    pub fn enclosing_to_change(path: &Path, monitor: &dyn Monitor) -> Result<Option<(Self, Lock, PathBuf)>> {
        let Some((volume, inside)) = Self::enclosing_in_any_state(path)? else { return Ok(None) };
        if !volume.is_own() && volume.method != Method::Stub && !inside.as_os_str().is_empty() {
            return Ok(None);
        }
        Ok(prepare::prepare(volume, monitor)?.map(|(volume, lock)| (volume, lock, inside)))
    }

    /// Returns the volume's path as the user gave it.
    pub fn path(&self) -> PathBuf {
        self.directory.display(Path::new(""))
    }

    /// Returns what messages call a store file.
    fn store_path(&self, id: ContentId) -> PathBuf {
        self.private.display(&Store::path(id))
    }

    pub fn error(&self, problem: VolumeError) -> Error {
        problem.at(&self.path())
    }

    /// Returns whether the caller may change the volume. Not even root may change another user's volume: root's files
    /// would end up in a store that the user can read, and the user could not reach the store files that root made.
    pub fn is_own(&self) -> bool {
        self.status.meta.uid == rustix::process::geteuid().as_raw()
    }

    /// Waits until no other command works on the volume, which must be the caller's own.
    pub fn lock(&self, monitor: &dyn Monitor) -> Result<Lock> {
        if !self.is_own() {
            return Err(self.error(VolumeError::NotOwner(self.status.meta.uid)));
        }
        require_proc().context("change the volume", self.path())?;
        let lock = Lock::wait_for(&self.private, &self.path(), LockKind::Exclusive, monitor)?;
        Ok(lock.announced_to_filter_of(&self.directory))
    }

    /// Waits until no other command changes the volume. While this is held, no store file is deleted.
    pub fn lock_shared(&self, monitor: &dyn Monitor) -> Result<Lock> {
        Lock::wait_for(&self.private, &self.path(), LockKind::Shared, monitor)
    }

    /// Takes the exclusive lock if it is free.
    pub fn try_lock(&self) -> Result<Option<Lock>> {
        Lock::try_take(&self.private, &self.path(), LockKind::Exclusive)
    }

    /// See [`Database::read`].
    pub fn read_catalog<T>(&self, work: impl FnOnce(&Catalog<'_>) -> Query<T>) -> Result<T> {
        self.catalog.read(work)
    }

    /// See [`Database::write`].
    pub fn write_catalog<T>(&self, work: impl FnMut(&Catalog<'_>) -> Query<T>) -> Result<T> {
        self.catalog.write(work)
    }

    /// See [`Database::is_foreign`].
    pub fn is_foreign(&self) -> bool {
        self.catalog.is_foreign()
    }

    /// See [`StubDetector::content`]. Only a stub volume has files that are not plain.
    pub fn content(&self, file: &File, status: &Status) -> io::Result<Content> {
        if self.method == Method::Stub { self.detector().content(file, status) } else { Ok(Content::Plain) }
    }

    /// As [`content`](Self::content), but a content that has not arrived is fetched by the filter, if there is one.
    pub fn fetched_content(&self, file: &File, status: &Status) -> io::Result<Content> {
        let content = self.content(file, status);
        let awaited = content.as_ref().err().and_then(NotArrived::of);
        let (Some(NotArrived { stub, copied, .. }), Some(filter)) = (awaited, &self.mounted) else { return content };
        let (stub, copied) = (stub.clone(), *copied);
        if let Some(why) = filter.fetch(stub.stored())? {
            return Err(io::Error::other(NotArrived { stub, copied, why: Some(why) }));
        }
        // The part becomes the store file at any moment, and one that is beside a store file may lack anything.
        let part = Parts::read(&self.private, stub.digest.id).ok().filter(|_| !self.store.has(stub.digest.id));
        let store = part.map_or_else(|| self.store.open(stub.digest, stub.size), Ok)?;
        Ok(Content::Link(Link { stub, store, copied }))
    }

    /// Returns what a file is a whole stub of, if it is one, whether that content has arrived or not.
    pub fn linked_content(&self, file: &File, status: &Status) -> io::Result<Option<Stored>> {
        let stub = match self.content(file, status) {
            Ok(Content::Plain) => return Ok(None),
            Ok(Content::Link(link)) => link.stub,
            Err(error) => NotArrived::of(&error).map(|awaited| awaited.stub.clone()).ok_or(error)?,
        };
        Ok(stub.partial.is_none().then(|| stub.stored()))
    }

    /// See [`StubDetector::stub`].
    pub fn stub(&self, file: &File, status: &Status) -> io::Result<Option<(Stub, bool)>> {
        if self.method == Method::Stub { self.detector().stub(file, status) } else { Ok(None) }
    }

    fn detector(&self) -> StubDetector<'_> {
        StubDetector { store: &self.store, keys: &self.keys, catalog: &self.catalog, fill: &self.fill }
    }

    /// Makes changes to these files durable. A few files are synced one by one, and many with the whole file system.
    fn sync_tree<'a>(&self, paths: impl Iterator<Item = &'a Path>) -> Result<()> {
        let paths: Vec<&Path> = paths.take(SYNC_SINGLY + 1).collect();
        let sync = |path: &&Path| self.tree.read(path).and_then(|file| file.sync_all()).is_ok();
        if paths.len() <= SYNC_SINGLY && paths.iter().all(sync) {
            return Ok(());
        }
        self.sync_all()
    }

    pub fn sync_all(&self) -> Result<()> {
        let directory = self.private.read(Path::new("")).context("sync", self.path())?;
        rustix::fs::syncfs(directory).context("sync", self.path())
    }

    /// Returns whether a filter has started since the volume was opened. Such a filter does not report its moves to us.
    fn has_new_filter(&self) -> bool {
        mounted::last_socket(&self.directory) != self.last_socket
    }

    /// See [`FileKeys::of_inode`].
    pub fn key_with(&self, identity: (u64, u64), open: impl FnOnce() -> io::Result<OwnedFd>) -> FileKey {
        self.keys.of_inode(identity, open)
    }

    pub fn key(&self, file: impl AsFd, status: &Status) -> FileKey {
        self.keys.of_file(file, status)
    }

    /// Returns the key of an entry that a scan of the volume's tree found.
    pub fn key_of(&self, tree: &Tree, id: EntryId) -> FileKey {
        self.keys.of_inode(tree[id].stamp.identity(), || self.tree.open_at(&tree.path(id), OFlags::PATH))
    }

    /// Translates the device and inode of a file that was seen through the mount to those beneath the mount.
    pub fn beneath(&self, (device, inode): (u64, u64)) -> (u64, u64) {
        let is_mount = self.mounted.is_some() && rustix::fs::stat(self.path()).is_ok_and(|top| top.st_dev == device);
        (if is_mount { self.status.stamp.device } else { device }, inode)
    }

    /// Reports the names beside a hidden tree as left out. A command that reads the whole tree does not see them.
    pub fn name_strays(&self, monitor: &dyn Monitor) -> Result<()> {
        for name in self.stray_files()? {
            monitor.left_out(&self.path().join(name), "it lies beside the tree of a volume that is not mounted");
        }
        Ok(())
    }

    /// Returns the names that lie beside a stub volume's tree, which a mount would hide.
    pub fn stray_files(&self) -> Result<Vec<OsString>> {
        let mut names = names(&self.directory).context("read the directory", self.path())?;
        names.retain(|name| name != PRIVATE && (name != note::NAME || !note::is_in(&self.directory)));
        Ok(names)
    }
}
