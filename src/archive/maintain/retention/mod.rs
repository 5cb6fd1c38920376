//! Which sets the `--keep-*` rules keep, going by what the sets say of themselves. Each series is judged by itself.

mod group_by;
mod policy;

use std::collections::BTreeMap;
use std::path::PathBuf;

use jiff::tz::TimeZone;

pub use group_by::GroupBy;
pub use policy::{Period, Policy};

use crate::archive::sets::{Set, attachments, tags};
use crate::tree::Time;

/// How far ahead, in seconds, the clock of the machine that made a set may be without that set being from the future.
const CLOCK_SKEW: i64 = 10 * 60;

/// Why a set stays. The first three are rules. The others are guards, which keep a set that nothing else does.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reason {
    Period(Period),
    Within,
    Tag(String),
    /// It is dated in the future, and uses up no rule.
    Future,
    /// It came last to its series, even if the clock was wrong then.
    Latest,
    /// No later set has files, or none has any bytes in them.
    LastWithData,
    /// No later set has data in this source. Only file lists show that, so [`judge`] never gives it.
    LastWithDataIn(PathBuf),
}

/// What the rules make of the sets, by number. Without any rule it is empty.
#[derive(Debug, Default)]
pub struct Verdict {
    /// The sets of each series, the oldest first.
    pub series: Vec<Vec<u64>>,
    /// Of each set that stays.
    pub reasons: BTreeMap<u64, Vec<Reason>>,
    /// Nothing keeps these.
    pub expired: Vec<u64>,
    /// Sets, in order of number, of which the later take the place of the earlier. Each series is such a succession. If
    /// it has several lineages, so is each of those that keeps a set, as its empty sets must not push out its data.
    pub successions: Vec<Vec<u64>>,
}

pub fn judge(sets: &[Set], policy: &Policy, now: Time, zone: &TimeZone) -> Verdict {
    let mut verdict = Verdict::default();
    if policy.is_empty() {
        return verdict;
    }
    for mut series in grouped(sets, |set| policy.group_by.key(&set.origin)) {
        series.sort_by_key(|set| (set.origin.time, set.number));
        verdict.apply_rules(&series, policy, now, zone);
        verdict.apply_guards(&series, now);
        verdict.series.push(series.iter().map(|set| set.number).collect());
    }
    verdict.expired =
        sets.iter().map(|set| set.number).filter(|number| !verdict.reasons.contains_key(number)).collect();
    verdict.expired.sort_unstable();
    verdict
}

impl Verdict {
    fn apply_rules(&mut self, series: &[&Set], policy: &Policy, now: Time, zone: &TimeZone) {
        let mut keep = |set: &Set, reason| self.reasons.entry(set.number).or_default().push(reason);
        let newest_first = Vec::from_iter(series.iter().rev().filter(|set| !is_future(set, now)));
        for &(period, count) in &policy.periods {
            let periods = newest_first.chunk_by(|a, b| period.of(a, zone) == period.of(b, zone));
            periods.take(count as usize).for_each(|sets| keep(sets[0], Reason::Period(period)));
        }
        let mut successors = BTreeMap::new();
        for set in newest_first {
            // Where backups are skipped, a set may have stood for any of them until the next one was made.
            let next = successors.insert(set.origin.lineage(), *set);
            let last_stood = next.filter(|next| attachments::skips(set) || attachments::skips(next)).unwrap_or(set);
            let age = now.as_nanos() - last_stood.origin.time.as_nanos();
            if policy.within.is_some_and(|within| age <= within.as_nanos() as i128) {
                keep(set, Reason::Within);
            }
            for list in policy.tags.iter().filter(|list| tags::has_all(&set.origin.tags, list)) {
                keep(set, Reason::Tag(list.clone()));
            }
        }
    }

    /// The sets are in order of time.
    fn apply_guards(&mut self, series: &[&Set], now: Time) {
        self.guard(series.iter().copied().filter(|set| is_future(set, now)), Reason::Future);
        self.guard(series.iter().copied().max_by_key(|set| set.number), Reason::Latest);

        let mut successions = grouped(series.iter().copied(), |set| set.origin.lineage());
        if successions.len() > 1 {
            successions.retain(|sets| sets.iter().any(|set| self.reasons.contains_key(&set.number)));
            successions.push(series.into());
        }
        for mut sets in successions {
            // An empty file may be all that a bare mount point has, so a set with bytes goes before one without.
            let with_files = sets.iter().copied().filter(|set| set.files > 0);
            let last = with_files.clone().max_by_key(|set| (set.bytes > 0, set.number));
            // Sets that were transferred need not have come in their order.
            let newest = with_files.filter(|set| !is_future(set, now)).max_by_key(|set| set.bytes > 0);
            self.guard(last.into_iter().chain(newest), Reason::LastWithData);
            sets.sort_by_key(|set| set.number);
            self.successions.push(sets.iter().map(|set| set.number).collect());
        }
    }

    fn guard<'s>(&mut self, sets: impl IntoIterator<Item = &'s Set>, reason: Reason) {
        for set in sets {
            self.reasons.entry(set.number).or_insert_with(|| vec![reason.clone()]);
        }
    }
}

fn is_future(set: &Set, now: Time) -> bool {
    set.origin.time.seconds > now.seconds + CLOCK_SKEW
}

/// Each group keeps the order of `sets`.
fn grouped<'s, K: Ord>(sets: impl IntoIterator<Item = &'s Set>, key: impl Fn(&'s Set) -> K) -> Vec<Vec<&'s Set>> {
    let mut groups: BTreeMap<K, Vec<&Set>> = BTreeMap::new();
    for set in sets {
        groups.entry(key(set)).or_default().push(set);
    }
    groups.into_values().collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use jiff::Timestamp;

    use super::*;
    use crate::archive::sets::{ListRoot, Origin, Owners};

    /// The start of 2027.
    const NOW: Time = Time { seconds: 1_798_761_600, nanos: 0 };

    fn judge(sets: &[Set], periods: &[(Period, u32)], within: Option<Duration>, now: Time, zone: &TimeZone) -> Verdict {
        super::judge(sets, &Policy { periods: periods.into(), within, ..Policy::default() }, now, zone)
    }

    fn kept_as(verdict: &Verdict, reason: Reason) -> Vec<u64> {
        verdict.reasons.iter().filter(|(_, reasons)| reasons.contains(&reason)).map(|(&number, _)| number).collect()
    }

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
        assert_eq!((kept_as(&verdict, Reason::Future), verdict.expired), (vec![1, 2], vec![3]));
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
        assert_eq!(kept_as(&judge(&sets, &[(Period::Set, 1)], None, NOW, &TimeZone::UTC), Reason::LastWithData), [1]);
    }

    #[test]
    fn empty_sets_do_not_push_out_the_last_one_with_files() {
        let mut sets = sets(&[("a", "2026-01-01T00"); 4]);
        sets[2..].iter_mut().for_each(|set| set.files = 0);
        let verdict = judge(&sets, &[(Period::Set, 1)], None, NOW, &TimeZone::UTC);
        assert_eq!((kept_as(&verdict, Reason::LastWithData), verdict.expired), (vec![2], vec![1, 3]));
    }
}
