//! Who goes first, and whether anything still moves.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::archive::backend::limit::DOWNLOAD;
use crate::parallel::lock;

/// The background waits this long after a reader was served, since a program that starts asks for file after file.
const QUIET: Duration = Duration::from_millis(300);
/// It then makes a request all the same, or readers could keep it from ever ending.
const LONGEST_YIELD: Duration = Duration::from_secs(10);
pub const GLANCE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Pace {
    waiting_readers: AtomicUsize,
    last_demand: Mutex<Option<Instant>>,
    /// How many threads of the background are busy with the volume's own disk.
    at_work: AtomicUsize,
    fetched: AtomicU64,
    /// The [`pulse`](Self::pulse) at which a reader last gave up.
    given_up_at: Mutex<Option<u64>>,
}

/// A reader counts as waiting until this is dropped.
pub struct Urgency<'a>(&'a Pace);

impl Drop for Urgency<'_> {
    fn drop(&mut self) {
        self.0.expect_demand();
        self.0.waiting_readers.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Pace {
    pub fn urge(&self) -> Urgency<'_> {
        self.waiting_readers.fetch_add(1, Ordering::Relaxed);
        Urgency(self)
    }

    /// Keeps the line free for a moment.
    pub fn expect_demand(&self) {
        *lock(&self.last_demand) = Some(Instant::now());
    }

    /// Waits until readers have left the line free.
    pub fn give_way(&self) {
        let start = Instant::now();
        let is_busy = || {
            self.waiting_readers.load(Ordering::Relaxed) > 0
                || lock(&self.last_demand).is_some_and(|last| last.elapsed() < QUIET)
        };
        while is_busy() && start.elapsed() < LONGEST_YIELD {
            std::thread::sleep(GLANCE);
        }
    }

    /// Runs work on the volume's own disk, during which a silence is not the archive's.
    pub fn while_at_work<T>(&self, work: impl FnOnce() -> T) -> T {
        self.at_work.fetch_add(1, Ordering::Relaxed);
        let outcome = work();
        self.at_work.fetch_sub(1, Ordering::Relaxed);
        outcome
    }

    pub fn is_at_work(&self) -> bool {
        self.at_work.load(Ordering::Relaxed) > 0
    }

    pub fn count(&self, bytes: u32) {
        self.fetched.fetch_add(bytes.into(), Ordering::Relaxed);
    }

    pub fn fetched(&self) -> u64 {
        self.fetched.load(Ordering::Relaxed)
    }

    /// Returns a number that changes whenever bytes come from any archive.
    pub fn pulse(&self) -> u64 {
        DOWNLOAD.passed().wrapping_add(self.fetched())
    }

    pub fn note_giving_up(&self) {
        *lock(&self.given_up_at) = Some(self.pulse());
    }

    /// Returns whether a reader has waited in vain, and nothing has come since.
    pub fn is_silent(&self) -> bool {
        *lock(&self.given_up_at) == Some(self.pulse())
    }
}
