//! Which sets the `--keep-*` rules keep. Each host and source is judged by itself.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::archive::sets::Set;
use crate::tree::Time;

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

/// How far ahead, in seconds, the clock of the machine that made a set may be without that set being from the future.
const CLOCK_SKEW: i64 = 10 * 60;

/// What the rules make of the sets, by number.
#[derive(Debug, Default)]
pub struct Verdict {
    /// No rule keeps these.
    pub expired: Vec<u64>,
    /// These are dated in the future. They are kept, and use up no rule.
    pub future: Vec<u64>,
    /// Each of these is kept only because it is the last of its series that has files, or that has any bytes in them.
    pub last_with_files: Vec<u64>,
}

/// Sets that are at most `within` old are kept, whatever other sets there are. Without any rule, all are.
pub fn judge(sets: &[Set], rules: &[(Period, u32)], within: Option<Duration>, now: Time, zone: &TimeZone) -> Verdict {
    let mut verdict = Verdict::default();
    if rules.is_empty() && within.is_none() {
        return verdict;
    }
    let mut all_series: BTreeMap<_, Vec<&Set>> = BTreeMap::new();
    sets.iter().for_each(|set| all_series.entry(set.origin.series()).or_default().push(set));
    for mut series in all_series.into_values() {
        // The set made last stays even if the clock was wrong then.
        let mut kept = Vec::from_iter(series.iter().map(|set| set.number).max());
        // An empty file may be all that a bare mount point has, so a set with bytes goes before one without.
        let with_files = series.iter().filter(|set| set.files > 0);
        let last_with_files = with_files.max_by_key(|set| (set.bytes > 0, set.number)).map(|set| set.number);
        let future = series.extract_if(.., |set| set.origin.time.seconds > now.seconds + CLOCK_SKEW);
        verdict.future.extend(future.map(|set| set.number));
        series.sort_by_key(|set| std::cmp::Reverse((set.origin.time, set.number)));
        // Sets that were transferred need not have come in their order.
        let newest_with_files = series.iter().filter(|set| set.files > 0).min_by_key(|set| set.bytes == 0);
        let with_files = [last_with_files, newest_with_files.map(|set| set.number)];
        for &(period, count) in rules {
            let periods = series.chunk_by(|a, b| period.of(a, zone) == period.of(b, zone));
            kept.extend(periods.take(count as usize).map(|sets| sets[0].number));
        }
        let age = |set: &Set| now.as_nanos() - set.origin.time.as_nanos();
        let is_recent = |set: &Set| within.is_some_and(|within| age(set) <= within.as_nanos() as i128);
        for number in series.iter().filter(|set| !is_recent(set) && !kept.contains(&set.number)).map(|set| set.number) {
            if with_files.contains(&Some(number)) {
                verdict.last_with_files.push(number)
            } else {
                verdict.expired.push(number)
            }
        }
    }
    verdict.expired.sort_unstable();
    verdict.future.sort_unstable();
    verdict
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::archive::sets::{ListRoot, Origin, Owners};

    /// The start of 2027.
    const NOW: Time = Time { seconds: 1_798_761_600, nanos: 0 };

    fn expired(sets: &[Set], rules: &[(Period, u32)], zone: &TimeZone) -> Vec<u64> {
        judge(sets, rules, None, NOW, zone).expired
    }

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
                files: 1,
                bytes: 0,
                parity: 1,
                list: ListRoot::Nodes(([0; 32], 0)),
                extras: Default::default(),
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
        assert_eq!(self::expired(&sets, &[(Period::Day, 2)], &TimeZone::fixed(jiff::tz::offset(2))), [1, 2, 3, 4, 5]);
    }

    #[test]
    fn hosts_are_apart_and_a_wrong_clock_does_not_cost_the_last_set() {
        let sets =
            sets(&[("a", "2020-01-01T00"), ("b", "2026-01-01T00"), ("b", "2026-01-02T00"), ("b", "1970-01-01T00")]);
        assert_eq!(expired(&sets, &[(Period::Set, 1)], &TimeZone::UTC), [2]);
    }

    #[test]
    fn sets_from_the_future_are_kept_and_use_up_no_rule() {
        let times = ["2035-01-01T00", "2035-01-02T00", "2026-12-28T00", "2026-12-29T00", "2027-01-01T00"];
        let verdict = judge(&sets(&times.map(|time| ("a", time))), &[(Period::Day, 2)], None, NOW, &TimeZone::UTC);
        assert_eq!((verdict.expired, verdict.future), (vec![3], vec![1, 2]));
    }

    #[test]
    fn keep_within_counts_back_from_now_whatever_other_sets_say() {
        let times =
            ["2026-12-01T00", "2026-12-25T00", "2026-12-26T00", "2035-01-01T00", "2026-12-31T23", "1999-01-01T00"];
        let (sets, week) = (sets(&times.map(|time| ("a", time))), Some(Duration::from_secs(7 * 24 * 3600)));
        assert_eq!(judge(&sets, &[], week, NOW, &TimeZone::UTC).expired, [1]);
        assert_eq!(judge(&sets, &[(Period::Set, 1)], week, NOW, &TimeZone::UTC).expired, [1]);
        assert_eq!(judge(&sets, &[(Period::Day, 4)], week, NOW, &TimeZone::UTC).expired, [0u64; 0]);
        assert_eq!(judge(&sets[..3], &[], Some(Duration::from_secs(3600)), NOW, &TimeZone::UTC).expired, [1, 2]);
    }

    #[test]
    fn an_old_set_that_came_last_does_not_stand_in_for_the_newest_with_files() {
        let mut sets = sets(&["2026-02-01T00", "2026-03-01T00", "2026-01-01T00"].map(|time| ("a", time)));
        sets[1].files = 0;
        assert_eq!(judge(&sets, &[(Period::Set, 1)], None, NOW, &TimeZone::UTC).last_with_files, [1]);
    }

    #[test]
    fn empty_sets_do_not_push_out_the_last_one_with_files() {
        let mut sets = sets(&[("a", "2026-01-01T00"); 4]);
        sets[2..].iter_mut().for_each(|set| set.files = 0);
        let verdict = judge(&sets, &[(Period::Set, 1)], None, NOW, &TimeZone::UTC);
        assert_eq!((verdict.expired, verdict.last_with_files), (vec![1, 3], vec![2]));
    }
}
