//! Which sets the `--keep-*` rules keep. Each host and source is judged by itself.

use std::collections::BTreeMap;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::Set;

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
    /// Equal for sets of one period.
    fn of(self, set: &Set, zone: &TimeZone) -> (i16, i16, i8, u64) {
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

/// The numbers of the sets that no rule keeps. Without rules, none.
pub fn expired(sets: &[Set], rules: &[(Period, u32)], zone: &TimeZone) -> Vec<u64> {
    if rules.is_empty() {
        return Vec::new();
    }
    let mut all_series: BTreeMap<_, Vec<&Set>> = BTreeMap::new();
    sets.iter().for_each(|set| all_series.entry(set.origin.series()).or_default().push(set));
    let mut expired = Vec::new();
    for mut series in all_series.into_values() {
        // The set made last stays even if the clock was wrong then.
        let mut kept = Vec::from_iter(series.iter().map(|set| set.number).max());
        series.sort_by_key(|set| std::cmp::Reverse((set.origin.time, set.number)));
        for &(period, count) in rules {
            let periods = series.chunk_by(|a, b| period.of(a, zone) == period.of(b, zone));
            kept.extend(periods.take(count as usize).map(|sets| sets[0].number));
        }
        expired.extend(series.iter().map(|set| set.number).filter(|number| !kept.contains(number)));
    }
    expired.sort_unstable();
    expired
}

#[cfg(test)]
mod tests {
    use super::super::{Origin, Owners};
    use super::*;
    use crate::tree::Time;

    fn sets(made: &[(&str, &str)]) -> Vec<Set> {
        let set = |(number, &(host, time)): (u64, &(&str, &str))| {
            let time = Time { seconds: format!("{time}:00Z").parse::<Timestamp>().unwrap().as_second(), nanos: 0 };
            let origin =
                Origin { time, host: host.into(), ..Origin::now(None, "/".as_ref(), &Default::default()).unwrap() };
            Set {
                number,
                origin,
                owners: Owners::default(),
                entries: 1,
                files: 0,
                bytes: 0,
                parity: 1,
                list: Default::default(),
            }
        };
        (1..).zip(made).map(set).collect()
    }

    #[test]
    fn each_rule_keeps_the_newest_set_of_its_last_periods() {
        let times = [
            "2024-06-01T10",
            "2025-11-30T10",
            "2025-12-28T10",
            "2025-12-29T10",
            "2026-01-02T10",
            "2026-01-02T10",
            "2026-01-02T23",
        ];
        let sets = sets(&times.map(|time| ("a", time)));
        let expired = |rules: &[(Period, u32)]| expired(&sets, rules, &TimeZone::UTC);
        assert_eq!(expired(&[]), [0u64; 0]);
        assert_eq!(expired(&[(Period::Set, 3)]), [1, 2, 3, 4]);
        assert_eq!(expired(&[(Period::Hour, 3)]), [1, 2, 3, 5]);
        assert_eq!(expired(&[(Period::Day, 2)]), [1, 2, 3, 5, 6]);
        assert_eq!(expired(&[(Period::Week, 2)]), [1, 2, 4, 5, 6]);
        assert_eq!(expired(&[(Period::Month, 3)]), [1, 3, 5, 6]);
        assert_eq!(expired(&[(Period::Year, 9), (Period::Set, 2)]), [2, 3, 5]);
        assert_eq!(super::expired(&sets, &[(Period::Day, 2)], &TimeZone::fixed(jiff::tz::offset(2))), [1, 2, 3, 4, 5]);
    }

    #[test]
    fn hosts_are_apart_and_a_wrong_clock_does_not_cost_the_last_set() {
        let sets =
            sets(&[("a", "2020-01-01T00"), ("b", "2026-01-01T00"), ("b", "2026-01-02T00"), ("b", "1970-01-01T00")]);
        assert_eq!(expired(&sets, &[(Period::Set, 1)], &TimeZone::UTC), [2]);
    }
}
