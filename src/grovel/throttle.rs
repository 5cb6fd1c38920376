//! Makes the groveler yield to other work, as the paper describes. A groveler that makes slower progress than usual is
//! competing with someone for the disk or the processor. So it pauses, twice as long each time, until its rate is back.
//!
//! That cannot tell competition that was there from the start. So a groveler that had to wait for a core also rests, for
//! several times as long as it has worked. Its low priority is not enough: the kernel does its writes at a high one.

use std::time::{Duration, Instant};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(256);
/// Below this share of the usual rate progress counts as slow, and not as noise.
const SLOW: f64 = 0.6;
/// Less work than this is mostly fixed costs, which say nothing of the rate.
const MEASURABLE_WORK: u64 = 16 << 20;
/// The machine is busy if the groveler waits for a core for this share of its time.
const CROWDED: f64 = 0.25;
/// It then rests this many times as long as it has worked.
const REST: u32 = 8;

/// How long some work took.
#[derive(Clone, Copy)]
pub struct Spent {
    pub in_all: Duration,
    pub waiting_for_a_core: Duration,
}

pub struct Stopwatch {
    start: Instant,
    waited_before: Duration,
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { start: Instant::now(), waited_before: waited_for_a_core() }
    }

    /// This must be called on the thread that started it.
    pub fn stop(self) -> Spent {
        Spent {
            in_all: self.start.elapsed(),
            waiting_for_a_core: waited_for_a_core().saturating_sub(self.waited_before),
        }
    }
}

/// Returns how long this thread has been ready to run and not running, or zero where the kernel does not say.
fn waited_for_a_core() -> Duration {
    let figures = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    Duration::from_nanos(figures.split_whitespace().nth(1).and_then(|nanos| nanos.parse().ok()).unwrap_or(0))
}

#[derive(Default)]
pub struct Throttle {
    /// The usual amount of work per second.
    usual: Option<f64>,
    pause: Duration,
}

impl Throttle {
    /// Returns how long to pause after doing `work`, in bytes or their equivalent, in the time `spent`.
    pub fn pause_after(&mut self, work: u64, spent: Spent, disk_is_nearly_full: bool) -> Duration {
        if work < MEASURABLE_WORK {
            return Duration::ZERO;
        }
        let rate = work as f64 / spent.in_all.as_secs_f64().max(1e-6);
        let usual = self.usual.get_or_insert(rate);
        let slow = rate < SLOW * *usual;
        // Slow runs count too, a little, or a change in the kind of work would be taken for competition for ever.
        *usual += (rate.min(2.0 * *usual) - *usual) / if slow { 8.0 } else { 4.0 };
        self.pause = if slow && !disk_is_nearly_full {
            (2 * self.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE)
        } else {
            Duration::ZERO
        };
        let is_crowded = spent.waiting_for_a_core > spent.in_all.mul_f64(CROWDED) && !disk_is_nearly_full;
        if is_crowded { self.pause.max(REST * spent.in_all).min(LONGEST_PAUSE) } else { self.pause }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spent(seconds: u64, waiting: u64) -> Spent {
        Spent { in_all: Duration::from_secs(seconds), waiting_for_a_core: Duration::from_secs(waiting) }
    }

    fn pauses(seconds: &[u64], disk_is_nearly_full: bool) -> Vec<u128> {
        let mut throttle = Throttle::default();
        let mut pause = |&seconds| throttle.pause_after(1 << 30, spent(seconds, 0), disk_is_nearly_full);
        seconds.iter().map(|seconds| pause(seconds).as_millis()).collect()
    }

    #[test]
    fn the_pause_doubles_while_progress_is_slow_and_ends_when_it_is_not() {
        assert_eq!(pauses(&[10, 11, 50, 50, 50, 10, 50], false), [0, 0, 500, 1000, 2000, 0, 500]);
    }

    #[test]
    fn a_groveler_that_waits_for_a_core_rests_from_its_first_batch_on() {
        let pause = |waiting, is_full| Throttle::default().pause_after(1 << 30, spent(10, waiting), is_full).as_secs();
        assert_eq!([pause(2, false), pause(3, false), pause(3, true)], [0, 80, 0]);
    }

    #[test]
    fn a_nearly_full_disk_allows_no_pause() {
        assert_eq!(pauses(&[10, 50, 50], true), [0, 0, 0]);
    }

    #[test]
    fn a_lasting_slower_rate_becomes_the_usual_one() {
        let pauses = pauses(&[&[1][..], &[100; 60]].concat(), false);
        assert_eq!((pauses.iter().max(), pauses.last()), (Some(&256_000), Some(&0)));
    }
}
