//! What a tree that is read from snapshots knows of the live one that it stands for.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use crate::tree::{Root, Status};

pub struct Frozen {
    pub live: Root,
    /// For the device number of each snapshot, that of its subvolume.
    pub devices: HashMap<u64, u64>,
    /// The mount points and subvolumes without a snapshot, of which the user must hear if they are read.
    pub unfrozen: HashSet<PathBuf>,
}

impl Frozen {
    pub fn new(live: Root) -> Self {
        Self { live, devices: HashMap::new(), unfrozen: HashSet::new() }
    }

    /// The status with the device that the file has outside the snapshot, so that it can be recognised.
    pub fn as_live(&self, status: &Status) -> Status {
        let mut live = status.clone();
        live.stamp.device = *self.devices.get(&status.stamp.device).unwrap_or(&status.stamp.device);
        live
    }

    /// Whether a part of the tree that is read live starts here, in a directory that is not.
    pub fn thaws_at(&self, path: &Path, parent: &Status) -> bool {
        self.devices.contains_key(&parent.stamp.device) && self.unfrozen.contains(path)
    }
}
