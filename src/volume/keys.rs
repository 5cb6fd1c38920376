//! The numbers by which a volume knows its files.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Mutex;

use crate::parallel;
use crate::tree::Status;

/// A key tells an inode from all others in its volume, and stays the same across mounts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileKey(pub u64);

/// Works out the keys of one volume's files.
pub struct FileKeys {
    /// The device that holds `.sis/`.
    device: u64,
    /// What is mixed into the inode numbers of each other device. Those are btrfs subvolumes.
    salts: Mutex<HashMap<u64, u64>>,
}

impl FileKeys {
    pub fn new(device: u64) -> Self {
        Self { device, salts: Mutex::default() }
    }

    /// Returns the key of an inode. That is its number, which on btrfs is mixed with the id of its subvolume unless
    /// that is the volume's own. `open` must open anything on the inode's device, and is called once for each device.
    pub fn of_inode(&self, (device, inode): (u64, u64), open: impl FnOnce() -> io::Result<OwnedFd>) -> FileKey {
        if device == self.device {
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

    pub fn of_file(&self, file: impl AsFd, status: &Status) -> FileKey {
        self.of_inode(status.stamp.identity(), || file.as_fd().try_clone_to_owned())
    }
}
