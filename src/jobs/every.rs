//! How often a job is to run. Times are seconds since 1970.
//!
//! Time is cut into periods, and a job is due in each that has no backup yet. So the hour of its runs does not drift,
//! and a clock that was wrong once cannot put the next run off.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::text::parse_duration;

const HOUR: i64 = 60 * 60;
const DAY: i64 = 24 * HOUR;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Period {
    Seconds(i64),
    Day,
    Week,
    Month,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Every {
    period: Period,
    /// How long after local midnight a period of the calendar begins.
    start: i64,
    text: String,
}

impl FromStr for Every {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORMS: &str = "it must be hourly, daily, weekly or monthly, with a time as in \"daily at 03:00\", or \
                             whole hours or days as in \"6h\"";
        let text = text.trim().to_lowercase();
        let (word, at) = text.split_once(" at ").map_or((&*text, None), |(word, at)| (word.trim(), Some(at.trim())));
        let period = match word {
            "daily" => Period::Day,
            "weekly" => Period::Week,
            "monthly" => Period::Month,
            _ if at.is_some() => return Err(FORMS),
            "hourly" => Period::Seconds(HOUR),
            _ => {
                let seconds = parse_duration(word).ok().and_then(|it| i64::try_from(it.as_secs()).ok());
                Period::Seconds(seconds.filter(|&it| it > 0 && it % HOUR == 0).ok_or(FORMS)?)
            }
        };
        let start = at.map_or(Some(0), time_of_day).ok_or(FORMS)?;
        Ok(Self { period, start, text })
    }
}

fn time_of_day(text: &str) -> Option<i64> {
    let (hour, minute) = text.split_once(':')?;
    let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok()?);
    (hour < 24 && minute < 60).then_some(i64::from(hour) * HOUR + i64::from(minute) * 60)
}

impl fmt::Display for Every {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.text)
    }
}

impl Every {
    pub fn is_due(&self, last_backup: i64, now: i64, zone: &TimeZone) -> bool {
        self.period_of(last_backup, zone) != self.period_of(now, zone)
    }

    /// How old the last success may be: one period, and for catching up half another, but at least an hour.
    pub fn longest_gap(&self) -> i64 {
        let period = match self.period {
            Period::Seconds(seconds) => seconds,
            Period::Day => DAY,
            Period::Week => 7 * DAY,
            Period::Month => 31 * DAY,
        };
        period.saturating_add(HOUR.max(period / 2))
    }

    /// Equal for two times of one period.
    fn period_of(&self, time: i64, zone: &TimeZone) -> Option<i64> {
        let offset = zone.to_offset(Timestamp::from_second(time).ok()?);
        let local = time + i64::from(offset.seconds()) - self.start;
        Some(match self.period {
            Period::Seconds(seconds) => time.div_euclid(seconds),
            Period::Day => local.div_euclid(DAY),
            // 1970 began on a Thursday, and a week begins on Monday.
            Period::Week => (local + 3 * DAY).div_euclid(7 * DAY),
            Period::Month => {
                let date = TimeZone::UTC.to_datetime(Timestamp::from_second(local).ok()?);
                i64::from(date.year()) * 12 + i64::from(date.month())
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_due(every: &str, last: &str, now: &str) -> bool {
        let [last, now] = [last, now].map(|time| format!("{time}+02").parse::<Timestamp>().unwrap().as_second());
        every.parse::<Every>().unwrap().is_due(last, now, &TimeZone::fixed(jiff::tz::offset(2)))
    }

    #[test]
    fn a_job_is_due_once_in_each_period_of_the_local_calendar() {
        for (every, last, not_yet, due) in [
            ("hourly", "2027-01-04T10:50", "2027-01-04T10:59", "2027-01-04T11:00"),
            ("6h", "2027-01-04T02:00", "2027-01-04T07:59", "2027-01-04T08:00"),
            ("daily", "2027-01-04T00:00", "2027-01-04T23:59", "2027-01-05T00:00"),
            ("Daily at 3:30", "2027-01-04T03:30", "2027-01-05T03:29", "2027-01-05T03:30"),
            ("weekly", "2027-01-04T00:00", "2027-01-10T23:59", "2027-01-11T00:00"),
            ("monthly at 22:00", "2026-12-01T22:00", "2027-01-01T21:59", "2027-01-01T22:00"),
        ] {
            assert!(!is_due(every, last, not_yet), "{every}");
            assert!(is_due(every, last, due), "{every}");
        }
    }

    #[test]
    fn a_backup_that_is_dated_in_the_future_puts_off_no_other() {
        assert!(is_due("daily", "2035-01-01T00:00", "2027-01-01T00:00"));
    }

    #[test]
    fn what_an_hourly_timer_cannot_do_is_refused() {
        for text in ["", "0", "15m", "90m", "-1h", "nightly", "daily at 24:00", "daily at 3", "hourly at 0:30"] {
            assert!(text.parse::<Every>().is_err(), "{text}");
        }
    }
}
