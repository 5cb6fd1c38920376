//! Seeded sets and policies: `forget` keeps what a plain model does, and leaves the sets of others alone.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::archives::{entry, file_in, origin, root};
use super::fuzzer::Dice;
use super::memory_backend::Memory;
use crate::archive::objects::Purpose;
use crate::archive::retention::{GroupBy, Period, Policy, Reason, judge};
use crate::archive::sets::ListRoot;
use crate::archive::{Choice, Origin, Owners, Set, Settings, forget};
use crate::monitor::Monitor;
use crate::tree::Time;

const HOUR: i64 = 3600;
/// The start of 2027.
const NOW: Time = Time { seconds: 1_798_761_600, nanos: 0 };
const PERIODS: [Period; 6] = [Period::Set, Period::Hour, Period::Day, Period::Week, Period::Month, Period::Year];

/// One in ten is from the future.
fn some_origin(dice: &mut Dice, now: Time) -> Origin {
    let span = *dice.pick(&[3, 100, 20_000]);
    let age = if dice.below(10) == 0 { -1000 } else { dice.below(span) as i64 };
    Origin {
        time: Time { seconds: now.seconds - age * HOUR, nanos: 0 },
        host: dice.pick(&["one", "two"]).into(),
        root: dice.pick(&["/etc", "/srv"]).into(),
        selection: [u8::from(dice.below(6) == 0); 16],
        tags: dice.pick(&["", "", "a", "b", "a b"]).split_whitespace().map(String::from).collect(),
        name: dice.pick(&[None, None, Some("x")]).map(String::from),
        ..origin(0)
    }
}

fn some_set(dice: &mut Dice, number: u64) -> Set {
    let (files, bytes) = *dice.pick(&[(0, 0), (1, 0), (1, 1), (1, 1)]);
    let (origin, list) = (some_origin(dice, NOW), ListRoot::Nodes(([0; 32], 0)));
    let (owners, extras) = Default::default();
    Set { number, origin, owners, entries: 1 + files, files, bytes, parity: 1, list, extras }
}

fn some_group_by(dice: &mut Dice) -> GroupBy {
    let words = ["host", "source", "tag", "name"].into_iter().filter(|_| dice.below(2) == 0);
    Vec::from_iter(words).join(",").parse().unwrap()
}

fn some_policy(dice: &mut Dice) -> Policy {
    Policy {
        periods: PERIODS.map(|period| (period, *dice.pick(&[0, 0, 0, 0, 1, 3]))).into(),
        within: dice.pick(&[None, None, Some(Duration::from_hours(50))]).to_owned(),
        tags: dice.pick(&["", "", "a", "a,b", "a b"]).split_whitespace().map(String::from).collect(),
        group_by: some_group_by(dice),
    }
}

fn is_same_source(a: &Origin, b: &Origin) -> bool {
    a.root == b.root && a.selection == b.selection
}

fn is_same_series(by: GroupBy, a: &Origin, b: &Origin) -> bool {
    (!by.host || a.host == b.host)
        && (!by.source || is_same_source(a, b))
        && (!by.tag || a.tags == b.tags)
        && (!by.name || a.name == b.name)
}

/// The rules as the manual states them, asked of one set at a time.
struct Model<'a> {
    sets: &'a [Set],
    policy: &'a Policy,
}

impl Model<'_> {
    fn series(&self, set: &Set) -> Vec<&Set> {
        self.sets.iter().filter(|other| is_same_series(self.policy.group_by, &set.origin, &other.origin)).collect()
    }

    fn rules(&self, set: &Set) -> Vec<Reason> {
        let mut reasons = Vec::new();
        if is_future(set) {
            return reasons;
        }
        let mut later = self.series(set);
        later.retain(|other| !is_future(other) && is_newer(other, set));
        for &(period, count) in &self.policy.periods {
            let taken = BTreeSet::from_iter(later.iter().map(|other| period_of(period, other)));
            if taken.len() < count as usize && !taken.contains(&period_of(period, set)) {
                reasons.push(Reason::Period(period));
            }
        }
        if self.policy.within.is_some_and(|within| NOW.seconds - set.origin.time.seconds <= within.as_secs() as i64) {
            reasons.push(Reason::Within);
        }
        for list in &self.policy.tags {
            if list.split(',').all(|tag| set.origin.tags.contains(&tag.to_owned())) {
                reasons.push(Reason::Tag(list.clone()));
            }
        }
        reasons
    }

    fn stays_whatever_its_data(&self, set: &Set) -> bool {
        is_future(set) || !self.rules(set).is_empty() || self.series(set).iter().all(|it| it.number <= set.number)
    }

    fn stays(&self, set: &Set) -> bool {
        let mut lineage = self.series(set);
        lineage.retain(|other| other.origin.host == set.origin.host && is_same_source(&other.origin, &set.origin));
        self.stays_whatever_its_data(set)
            || is_last_with_data(set, &self.series(set))
            || is_last_with_data(set, &lineage) && lineage.iter().any(|other| self.stays_whatever_its_data(other))
    }
}

fn is_future(set: &Set) -> bool {
    set.origin.time > NOW
}

fn is_newer(a: &Set, b: &Set) -> bool {
    (a.origin.time, a.number) > (b.origin.time, b.number)
}

fn period_of(period: Period, set: &Set) -> String {
    let pattern = match period {
        Period::Set => return set.number.to_string(),
        Period::Hour => "%F %H",
        Period::Day => "%F",
        Period::Week => "%G %V",
        Period::Month => "%Y %m",
        Period::Year => "%Y",
    };
    Timestamp::from_second(set.origin.time.seconds).unwrap().strftime(pattern).to_string()
}

/// By number, or by time among those that are not from the future.
fn is_last_with_data(set: &Set, among: &[&Set]) -> bool {
    let data = |set: &Set| set.files + set.bytes;
    let is_beaten = |other: &Set, is_later: bool| data(other) > data(set) || data(other) == data(set) && is_later;
    let by_number = !among.iter().any(|other| is_beaten(other, other.number > set.number));
    let by_time = !among.iter().any(|other| !is_future(other) && is_beaten(other, is_newer(other, set)));
    data(set) > 0 && (by_number || by_time)
}

#[test]
fn the_rules_keep_what_the_model_keeps_and_a_second_run_drops_no_more() {
    let (mut dropped, mut guarded) = (0, 0);
    for seed in 0..1000 {
        let dice = &mut Dice(seed);
        let count = dice.below(30) as u64;
        let (mut sets, policy) = (Vec::from_iter((1..=count).map(|number| some_set(dice, number))), some_policy(dice));
        let (verdict, model) = (judge(&sets, &policy, NOW, &TimeZone::UTC), Model { sets: &sets, policy: &policy });
        if policy.periods.iter().all(|&(_, count)| count == 0) && policy.within.is_none() && policy.tags.is_empty() {
            assert!(policy.is_empty() && verdict.expired.is_empty(), "seed {seed}");
            continue;
        }
        let expired = Vec::from_iter(sets.iter().filter(|set| !model.stays(set)).map(|set| set.number));
        assert_eq!(verdict.expired, expired, "seed {seed}");
        for set in &sets {
            let rules = model.rules(set);
            assert!(rules.is_empty() || verdict.reasons[&set.number] == rules, "seed {seed}, set {}", set.number);
            let series = verdict.series.iter().find(|series| series.contains(&set.number)).unwrap();
            assert_eq!(series.len(), model.series(set).len(), "seed {seed}");
        }
        dropped += expired.len();
        guarded += verdict.reasons.values().filter(|reasons| **reasons == [Reason::LastWithData]).count();
        sets.retain(|set| !expired.contains(&set.number));
        assert_eq!(judge(&sets, &policy, NOW, &TimeZone::UTC).expired, [0u64; 0], "seed {seed}");
    }
    assert!(dropped > 1000 && guarded > 100, "{dropped} sets were dropped, and {guarded} kept for their data");
}

#[derive(Default)]
struct Warnings(Mutex<Vec<String>>);

impl Monitor for Warnings {
    fn warn(&self, message: &str) {
        self.0.lock().unwrap().push(message.into());
    }
}

/// An archive of 40 sets, a third of them empty.
fn shared_archive() -> (Memory, Vec<Set>) {
    let (memory, dice, now) = (Memory::new(2), &mut Dice(1), Time::now());
    let add = |_| {
        let (archive, has_data) = (memory.open(Purpose::Add), dice.below(3) > 0);
        let added = archive.write_set(&Settings::default(), some_origin(dice, now), |writer, list| {
            list.push(0, &root().1)?;
            if has_data {
                list.push(1, &entry("file", file_in(writer, b"bytes")))?;
            }
            Ok(Owners::default())
        });
        added.unwrap().set
    };
    let sets = (0..40).map(add).collect();
    (memory, sets)
}

#[test]
fn with_only_no_set_of_another_series_is_dropped_or_warned_of() {
    let (sample, sets) = shared_archive();
    let (mut dropped, mut warned) = (0, 0);
    for seed in 0..40 {
        let dice = &mut Dice(seed);
        let (own, group_by) = (dice.pick(&sets).origin.clone(), some_group_by(dice));
        let by = GroupBy { host: true, source: true, ..group_by };
        let own_sets = Vec::from_iter(sets.iter().filter(|set| is_same_series(by, &own, &set.origin)).cloned());
        let policy = Policy { periods: vec![(Period::Set, 1)], group_by, ..Policy::default() };
        let expired = judge(&own_sets, &policy, Time::now(), &TimeZone::UTC).expired;

        let (memory, warnings) = (sample.copy(), &*Box::leak(Box::<Warnings>::default()));
        let mut archive = memory.open(Purpose::Rewrite);
        archive.blobs.objects.monitor = warnings;
        let mut request = forget::Request { policy, only: Some(own), ..Default::default() };
        let summary = archive.forget(&request).unwrap();
        let left = Vec::from_iter(sets.iter().map(|set| set.number).filter(|number| !expired.contains(number)));
        assert_eq!(Vec::from_iter(archive.sets().unwrap().numbers()), left, "seed {seed}");
        assert_eq!(summary.kept, left);
        for warning in warnings.0.lock().unwrap().iter() {
            let is_own = own_sets.iter().any(|set| warning.starts_with(&format!("set {} ", set.number)));
            assert!(is_own, "seed {seed}: {warning}");
            warned += 1;
        }
        dropped += expired.len();

        let foreign = sets.iter().find(|set| !own_sets.contains(set)).unwrap();
        request.sets = vec![Choice::Number(foreign.number)];
        assert!(archive.forget(&request).unwrap_err().to_string().contains("is not among the sets"));
    }
    assert!(dropped > 20 && warned > 5, "{dropped} sets were dropped, with {warned} warnings");
}
