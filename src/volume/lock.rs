//! One `flock` on `.sis/`: exclusive for whoever makes links or deletes store files, shared for a backup.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::Volume;
use super::marker::Marker;
use crate::error::{Context, Result, VolumeError};
use crate::monitor::Monitor;
use crate::sys::mounts::require_proc;
use crate::text::shown;

const POLL: Duration = Duration::from_millis(20);
const POLLS_IN_SILENCE: u32 = 100;

/// Held until dropped, and never longer than its process lives.
pub struct Lock {
    _directory: File,
}

impl Volume {
    /// Waits until no other command works on the volume, which must be the caller's own.
    pub fn lock(&self, monitor: &dyn Monitor) -> Result<Lock> {
        if !self.is_own() {
            return Err(self.error(VolumeError::NotOwner(self.status.meta.uid)));
        }
        require_proc().context("change the volume", self.path())?;
        self.wait_for(FlockOperation::NonBlockingLockExclusive, monitor)
    }

    /// Waits until no other command changes the volume. While this is held, no store file is deleted.
    pub fn lock_shared(&self, monitor: &dyn Monitor) -> Result<Lock> {
        self.wait_for(FlockOperation::NonBlockingLockShared, monitor)
    }

    /// The exclusive lock, if it is free.
    pub fn try_lock(&self) -> Result<Option<Lock>> {
        self.attempt(FlockOperation::NonBlockingLockExclusive)
    }

    fn wait_for(&self, operation: FlockOperation, monitor: &dyn Monitor) -> Result<Lock> {
        let mut polls = 0_u32;
        loop {
            if let Some(lock) = self.attempt(operation)? {
                // The last holder may have expanded the volume.
                let text = Marker::read(&self.private, Path::new("")).context("read the volume", self.path())?;
                return Marker::parse(&text).map(|_| lock).ok_or_else(|| self.error(VolumeError::NotAVolume));
            }
            monitor.proceed()?;
            polls = polls.saturating_add(1);
            if polls == POLLS_IN_SILENCE {
                monitor.warn(&format!("waiting for another sis command to finish with {}", shown(self.path())));
            }
            std::thread::sleep(POLL);
        }
    }

    fn attempt(&self, operation: FlockOperation) -> Result<Option<Lock>> {
        let directory = self.private.read(Path::new("")).context("lock", self.path())?;
        match flock(&directory, operation) {
            Err(Errno::WOULDBLOCK) => Ok(None),
            other => other.map(|()| Some(Lock { _directory: directory })).context("lock", self.path()),
        }
    }
}
