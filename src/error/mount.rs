//! What can be wrong with a mount.

use std::path::{Path, PathBuf};

use super::Error;
use crate::text::{quoted, shown, some};

#[derive(Debug, Clone, thiserror::Error)]
pub enum MountError {
    /// `/dev/fuse` cannot be opened, for this cause.
    #[error(
        "cannot mount without FUSE (/dev/fuse: {0}); install the fuse3 package and run `modprobe fuse`, or give the \
         container the device. Every other sis command works without a mount"
    )]
    NoDevice(String),
    /// The program that mounts for ordinary users is missing.
    #[error("cannot mount without root or fusermount3; install the fuse3 package")]
    NoFusermount,
    /// The system would not mount, for this cause.
    #[error("cannot mount: {0}")]
    Refused(String),
    /// A live mount is at this path.
    #[error("already mounted; `sis unmount {}` unmounts it", quoted(.0))]
    AlreadyMounted(PathBuf),
    /// A filter has the volume, but not at this path.
    #[error(
        "still served by a filter: at another path, in a container, or after a lazy unmount for files that \
         are still open; end that use first"
    )]
    ServedElsewhere,
    /// No mount of sis is there.
    #[error("not a mount of sis")]
    NotMounted,
    /// The mount is in use, by these processes as far as can be seen.
    #[error("still in use{}; close its files, leave its directories, unmount what is below it, and try again", by(.0))]
    Busy(Vec<String>),
    /// The volume's links are clones or hard links.
    #[error("its links are clones or hard links, which work without a mount")]
    NeedsNoFilter,
    /// The volume belongs to the user with this id.
    #[error("the volume belongs to user {0}; mount it as that user")]
    NotTheOwner(u32),
    /// These names are in the directory.
    #[error("the mount would hide {}; move that away, mount, and move it back", some(.0.iter().map(shown)))]
    WouldHide(Vec<PathBuf>),
    /// The directory for an archive has these names in it.
    #[error("not empty, and a mount would hide {}; choose an empty directory", some(.0.iter().map(shown)))]
    NotEmpty(Vec<PathBuf>),
}

impl MountError {
    pub fn at(self, path: &Path) -> Error {
        Error::Mount { path: path.to_owned(), problem: self }
    }
}

fn by(processes: &[String]) -> String {
    if processes.is_empty() { String::new() } else { format!(" by {}", some(processes.to_vec())) }
}
