//! A year of nightly runs under a false clock, each day compared with a model of the docs.

mod model;
mod schedule;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use jiff::{Timestamp, Unit};
use serde_json::Value;

use super::Home;
use crate::common::snapshot::Snapshot;
use crate::common::{Outcome, noise};
use model::{Model, Run, Set, Status};
use schedule::{Clock, TROUBLES, Trouble};

const SEED: u64 = 1;

#[test]
fn a_year_of_nights_keeps_the_sets_that_the_rules_name_and_status_is_right_on_every_day() {
    let machine = Machine(Home::with_job(model::JOB));
    machine.0.write("needed-by-hook", "");
    let mut model = Model::default();
    let mut source_at = BTreeMap::new();
    let (mut runs, mut states) = (Vec::new(), BTreeSet::new());
    let year = schedule::year(SEED);

    for (number, day) in year.iter().enumerate() {
        let context = format!("on day {number}: {day:?}");
        machine.edit_source(number);
        for &(now, trouble) in &day.ticks {
            source_at.insert(now, machine.source());
            let run = machine.with(trouble, || machine.run_if_due(now));
            assert_eq!(run, model.run_if_due(now, trouble), "at {now} {context}");
            runs.push((day.clock, trouble, run));
        }
        if let Some(now) = day.other_host_saves {
            source_at.insert(now, machine.source());
            machine.sis(now, "backup src store/ --host other").exits(0);
            model.store.add("other", now);
        }

        let now = day.status_is_asked;
        if !day.ticks.is_empty() || day.other_host_saves.is_some() {
            assert_eq!(machine.sets(now, "store"), model.store.sets, "the archive {context}");
            assert_eq!(machine.sets(now, "copy"), model.copy.sets, "the copy {context}");
        }
        let status = machine.status(now);
        assert_eq!(status, model.status(now), "{context}");
        states.insert((status.state, status.is_late));
    }

    let now = year.last().unwrap().status_is_asked;
    for (archive, sets) in [("store", &model.store.sets), ("copy", &model.copy.sets)] {
        machine.sis(now, &format!("check {archive}")).exits(0);
        for Set { number, time, .. } in sets {
            let out = format!("out-{archive}-{number}");
            machine.sis(now, &format!("restore {archive} {out} --set {number}")).exits(0);
            source_at[time].assert_matches(&machine.0.path(out));
        }
    }
    assert_eq!(machine.0.failures(), model.told);

    assert_everything_happened(&runs, &states);
    assert_eq!(model.store.sets.iter().filter(|set| set.host == "other").count(), 12);
    assert_eq!(model.store.sets.iter().filter(|set| set.time > now).count(), 3, "the sets from years ahead");
}

fn assert_everything_happened(runs: &[(Clock, Option<Trouble>, Run)], states: &BTreeSet<(String, bool)>) {
    let clocks = [Clock::Right, Clock::SummerTimeChanges, Clock::YearsAhead, Clock::DaysBack, Clock::YearsBack];
    let successes = clocks.map(|clock| (clock, None, Run::Done));
    let failures = TROUBLES.map(|trouble| (Clock::Right, Some(trouble), Run::Failed));
    let idle = [Clock::Right, Clock::SummerTimeChanges].map(|clock| (clock, None, Run::NotDue));
    for run in successes.iter().chain(&failures).chain(&idle) {
        assert!(runs.iter().filter(|it| *it == run).count() >= 2, "too few of {run:?}");
    }
    for (state, is_late) in [("never_run", true), ("ok", false), ("late", true), ("failed", false), ("failed", true)] {
        assert!(states.contains(&(state.into(), is_late)), "never {state}, with late {is_late}");
    }
}

/// The real program, seen in the terms of the model.
struct Machine(Home);

impl Machine {
    fn sis(&self, now: Timestamp, arguments: &str) -> Outcome {
        let offset = format!("{:+}", now.as_second() - Timestamp::now().as_second());
        let mut command = self.0.command("faketime");
        command.env("HOME", self.0.path("")).env("TZ", schedule::ZONE).env("NO_FAKE_STAT", "1");
        Outcome::of(command.args(["-f", &offset, "sis"]).args(arguments.split(' ')))
    }

    /// One file grows, so that its versions are deltas against sets that go, and another is replaced.
    fn edit_source(&self, day: usize) {
        self.0.write("src/diary", noise(0, 4000 + 10 * day));
        self.0.write(format!("src/sub/{}", day % 3), format!("day {day}"));
    }

    fn source(&self) -> Snapshot {
        Snapshot::of(&self.0.path("src"))
    }

    fn with(&self, trouble: Option<Trouble>, run: impl FnOnce() -> Run) -> Run {
        let name = match trouble {
            None => return run(),
            Some(Trouble::HookFails) => "needed-by-hook",
            Some(Trouble::SourceAway) => "src",
            Some(Trouble::StoreAway) => "store",
            Some(Trouble::CopyAway) => "copy",
        };
        let (place, away) = (self.0.path(name), self.0.path("away"));
        fs::rename(&place, &away).unwrap();
        let result = run();
        assert!(!place.exists(), "{name} was made anew");
        fs::rename(&away, &place).unwrap();
        result
    }

    fn run_if_due(&self, now: Timestamp) -> Run {
        let outcome = self.sis(now, "run --due --json --config jobs.toml");
        match (outcome.code, outcome.json()["jobs"][0]["ok"].as_bool()) {
            (Some(0), None) => Run::NotDue,
            (Some(0), Some(true)) => Run::Done,
            (Some(1), Some(false)) => Run::Failed,
            _ => panic!("at {now}: {outcome:?}"),
        }
    }

    fn sets(&self, now: Timestamp, archive: &str) -> Vec<Set> {
        let list = self.sis(now, &format!("list {archive} --json")).exits(0).json();
        let set = |set: &Value| Set {
            number: set["number"].as_u64().unwrap(),
            host: set["host"].as_str().unwrap().into(),
            time: minute(&set["time"]).unwrap(),
        };
        list["sets"].as_array().unwrap().iter().map(set).collect()
    }

    fn status(&self, now: Timestamp) -> Status {
        let outcome = self.sis(now, "status --json --config jobs.toml");
        let job = &outcome.json()["jobs"][0];
        Status {
            exit: outcome.code.unwrap(),
            state: job["state"].as_str().unwrap().into(),
            is_late: job["late"].as_bool().unwrap(),
            last_success: minute(&job["last_success"]["time"]),
            failures_in_a_row: job["failure"]["in_a_row"].as_u64().unwrap_or(0),
        }
    }
}

/// The minute in which a command began: the false clock runs on while it works.
fn minute(time: &Value) -> Option<Timestamp> {
    let round = jiff::TimestampRound::new().smallest(Unit::Minute).mode(jiff::RoundMode::Floor);
    time.as_str().map(|time| time.parse::<Timestamp>().unwrap().round(round).unwrap())
}
