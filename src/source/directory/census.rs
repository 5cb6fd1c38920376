//! A walk of its own over the parts of the sources that lie on file systems that are not native. A batch cannot tell
//! which files of later batches have the same inode numbers as its own, so they are counted beforehand.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::rules::Rules;
use crate::error::Result;
use crate::parallel::lock;
use crate::sys::mounts;
use crate::tree::identity::Devices;
use crate::tree::{Admit, Entry, Names, Status, Trail, Visitor};

/// Reports nothing, as the main walk meets the same names.
struct Census<'a> {
    rules: &'a Rules<'a>,
    devices: Mutex<Devices<'a>>,
    /// The mount points in the tree, and the directories above them, if the system names them.
    ways_to_mounts: Option<HashSet<PathBuf>>,
}

/// Calls `count` for each entry that is no directory and is not on a native file system.
pub fn each_doubted(rules: &Rules, mut count: impl FnMut(&Path, Entry) -> Result<()>) -> Result<()> {
    tracing::debug!("walking the file systems whose inode numbers are in doubt");
    let ways_to_mounts = mounts::of(Path::new(mounts::OWN_PROCESS)).ok().map(|mounts| {
        let inside = mounts.iter().filter_map(|mount| mount.target.strip_prefix(&rules.tree.path).ok());
        inside.flat_map(Path::ancestors).map(Path::to_owned).collect()
    });
    let census = Census { rules, devices: rules.tree.devices().into(), ways_to_mounts };
    let mut walk = rules.tree.walk(&census, rules.monitor)?;
    walk.stop_counting_progress();
    let mut trail = Trail::default();
    while let Some((depth, entry)) = walk.next()? {
        let path = trail.step(depth, &entry.name);
        if !entry.is_directory() && !census.is_native(entry.stamp.device, path) {
            count(path, entry)?;
        }
    }
    Ok(())
}

impl Census<'_> {
    fn is_native(&self, device: u64, path: &Path) -> bool {
        lock(&self.devices).is_native_at(device, || path.into())
    }
}

impl Visitor for Census<'_> {
    fn admit(&self, directory: &Path, parent: &Status, name: &OsStr, status: &Status) -> Admit {
        let is_aside = |ways: &HashSet<PathBuf>| !ways.contains(&directory.join(name));
        if self.is_native(parent.stamp.device, directory) && self.ways_to_mounts.as_ref().is_some_and(is_aside) {
            return Admit::Skip;
        }
        self.rules.judge(directory, name, status).0
    }

    fn enter(&self, directory: &Path) -> io::Result<bool> {
        self.rules.enter(directory)
    }

    fn sift(&self, directory: &Path, names: &mut Names) {
        self.rules.keep_markers(directory, names, |_, _| {});
    }

    fn unreadable(&self, _path: &Path, _error: &io::Error) {}
}
