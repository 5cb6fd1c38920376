//! One `flock` on `.sis/`: exclusive for whoever makes links or deletes store files, shared for a backup.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::marker::Marker;
use super::mounted::Changes;
use crate::error::{Context, Result, VolumeError};
use crate::monitor::Monitor;
use crate::patience::Patience;
use crate::text::shown;
use crate::tree::Root;

/// The lock is held until this is dropped or its process ends.
pub struct Lock {
    changes: Option<Changes>,
    _directory: File,
}

#[derive(Clone, Copy)]
pub enum LockKind {
    Shared,
    Exclusive,
}

impl Lock {
    /// Has the mount of the volume in this directory show what is changed under the lock.
    pub(super) fn announced_to_filter_of(self, volume: &Root) -> Self {
        Self { changes: Changes::begin(volume), ..self }
    }

    /// Lets go of the lock, after no change to the tree. The mount then keeps what it has cached.
    pub fn release_unused(mut self) {
        if let Some(changes) = &mut self.changes {
            changes.any = false;
        }
    }

    /// Waits for the lock on `private`, which is the `.sis/` of the volume at the path `volume`.
    pub(super) fn wait_for(private: &Root, volume: &Path, kind: LockKind, monitor: &dyn Monitor) -> Result<Lock> {
        let outcome = Patience::new(Duration::MAX).quiet_at_first().retry(
            || Self::try_take(private, volume, kind),
            |outcome| matches!(outcome, Ok(None)),
            || format!("another sis is at work on {}", shown(volume)),
            monitor,
        )?;
        let lock = outcome?.ok_or_else(|| VolumeError::Busy.at(volume))?;
        // The last holder may have expanded the volume.
        let text = Marker::read(private, Path::new("")).context("read the volume", volume)?;
        Marker::parse(&text).map(|_| lock).ok_or_else(|| VolumeError::NotAVolume.at(volume))
    }

    /// Takes the lock if it is free.
    pub(super) fn try_take(private: &Root, volume: &Path, kind: LockKind) -> Result<Option<Lock>> {
        let operation = match kind {
            LockKind::Shared => FlockOperation::NonBlockingLockShared,
            LockKind::Exclusive => FlockOperation::NonBlockingLockExclusive,
        };
        let directory = private.read(Path::new("")).context("lock", volume)?;
        match flock(&directory, operation) {
            Err(Errno::WOULDBLOCK) => Ok(None),
            other => other.map(|()| Some(Lock { changes: None, _directory: directory })).context("lock", volume),
        }
    }
}
