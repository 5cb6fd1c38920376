//! A lock on DEST that all restores into it share. Only one that is alone there may take temporary files for leftovers.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::tree::{Root, Status};

/// Another restore is alone only while it removes leftovers. Any other program may keep its lock for ever, so a
/// restore waits no more often than this in all.
const MOST_WAITS: u32 = 200;
const WAIT: Duration = Duration::from_millis(10);

/// The lock lasts as long as this does.
#[derive(Default)]
pub struct DestLock {
    directory: Option<File>,
    waits: u32,
}

impl DestLock {
    /// To be called before each batch is planned or written, as the lock may not have been free before.
    pub fn share(&mut self, root: &Root) {
        let identity = |status: Status| status.stamp.identity();
        let locked = self.directory.as_ref().and_then(|it| Status::of(it).ok()).map(identity);
        if locked != Status::of(root).ok().map(identity) {
            self.directory = root.read(Path::new("")).ok();
        }
        let Some(directory) = &self.directory else { return };
        while is_taken(directory.try_lock_shared()) && self.waits < MOST_WAITS {
            self.waits += 1;
            std::thread::sleep(WAIT);
        }
    }

    /// The caller must have no temporary files, since a failed try to be alone gives up the shared lock for a moment.
    pub fn remove_leftovers(&mut self, root: &Root, leftovers: &[(PathBuf, OsString)]) {
        if leftovers.is_empty() {
            return;
        }
        if !self.directory.as_ref().is_some_and(|it| is_taken(it.try_lock())) {
            for (directory, name) in leftovers {
                let _ =
                    root.directory(directory).map(|it| rustix::fs::unlinkat(it, name, rustix::fs::AtFlags::empty()));
            }
        }
        self.share(root);
    }
}

fn is_taken(outcome: Result<(), TryLockError>) -> bool {
    matches!(outcome, Err(TryLockError::WouldBlock))
}
