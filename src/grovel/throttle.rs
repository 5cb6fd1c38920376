//! Makes the groveler yield to other work, as the paper describes. A groveler that makes slower progress than usual is
//! competing with someone for the disk or the processor. So it pauses, twice as long each time, until its rate is back.

use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(256);
/// Below this share of the usual rate progress counts as slow, and not as noise.
const SLOW: f64 = 0.6;
/// Less work than this is mostly fixed costs, which say nothing of the rate.
const MEASURABLE_WORK: u64 = 16 << 20;

#[derive(Default)]
pub struct Throttle {
    /// The usual amount of work per second.
    usual: Option<f64>,
    pause: Duration,
}

impl Throttle {
    /// Returns how long to pause after doing `work`, in bytes or their equivalent, in the time `spent`.
    pub fn pause_after(&mut self, work: u64, spent: Duration, disk_is_nearly_full: bool) -> Duration {
        if work < MEASURABLE_WORK {
            return Duration::ZERO;
        }
        let rate = work as f64 / spent.as_secs_f64().max(1e-6);
        let usual = self.usual.get_or_insert(rate);
        let slow = rate < SLOW * *usual;
        // Slow runs count too, a little, or a change in the kind of work would be taken for competition for ever.
        *usual += (rate.min(2.0 * *usual) - *usual) / if slow { 8.0 } else { 4.0 };
        self.pause = if slow && !disk_is_nearly_full {
            (2 * self.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE)
        } else {
            Duration::ZERO
        };
        self.pause
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pauses(seconds: &[u64], disk_is_nearly_full: bool) -> Vec<u128> {
        let mut throttle = Throttle::default();
        let mut pause = |&spent| throttle.pause_after(1 << 30, Duration::from_secs(spent), disk_is_nearly_full);
        seconds.iter().map(|spent| pause(spent).as_millis()).collect()
    }

    #[test]
    fn the_pause_doubles_while_progress_is_slow_and_ends_when_it_is_not() {
        assert_eq!(pauses(&[10, 11, 50, 50, 50, 10, 50], false), [0, 0, 500, 1000, 2000, 0, 500]);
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
