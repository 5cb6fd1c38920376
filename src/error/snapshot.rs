//! Why `--snapshot` cannot take one.

use std::path::{Path, PathBuf};

use super::Error;
use crate::text::shown;

#[derive(Debug, Clone, thiserror::Error)]
pub enum SnapshotError {
    #[error("it is not on btrfs; on LVM or ZFS, mount a snapshot yourself and back that up with --as-path")]
    NotBtrfs,
    #[error("that needs root, as no other user could remove it again; use sudo, or leave out --snapshot")]
    NotRoot,
    #[error("its file system is read-only, and so needs none; leave out --snapshot")]
    ReadOnly,
    #[error("its mount maps user ids, and a snapshot would show other owners; leave out --snapshot")]
    MapsIds,
    #[error("it lies in a stub volume; back up the directory above the volume, or leave out --snapshot")]
    StubVolume,
    #[error("the table of mounts in /proc does not lead to it, as in a chroot whose root is no mount point")]
    NotFound,
    /// The top level of the file system on this device cannot be mounted, for this cause.
    #[error(
        "cannot mount the top level of {}: {}; that needs Linux 5.2, and in a container CAP_SYS_ADMIN and the device",
        shown(.0), .1
    )]
    NoMount(PathBuf, String),
    #[error("its subvolume has an active swap file; keep that in a subvolume of its own, and --exclude that one")]
    SwapFile,
}

impl SnapshotError {
    pub fn at(self, path: &Path) -> Error {
        Error::Snapshot { path: path.to_owned(), problem: self }
    }
}
