//! Volumes: a tree whose equal files are links to one store file. The links and the store files are the truth, and
//! the catalog can be rebuilt from them. All access goes through open directories, since a mount may cover the path.

mod busy;
pub mod bytes;
pub mod catalog;
pub mod check;
mod convert;
pub mod copy;
mod create;
mod disturbed;
mod expand;
mod find;
pub mod guard;
mod link;
mod linking;
mod lock;
mod marker;
pub mod merge;
pub mod mounted;
mod moving;
mod note;
mod partial;
pub mod scan;
mod stats;
mod store;
mod stub;

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

use rustix::io::Errno;

pub use check::{Contents, Donor};
pub use link::{Content, Link};
pub use linking::Linking;
pub use lock::Lock;
pub use marker::Method;
pub use mounted::Mounted;
pub use partial::Partial;
pub use store::{Published, Store};
pub use stub::{FileKey, LinkId, Stub};

use crate::content::ContentId;
use crate::error::{Context, Error, Result, VolumeError};
use crate::monitor::Monitor;
use crate::parallel;
pub use crate::tree::PRIVATE;
use crate::tree::{Root, Status, Time, list_directory};
use marker::State;

/// Where below `PRIVATE` a stub volume keeps the user's tree.
const TREE: &str = "tree";
/// What an unmounted stub volume shows in place of the tree.
const NOTE: &str = "NOT-MOUNTED.txt";
/// Up to this many files are synced one by one, which spares other users of the disk a `syncfs`.
const SYNC_SINGLY: usize = 16;

pub struct Volume {
    /// First, so that it is closed first: SQLite reaches its files through the descriptor in `private`.
    catalog: Mutex<Option<catalog::Connection>>,
    pub method: Method,
    /// The volume's directory itself, beneath the mount if there is one.
    pub directory: Root,
    /// `.sis/`
    pub private: Root,
    /// The user's files: `directory`, or `.sis/tree` in a stub volume. Messages call both by the volume's path.
    pub tree: Root,
    pub store: Store,
    /// The filter that serves the volume, at its path or elsewhere.
    pub mounted: Option<Mounted>,
    /// Whether the path that the volume was opened by shows the user's files.
    pub shows_tree: bool,
    /// Of the filter that had served it last when it was opened.
    last_socket: Option<Vec<u8>>,
    state: State,
    /// What a filter had pending before this time, it finished before the volume was open.
    opened: Time,
    /// Of `.sis/`.
    status: Status,
    /// By device number, for btrfs subvolumes.
    salts: Mutex<HashMap<u64, u64>>,
    store_sizes: OnceLock<HashSet<u64>>,
}

impl Volume {
    /// As it was given.
    pub fn path(&self) -> PathBuf {
        self.directory.display(Path::new(""))
    }

    /// What messages call a store file.
    fn store_path(&self, id: ContentId) -> PathBuf {
        self.private.display(&Store::path(id))
    }

    pub fn error(&self, problem: VolumeError) -> Error {
        problem.at(&self.path())
    }

    /// Whether the caller may change the volume. Not even root may change another's: its files would end up in a
    /// store that the other can read, and be out of the other's reach.
    pub fn is_own(&self) -> bool {
        self.status.meta.uid == rustix::process::geteuid().as_raw()
    }

    /// The inode number, mixed on btrfs with the id of a subvolume other than the volume's own. `open` gives anything
    /// on the inode's device, and is called once for each.
    pub fn key_with(&self, (device, inode): (u64, u64), open: impl FnOnce() -> io::Result<OwnedFd>) -> FileKey {
        if device == self.status.stamp.device {
            return FileKey(inode);
        }
        let mut salts = parallel::lock(&self.salts);
        let salt = salts.entry(device).or_insert_with(|| {
            // Unlike the device number, this id is the same after the next mount.
            let id = open().ok().and_then(|inside| rustix::fs::fstatvfs(inside).ok()).map_or(device, |fs| fs.f_fsid);
            id.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1 << 63
        });
        FileKey(inode ^ *salt)
    }

    pub fn key(&self, file: impl AsFd, status: &Status) -> FileKey {
        self.key_with(status.stamp.identity(), || file.as_fd().try_clone_to_owned())
    }

    /// The device and inode of a file that was seen through the mount, as they are beneath it.
    pub fn beneath(&self, (device, inode): (u64, u64)) -> (u64, u64) {
        let is_mount = self.mounted.is_some() && rustix::fs::stat(self.path()).is_ok_and(|top| top.st_dev == device);
        (if is_mount { self.status.stamp.device } else { device }, inode)
    }

    /// Reports as left out what lies beside a hidden tree, for one who reads all of that tree.
    pub fn name_strays(&self, monitor: &dyn Monitor) -> Result<()> {
        for name in self.stray_files()? {
            monitor.left_out(&self.path().join(name), "it lies beside the tree of a volume that is not mounted");
        }
        Ok(())
    }

    /// What a mount over a stub volume would hide.
    pub fn stray_files(&self) -> Result<Vec<OsString>> {
        let mut names = names(&self.directory).context("read the directory", self.path())?;
        names.retain(|name| name != PRIVATE && (name != NOTE || !self.has_note()));
        Ok(names)
    }
}

/// The names in a directory, in order.
fn names(directory: &Root) -> io::Result<Vec<OsString>> {
    let mut names = list_directory(directory.read(Path::new(""))?.as_fd())?;
    names.sort();
    Ok(names)
}

/// Why a link cannot be read.
fn damage(cause: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

/// Whether opening failed because nothing of the wanted kind has that name.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP))
}
