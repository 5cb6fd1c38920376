//! What docs/jobs.md and docs/backup.md say that one daily job does. It shares no code with the product.

use jiff::civil::Date;
use jiff::{SignedDuration, Timestamp, ToSpan};

use super::schedule::{Trouble, zone};

pub const JOB: &str = r#"
host = "laptop"
every = "daily at 02:30"
before = "test -e needed-by-hook"
failed = 'echo "$SIS_STEP $SIS_FAILURES" >> failed.txt'
transfer-to = "copy/"
keep = { last = 3, daily = 7, weekly = 4, monthly = 6, yearly = 2 }
transfer-keep = { within = "10d", daily = 8, weekly = 6, monthly = 12, yearly = 3 }
read-data-subset = "1/7"
"#;
const KEEP: Rules = Rules { last: 3, within_days: 0, daily: 7, weekly: 4, monthly: 6, yearly: 2 };
const TRANSFER_KEEP: Rules = Rules { last: 0, within_days: 10, daily: 8, weekly: 6, monthly: 12, yearly: 3 };

struct Rules {
    last: usize,
    within_days: i64,
    daily: usize,
    weekly: usize,
    monthly: usize,
    yearly: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Set {
    pub number: u64,
    pub host: String,
    pub time: Timestamp,
}

#[derive(Clone, Default)]
pub struct Archive {
    /// In the order of their numbers.
    pub sets: Vec<Set>,
    last_number: u64,
}

impl Archive {
    pub fn add(&mut self, host: &str, time: Timestamp) {
        self.last_number += 1;
        self.sets.push(Set { number: self.last_number, host: host.into(), time });
    }

    /// The times of the job's own sets, oldest first.
    fn series(&self) -> Vec<Timestamp> {
        let mut times = Vec::from_iter(self.sets.iter().filter(|set| set.host == "laptop").map(|set| set.time));
        times.sort();
        times
    }

    fn forget(&mut self, rules: &Rules, now: Timestamp) {
        let is_future = |time: &Timestamp| *time > now + SignedDuration::from_mins(10);
        let (mut kept, mut judged): (Vec<_>, Vec<_>) = self.series().into_iter().partition(is_future);
        judged.reverse();

        kept.extend(self.sets.iter().rfind(|set| set.host == "laptop").map(|latest| latest.time));
        kept.extend(judged.iter().take(rules.last));
        let since = now.to_zoned_datetime(zone()).saturating_sub(rules.within_days.days()).timestamp();
        kept.extend(judged.iter().filter(|time| **time > since));
        let periods = [(rules.daily, "%F"), (rules.weekly, "%G-%V"), (rules.monthly, "%Y-%m"), (rules.yearly, "%Y")];
        for (count, period) in periods {
            let mut newest_of_each = judged.clone();
            newest_of_each.dedup_by_key(|time| zone().to_datetime(*time).strftime(period).to_string());
            kept.extend(newest_of_each.iter().take(count));
        }
        self.sets.retain(|set| set.host != "laptop" || kept.contains(&set.time));
    }
}

/// What `sis run --due` did.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Run {
    NotDue,
    Done,
    Failed,
}

#[derive(Debug, PartialEq)]
pub struct Status {
    pub exit: i32,
    pub state: String,
    pub is_late: bool,
    pub last_success: Option<Timestamp>,
    pub failures_in_a_row: u64,
}

#[derive(Default)]
pub struct Model {
    pub store: Archive,
    pub copy: Archive,
    /// The lines that the `failed` hook has written.
    pub told: String,
    last_set: Option<Timestamp>,
    /// The latest time of a run, but for leaps of the clock.
    believed: Option<Timestamp>,
    last_success: Option<Timestamp>,
    failures_in_a_row: u64,
}

impl Model {
    pub fn run_if_due(&mut self, now: Timestamp, trouble: Option<Trouble>) -> Run {
        // Only the last set counts, so a clock that is set back to a day with a set puts off no backup.
        if self.last_set.map(period_of) == Some(period_of(now)) {
            return Run::NotDue;
        }
        match trouble {
            Some(Trouble::HookFails) => return self.fail("before"),
            Some(Trouble::SourceAway | Trouble::StoreAway) => return self.fail("backup"),
            Some(Trouble::CopyAway) | None => {}
        }
        self.store.add("laptop", now);
        self.last_set = Some(now);

        if trouble == Some(Trouble::CopyAway) {
            return self.fail("transfer");
        }
        self.transfer(now);
        self.store.forget(&KEEP, now);
        // Its `within` waits while the clock is more than a year ahead, which here is never for as long as that rule.
        let believed = self.believed.unwrap_or(now);
        if now <= believed + SignedDuration::from_hours(366 * 24) {
            self.copy.forget(&TRANSFER_KEEP, now);
            self.believed = Some(believed.max(now));
        }
        (self.last_success, self.failures_in_a_row) = (Some(now), 0);
        Run::Done
    }

    /// A set that the copy's rules would forget at once is not sent, and so takes no number there.
    fn transfer(&mut self, now: Timestamp) {
        let there = self.copy.series();
        let lacking = Vec::from_iter(self.store.series().into_iter().filter(|time| !there.contains(time)));
        let mut with_all = self.copy.clone();
        lacking.iter().for_each(|time| with_all.add("laptop", *time));
        with_all.forget(&TRANSFER_KEEP, now);
        for time in lacking.into_iter().filter(|time| with_all.series().contains(time)) {
            self.copy.add("laptop", time);
        }
    }

    fn fail(&mut self, step: &str) -> Run {
        self.failures_in_a_row += 1;
        self.told += &format!("{step} {}\n", self.failures_in_a_row);
        Run::Failed
    }

    pub fn status(&self, now: Timestamp) -> Status {
        let Self { last_success, failures_in_a_row, .. } = *self;
        let is_late = last_success.is_none_or(|time| time > now || now > time + SignedDuration::from_hours(36));
        let state = match last_success {
            _ if failures_in_a_row > 0 => "failed",
            None => "never_run",
            Some(_) if is_late => "late",
            Some(_) => "ok",
        };
        Status { exit: i32::from(state != "ok"), state: state.into(), is_late, last_success, failures_in_a_row }
    }
}

/// The day on which the period of `daily at 02:30` began.
fn period_of(time: Timestamp) -> Date {
    zone().to_datetime(time).saturating_sub(SignedDuration::from_mins(150)).date()
}
