//! Whether to believe the clock. With one that has leapt ahead, `within` would forget a whole series in one night.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A longer time between two backups is more likely a wrong clock than a machine that was off.
const LEAP: i64 = 366 * 24 * 60 * 60;

/// What a job has seen of the clock, in seconds since 1970.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Clock {
    latest: Option<i64>,
    /// Where it has leapt to, unless it has come back.
    leapt_to: Option<i64>,
}

impl Clock {
    pub fn note(&mut self, now: i64) {
        if self.leapt_to.is_some_and(|leapt_to| now < leapt_to.saturating_sub(LEAP / 2)) {
            *self = Self::default();
        } else if self.latest.is_some_and(|latest| now > latest.saturating_add(LEAP)) {
            self.leapt_to = Some(now);
        }
        self.latest = self.latest.max(Some(now));
    }

    /// Once `within` has passed since the leap, the sets from before it are that old by any clock.
    pub fn may_misjudge(&self, within: Duration, now: i64) -> bool {
        self.leapt_to.is_some_and(|leapt_to| i128::from(now) - i128::from(leapt_to) <= within.as_secs().into())
    }
}
