//! The `--keep-*` rules.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::group_by::GroupBy;
use crate::archive::sets::Set;

/// Rules add up: a set stays if any of them keeps it, and counts for all the others too.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Policy {
    /// A count of 0 is no rule.
    pub periods: Vec<(Period, u32)>,
    /// Keeps the sets that are at most this old, whatever other sets there are.
    pub within: Option<Duration>,
    /// Keeps the sets that have one of these. Each may be a list such as `a,b`, and a set must then have all of it.
    pub tags: Vec<String>,
    pub group_by: GroupBy,
}

impl Policy {
    /// Whether it has no rule, and so drops no set.
    pub fn is_empty(&self) -> bool {
        !self.goes_by_time() && self.tags.is_empty()
    }

    /// Whether it has a rule other than tags.
    pub fn goes_by_time(&self) -> bool {
        self.within.is_some() || self.periods.iter().any(|&(_, count)| count > 0)
    }
}

/// A rule keeps the newest set of each of the last so many periods that have one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Period {
    /// Each set is a period of its own.
    Set,
    Hour,
    Day,
    Week,
    Month,
    Year,
}

impl Period {
    pub const ALL: [Self; 6] = [Self::Set, Self::Hour, Self::Day, Self::Week, Self::Month, Self::Year];

    /// What its rule is called, after `--keep-`, in a job and in verdicts.
    pub fn name(self) -> &'static str {
        match self {
            Period::Set => "last",
            Period::Hour => "hourly",
            Period::Day => "daily",
            Period::Week => "weekly",
            Period::Month => "monthly",
            Period::Year => "yearly",
        }
    }

    /// Equal for sets of one period.
    pub(super) fn of(self, set: &Set, zone: &TimeZone) -> (i16, i16, i8, u64) {
        let Ok(time) = Timestamp::from_second(set.origin.time.seconds).map(|time| zone.to_datetime(time)) else {
            return (0, 0, 0, set.number);
        };
        match self {
            Period::Set => (0, 0, 0, set.number),
            Period::Hour => (time.year(), time.day_of_year(), time.hour(), 0),
            Period::Day => (time.year(), time.day_of_year(), 0, 0),
            Period::Week => (time.iso_week_date().year(), 0, time.iso_week_date().week(), 0),
            Period::Month => (time.year(), 0, time.month(), 0),
            Period::Year => (time.year(), 0, 0, 0),
        }
    }
}
