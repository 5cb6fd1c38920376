//! What btrfs's subvolumes, and the directories in which sis keeps snapshots of them, look like in a tree.

use std::ffi::OsStr;

use super::Status;
use crate::text::unhex;

/// How the name of a holder starts. Sixteen hexadecimal digits follow.
pub const HOLDER_PREFIX: &str = ".sis-snapshot-";
/// The sticky bit means nothing on a directory that is closed to others. It is a mark that the directory has from its
/// first moment, and that every user can see.
pub const HOLDER_MODE: u32 = 0o1700;

/// Whether this is the top directory of a subvolume, given that it is on btrfs.
pub fn is_top(status: &Status) -> bool {
    status.file_type.is_dir() && status.stamp.inode == 256
}

/// Whether this is the empty directory that a snapshot has in place of a nested subvolume, given that it is on btrfs.
pub fn is_placeholder(status: &Status) -> bool {
    status.file_type.is_dir() && status.stamp.inode == 2
}

/// Whether this is a directory that `backup --snapshot` made to hold its snapshots.
pub fn is_holder(name: &OsStr, status: &Status) -> bool {
    let is_marked = status.file_type.is_dir() && status.meta.uid == 0 && status.meta.mode & 0o1777 == HOLDER_MODE;
    is_marked && name.to_str().and_then(|name| unhex::<8>(name.strip_prefix(HOLDER_PREFIX)?)).is_some()
}
