//! The monitor under which the watcher runs one batch.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::BATCH_BYTES;
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::volume::guard;

/// In the rate of progress, handling a file counts as this many bytes on top of its size.
const FILE_WORK: u64 = 64 << 10;

/// Counts the work of a batch. It keeps files that are in use for a later try, and does not report them.
pub struct BatchMonitor<'a> {
    monitor: &'a dyn Monitor,
    pub work: AtomicU64,
    pub in_use: Mutex<Vec<PathBuf>>,
}

impl<'a> BatchMonitor<'a> {
    pub fn new(monitor: &'a dyn Monitor) -> Self {
        Self { monitor, work: AtomicU64::new(0), in_use: Mutex::default() }
    }
}

impl Monitor for BatchMonitor<'_> {
    fn advance(&self, bytes: u64) {
        self.work.fetch_add(bytes.min(BATCH_BYTES) + FILE_WORK, Ordering::Relaxed);
    }

    fn left_out(&self, path: &Path, cause: &str) {
        if cause == guard::IN_USE { lock(&self.in_use).push(path.into()) } else { self.monitor.left_out(path, cause) }
    }

    fn warn(&self, message: &str) {
        self.monitor.warn(message);
    }

    fn interrupted(&self) -> bool {
        self.monitor.interrupted()
    }
}
