//! A lock on DEST that all restores into it share. Only one that is alone there may take temporary files for leftovers.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::error::Result;
use crate::monitor::Monitor;
use crate::patience::Patience;
use crate::text::shown;
use crate::tree::{Root, Status};

/// Another restore is alone only while it removes leftovers. Any other program may keep its lock for ever, so a
/// restore waits no longer than this in all, and then does without.
const USUAL_WAIT: Duration = Duration::from_secs(2);

/// The lock lasts as long as this does.
pub struct DestLock {
    directory: Option<File>,
    patience: Patience,
}

impl Default for DestLock {
    fn default() -> Self {
        Self { directory: None, patience: Patience::new(USUAL_WAIT).quiet_at_first() }
    }
}

impl DestLock {
    /// To be called before each batch is planned or written, as the lock may not have been free before.
    pub fn share(&mut self, root: &Root, monitor: &dyn Monitor) -> Result<()> {
        let identity = |status: Status| status.stamp.identity();
        let locked = self.directory.as_ref().and_then(|it| Status::of(it).ok()).map(identity);
        if locked != Status::of(root).ok().map(identity) {
            self.directory = root.read(Path::new("")).ok();
        }
        let Some(directory) = &self.directory else { return Ok(()) };
        let holder = || format!("another program has locked {}", shown(root.display(Path::new(""))));
        self.patience.retry(|| is_taken(directory.try_lock_shared()), |&is_taken| is_taken, holder, monitor).map(drop)
    }

    /// The caller must have no temporary files, since a failed try to be alone gives up the shared lock for a moment.
    pub fn remove_leftovers(
        &mut self,
        root: &Root,
        leftovers: &[(PathBuf, OsString)],
        monitor: &dyn Monitor,
    ) -> Result<()> {
        if leftovers.is_empty() {
            return Ok(());
        }
        if !self.directory.as_ref().is_some_and(|it| is_taken(it.try_lock())) {
            for (directory, name) in leftovers {
                let _ =
                    root.directory(directory).map(|it| rustix::fs::unlinkat(it, name, rustix::fs::AtFlags::empty()));
            }
        }
        self.share(root, monitor)
    }
}

fn is_taken(outcome: Result<(), TryLockError>) -> bool {
    matches!(outcome, Err(TryLockError::WouldBlock))
}
