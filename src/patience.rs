//! Waiting for a lock that another process holds. Each lock has a usual time to wait, and `--wait` takes its place.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::monitor::Monitor;
use crate::parallel::lock;

/// A wait that the user has not asked for, and that ends within this time, is not spoken of.
const SILENCE: Duration = Duration::from_secs(2);

static ASKED: Mutex<Option<Duration>> = Mutex::new(None);

/// How long this process waits for a lock from now on. With `None`, each lock has its usual time.
pub fn wait_for_lock(time: Option<Duration>) {
    *lock(&ASKED) = time;
}

/// The time that one lock may be waited for, over all calls of [`retry`](Self::retry).
pub struct Patience {
    limit: Duration,
    waited: Duration,
    pause: Duration,
    /// After how much waiting the user is told; `None` once they have been.
    silence: Option<Duration>,
}

impl Patience {
    /// `usual` is the time without `--wait`; [`Duration::MAX`] is for ever.
    pub fn new(usual: Duration) -> Self {
        let limit = lock(&ASKED).unwrap_or(usual);
        Self { limit, waited: Duration::ZERO, pause: Duration::from_millis(20), silence: Some(Duration::ZERO) }
    }

    /// For a lock that is mostly held for moments only.
    pub fn quiet_at_first(self) -> Self {
        Self { silence: lock(&ASKED).map_or(Some(SILENCE), |_| self.silence), ..self }
    }

    /// For a lock that costs a request to ask for.
    pub fn with_pause(self, pause: Duration) -> Self {
        Self { pause, ..self }
    }

    /// Makes the attempt until its outcome is no longer `is_busy` or the time is up, and returns the last outcome.
    /// `holder` tells the user who has the lock. Only an interruption is an error.
    pub fn retry<T>(
        &mut self,
        mut attempt: impl FnMut() -> T,
        is_busy: impl Fn(&T) -> bool,
        holder: impl Fn() -> String,
        monitor: &dyn Monitor,
    ) -> Result<T> {
        let mut outcome = attempt();
        while is_busy(&outcome) && self.waited < self.limit {
            let start = Instant::now();
            monitor.proceed()?;
            if self.silence.take_if(|silence| self.waited >= *silence).is_some() {
                monitor.warn(&format!("{}; waiting {}for the lock", holder(), self.how_long()));
            }
            std::thread::sleep(self.pause.min(self.limit - self.waited));
            outcome = attempt();
            self.waited += start.elapsed();
        }
        Ok(outcome)
    }

    fn how_long(&self) -> String {
        if self.limit == Duration::MAX { String::new() } else { format!("up to {} s ", self.limit.as_secs_f64()) }
    }
}
