//! `--limit-upload` and `--limit-download`: one rate for each direction, which all threads and archives share.
//!
//! Bytes move a slice at a time, and each slice books the time that it takes at the rate. Once the user asks to stop,
//! nothing waits any more, so that the work reaches its next safe point.

use std::io::{self, Read, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::waiting;
use crate::parallel::lock;

/// For what goes to an archive.
pub static UPLOAD: Limit = Limit::none();
/// For what comes from one.
pub static DOWNLOAD: Limit = Limit::none();

/// How much idle time can be made up for. Without any, each sleep that ends late would lower the rate.
const CREDIT: Duration = Duration::from_millis(100);
const SLICES_A_SECOND: u64 = 50;
const SMALLEST_SLICE: u64 = 128;
const LARGEST_SLICE: u64 = 256 << 10;

pub struct Limit {
    /// In bytes a second. 0 is no limit.
    rate: AtomicU64,
    /// When all that has been booked will have had its time.
    booked_until: Mutex<Option<Instant>>,
    passed: AtomicU64,
}

impl Limit {
    const fn none() -> Self {
        Self { rate: AtomicU64::new(0), booked_until: Mutex::new(None), passed: AtomicU64::new(0) }
    }

    /// 0 lifts the limit.
    pub fn set(&self, bytes_a_second: u64) {
        self.rate.store(bytes_a_second, Ordering::Relaxed);
    }

    /// In bytes a second, if there is a limit.
    pub fn rate(&self) -> Option<u64> {
        Some(self.rate.load(Ordering::Relaxed)).filter(|&rate| rate != 0)
    }

    /// How many bytes have been booked, with or without a limit.
    pub fn passed(&self) -> u64 {
        self.passed.load(Ordering::Relaxed)
    }

    /// The most bytes to move at once: any number if there is no limit.
    pub fn slice(&self) -> usize {
        match self.rate.load(Ordering::Relaxed) {
            0 => usize::MAX,
            rate => (rate / SLICES_A_SECOND).clamp(SMALLEST_SLICE, LARGEST_SLICE) as usize,
        }
    }

    /// Books these bytes, and returns how long to wait for them. Async code sleeps that long by its own means.
    pub fn book(&self, bytes: usize) -> Duration {
        self.passed.fetch_add(bytes as u64, Ordering::Relaxed);
        let wait = self.book_at(bytes, Instant::now);
        if wait.is_zero() || waiting::interrupted() { Duration::ZERO } else { wait }
    }

    /// Books these bytes, and waits for them.
    pub fn wait_for(&self, bytes: usize) {
        waiting::pause(self.book(bytes));
    }

    fn book_at(&self, bytes: usize, clock: impl FnOnce() -> Instant) -> Duration {
        let rate = self.rate.load(Ordering::Relaxed);
        if rate == 0 || bytes == 0 {
            return Duration::ZERO;
        }
        let mut booked_until = lock(&self.booked_until);
        let now = clock();
        let earliest = now.checked_sub(CREDIT).unwrap_or(now);
        let start = booked_until.map_or(earliest, |booked| booked.max(earliest));
        let end = start + Duration::from_secs_f64(bytes as f64 / rate as f64);
        *booked_until = Some(end);
        end.saturating_duration_since(now)
    }
}

/// A pipe to or from an archive: writes keep to [`UPLOAD`] and reads to [`DOWNLOAD`].
///
/// Each call moves one slice and then waits. A timeout belongs inside, on `T`, where the wait does not count against it.
pub struct Limited<T>(pub T);

impl<T: Read> Read for Limited<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = buffer.len().min(DOWNLOAD.slice());
        self.0.read(&mut buffer[..most]).inspect(|&length| DOWNLOAD.wait_for(length))
    }
}

impl<T: Write> Write for Limited<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let most = bytes.len().min(UPLOAD.slice());
        self.0.write(&bytes[..most]).inspect(|&length| UPLOAD.wait_for(length))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(rate: u64) -> Limit {
        let limit = Limit::none();
        limit.set(rate);
        limit
    }

    /// The milliseconds that `bytes` take in slices, if each sleep ends `late`.
    fn time_to_move(limit: &Limit, bytes: usize, late: Duration) -> u128 {
        let start = Instant::now();
        let mut now = start;
        for _ in 0..bytes / limit.slice() {
            now += limit.book_at(limit.slice(), || now) + late;
        }
        (now - start).as_millis()
    }

    #[test]
    fn without_a_limit_nothing_is_cut_and_nothing_waits() {
        assert_eq!((limit(0).slice(), limit(0).book(1 << 30)), (usize::MAX, Duration::ZERO));
    }

    #[test]
    fn the_rate_holds_and_late_sleeps_do_not_lower_it() {
        assert_eq!(time_to_move(&limit(1_000_000), 10_000_000, Duration::ZERO), 9900);
        assert_eq!(time_to_move(&limit(1_000_000), 10_000_000, Duration::from_millis(15)), 9915);
    }

    #[test]
    fn threads_that_ask_at_once_queue_up() {
        let (limit, now) = (limit(1000), Instant::now());
        assert_eq!([500, 500, 0, 1000].map(|bytes| limit.book_at(bytes, || now).as_millis()), [400, 900, 0, 1900]);
    }

    #[test]
    fn an_idle_hour_earns_no_burst() {
        let (limit, now) = (limit(1000), Instant::now());
        limit.book_at(1000, || now);
        assert_eq!(limit.book_at(1000, || now + Duration::from_secs(3600)).as_millis(), 900);
    }

    #[test]
    fn slices_are_small_at_any_rate() {
        assert_eq!([1, 500_000, u64::MAX].map(|rate| limit(rate).slice()), [128, 10_000, 256 << 10]);
        assert_eq!(limit(u64::MAX).book(256 << 10), Duration::ZERO);
    }
}
