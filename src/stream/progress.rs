//! Progress over a whole stream. A sink goes through its phases anew for each batch, and a bar that did so too would
//! say nothing of how much is left.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::Batch;
use crate::monitor::{Monitor, Verdict};

/// A monitor that passes everything on, until [`span`](Self::span) joins the phases of all batches into one.
pub struct Progress<'a> {
    monitor: &'a dyn Monitor,
    is_spanning: AtomicBool,
    /// The bytes of the current batch that have not been reported.
    unreported: AtomicU64,
}

impl<'a> Progress<'a> {
    pub fn new(monitor: &'a dyn Monitor) -> Self {
        Self { monitor, is_spanning: false.into(), unreported: 0.into() }
    }

    /// Begins the one phase of a stream that has several batches. `bytes` are those of all its files.
    pub fn span(&self, name: &'static str, bytes: Option<u64>) {
        self.monitor.phase(name, bytes);
        self.is_spanning.store(true, Ordering::Relaxed);
    }

    /// Counts the batch before as done, whatever was reported of it.
    pub fn begin(&self, batch: &Batch) {
        if self.is_spanning.load(Ordering::Relaxed) {
            let bytes = batch.tree.unordered().map(|id| batch.tree[id].size()).fold(0, u64::saturating_add);
            self.monitor.advance(self.unreported.swap(bytes, Ordering::Relaxed));
        }
    }
}

impl Monitor for Progress<'_> {
    fn phase(&self, name: &'static str, bytes: Option<u64>) {
        if !self.is_spanning.load(Ordering::Relaxed) {
            self.monitor.phase(name, bytes);
        }
    }

    fn advance(&self, bytes: u64) {
        if !self.is_spanning.load(Ordering::Relaxed) {
            return self.monitor.advance(bytes);
        }
        let lessen = |left: u64| Some(left.saturating_sub(bytes));
        let (Ok(left) | Err(left)) = self.unreported.fetch_update(Ordering::Relaxed, Ordering::Relaxed, lessen);
        self.monitor.advance(bytes.min(left));
    }

    fn wants_verdicts(&self) -> bool {
        self.monitor.wants_verdicts()
    }

    fn verdict(&self, path: &Path, verdict: Verdict) {
        self.monitor.verdict(path, verdict);
    }

    fn left_out(&self, path: &Path, cause: &str) {
        self.monitor.left_out(path, cause);
    }

    fn warn(&self, message: &str) {
        self.monitor.warn(message);
    }

    fn note(&self, message: &str) {
        self.monitor.note(message);
    }

    fn interrupted(&self) -> bool {
        self.monitor.interrupted()
    }
}
