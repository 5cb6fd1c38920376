//! When a failed request is made again, and when to give up.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::failure::Failure;
use crate::archive::backend::waiting;
use crate::error::Error;
use crate::text::{count, shown};

/// The pause before the second attempt. Each later one is twice as long, up to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// For an endpoint that has never answered, and may well be the wrong one. The pauses add up to 25 seconds at most.
const FIRST_ATTEMPTS: u32 = 9;
/// How long a server that has answered before may be away.
const OUTAGE_MINUTES: u64 = 5;
/// The user hears of the wait when this attempt fails, which is after a second or more.
const ATTEMPT_THAT_WARNS: u32 = 5;

pub struct Retries {
    url: String,
    /// `AWS_MAX_ATTEMPTS`
    most_attempts: Option<u32>,
    /// Whether the server is known to be there, and has not been given up on since.
    has_answered: AtomicBool,
    /// Whether the user has heard of the present outage.
    has_warned: AtomicBool,
}

impl Retries {
    pub fn new(url: &str, most_attempts: Option<u32>) -> Self {
        Self { url: shown(url), most_attempts, has_answered: false.into(), has_warned: false.into() }
    }

    /// Repeats `request` while it fails in a way that may pass. It is told whether it has been tried before.
    pub fn run<T>(&self, request: impl Fn(bool) -> Result<T, Failure>) -> io::Result<T> {
        let mut first_failure = None;
        let mut attempt = 1;
        loop {
            let outcome = request(attempt > 1);
            if !matches!(outcome, Err(Failure::Passing(_))) {
                self.has_answered.store(true, Ordering::Relaxed);
            }
            let cause = match outcome {
                Err(Failure::Passing(cause) | Failure::Busy(cause)) => cause,
                settled => {
                    if attempt > ATTEMPT_THAT_WARNS {
                        self.has_warned.store(false, Ordering::Relaxed);
                    }
                    return settled.map_err(Failure::into_error);
                }
            };
            let waited = first_failure.get_or_insert_with(Instant::now).elapsed();
            let Some(pause) = self.pause_after(attempt, waited) else {
                return Err(io::Error::other(format!("{cause}; tried {}", count(attempt.into(), "time"))));
            };
            if attempt == ATTEMPT_THAT_WARNS && !self.has_warned.swap(true, Ordering::Relaxed) {
                waiting::warn(&format!("{}: {cause}; waiting for the server, {}", self.url, self.how_long()));
            }
            // Machines that were turned away together should not come back together.
            let jitter = 1.0 - f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX) / 2.0;
            waiting::pause(pause.mul_f64(jitter));
            if waiting::interrupted() {
                return Err(io::Error::other(Error::Interrupted));
            }
            attempt += 1;
        }
    }

    /// `None` to give up. `waited` is the time since the request first failed.
    fn pause_after(&self, attempt: u32, waited: Duration) -> Option<Duration> {
        let goes_on = match self.most_attempts {
            Some(most) => attempt < most,
            None if self.has_answered.load(Ordering::Relaxed) => waited < Duration::from_secs(60 * OUTAGE_MINUTES),
            None => attempt < FIRST_ATTEMPTS && waited < Duration::from_secs(60),
        };
        if !goes_on {
            // The requests that wind up a failed command must not each wait as long again.
            self.has_answered.store(false, Ordering::Relaxed);
        }
        goes_on.then(|| (FIRST_PAUSE * (1 << (attempt - 1).min(16))).min(LONGEST_PAUSE))
    }

    fn how_long(&self) -> String {
        match self.most_attempts {
            None if self.has_answered.load(Ordering::Relaxed) => format!("for up to {OUTAGE_MINUTES} minutes"),
            most => format!("for up to {} attempts", most.unwrap_or(FIRST_ATTEMPTS)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answered(most_attempts: Option<u32>) -> Retries {
        let retries = Retries::new("s3://b", most_attempts);
        retries.run(|_| Err::<(), _>(Failure::Missing)).unwrap_err();
        retries
    }

    /// The attempts and the seconds until a request is given up that always fails at once.
    fn outage(retries: &Retries) -> (u32, u64) {
        let (mut attempt, mut waited) = (1, Duration::ZERO);
        while let Some(pause) = retries.pause_after(attempt, waited) {
            assert!(pause <= LONGEST_PAUSE);
            waited += pause;
            attempt += 1;
        }
        (attempt, waited.as_secs())
    }

    #[test]
    fn an_endpoint_that_never_answered_is_given_up_soon() {
        assert_eq!(outage(&Retries::new("s3://b", None)), (9, 25));
        assert_eq!(Retries::new("s3://b", None).pause_after(2, Duration::from_secs(60)), None);
    }

    #[test]
    fn a_server_that_has_answered_gets_five_minutes_once() {
        let retries = answered(None);
        assert_eq!([outage(&retries), outage(&retries)], [(28, 310), (9, 25)]);
    }

    #[test]
    fn a_given_number_of_attempts_holds_however_long_they_take() {
        for most in [1, 3, 100] {
            assert_eq!(outage(&answered(Some(most))).0, most);
            assert_eq!(outage(&Retries::new("s3://b", Some(most))).0, most);
        }
    }
}
