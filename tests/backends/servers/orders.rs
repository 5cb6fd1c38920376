//! Backups without a lock, and a local `forget` on the same directory, in the worst orders.
//!
//! Each backup counts on a content that only set 1 has, and set 1 is being forgotten. A backup that reports success
//! must have a whole set for good; one that cannot must say so, and leave none.

use std::collections::{BTreeMap, BTreeSet};

use super::tap::{Stop, Tapped};
use crate::common::trace::{self, Paused};
use crate::common::{Outcome, noise};
use crate::on_servers;
use crate::place::{Backend, Place};

const FORGET: &str = "sis forget x/ 1";
/// The calls that add and remove objects, as a pattern for strace.
const CHANGES: &str = "/^(link|rename|unlink)";

const BEFORE_INDEX: Stop = Stop::BeforeNaming("/index/");
const BEFORE_SET: Stop = Stop::BeforeNaming("/sets/");
const AFTER_SET: Stop = Stop::BeforeNaming("/spares/");

on_servers!(
    a_backup_that_a_whole_forget_overtakes_fails_unless_its_set_was_written[sftp, rclone],
    backups_that_end_or_start_at_any_step_of_a_forget_lose_nothing[sftp, rclone],
);

/// Set 2 needs half of set 1's pack, so forgetting set 1 repacks too.
fn two_sets(backend: Backend) -> Place {
    let place = Place::new(backend);
    place.write("old/doomed", noise(1, 40_000));
    place.write("old/kept", noise(2, 40_000));
    place.ok("mkdir kept; cp old/kept kept; for t in a b c; do mkdir $t; cp old/doomed $t; echo $t > $t/own; done");
    place.ok("sis backup old x/; sis backup kept x/");
    place
}

fn held_backup<'a>(place: &'a Place, tree: &str, stop: Stop) -> Tapped<'a> {
    let backup = Tapped::run_to(place, &format!("backup {tree} $A --json --no-cache"), stop);
    assert!(backup.is_held(), "never came to {stop:?}: {:?}", backup.finish());
    backup
}

/// Judges the backups of `a`, `b` and `c`, after a last `forget` has deleted all that it thinks it may. Returns which
/// succeeded.
fn settle(place: &Place, outcomes: [Outcome; 3]) -> [bool; 3] {
    place.ok(&format!("sis check x/; {FORGET} --grace 0; sis check x/"));
    let successes = outcomes.each_ref().map(|outcome| outcome.code == Some(0));
    let mut sets = vec![(2, "kept")];
    for (outcome, tree) in outcomes.into_iter().zip(["a", "b", "c"]) {
        match outcome.code {
            Some(0) => sets.push((outcome.json()["set"].as_u64().unwrap(), tree)),
            _ => drop(outcome.exits(1).says("run the backup again")),
        }
    }
    sets.sort();
    assert_eq!(place.ok("sis list x/ --json").set_numbers(), Vec::from_iter(sets.iter().map(|(set, _)| *set)));
    for (set, tree) in sets {
        place.ok(&format!("rm -rf restored; sis restore x/ restored --set {set} --no-cache"));
        place.assert_same(tree, "restored");
    }
    successes
}

fn a_backup_that_a_whole_forget_overtakes_fails_unless_its_set_was_written(backend: Backend) {
    let place = two_sets(backend);
    let [a, b] = [("a", BEFORE_INDEX), ("b", BEFORE_SET)].map(|(tree, stop)| held_backup(&place, tree, stop));
    place.write("c/doomed", noise(3, 40_000));
    let c = held_backup(&place, "c", AFTER_SET);
    place.ok(FORGET);
    assert_eq!(settle(&place, [a, b, c].map(|backup| backup.finish().0)), [false, false, true]);

    let place = two_sets(backend);
    let backups = ["a", "b", "c"].map(|tree| held_backup(&place, tree, AFTER_SET));
    place.ok(FORGET);
    assert_eq!(settle(&place, backups.map(|backup| backup.finish().0)), [true; 3]);
}

/// `a` started before the `forget` and ends at the step. `b` starts there and ends after it. `c` spans it all.
fn backups_that_end_or_start_at_any_step_of_a_forget_lose_nothing(backend: Backend) {
    let place = two_sets(backend);
    place.ok("cp -a x start");
    let mut tally = BTreeMap::new();
    // On one CPU the same thread makes the same calls every time.
    let command = || format!("taskset -c {} {FORGET}", rustix::thread::sched_getcpu());
    for (call, nth) in steps(&place, &command()) {
        println!("after {call} {nth}");
        place.ok("rm -r x; cp -a start x");
        let [a, c] = [("a", BEFORE_SET), ("c", BEFORE_INDEX)].map(|(tree, stop)| held_backup(&place, tree, stop));
        // The backups' packs and claims may have changed the steps a little.
        let Ok(forget) = Paused::if_reached(&place, &call, nth, &command()) else { continue };
        // In the other order, `b` would wait for the number that `a` has claimed.
        let a = a.finish().0;
        let b = held_backup(&place, "b", BEFORE_SET);
        forget.resume().exits(0);
        *tally.entry(settle(&place, [a, b.finish().0, c.finish().0])).or_insert(0) += 1;
    }
    println!("{tally:?}");
    let has = |is_success: bool| tally.keys().any(|[a, ..]| *a == is_success);
    assert!(has(true) && has(false), "the steps must lie on both sides of the deletion: {tally:?}");
}

/// Each call that adds or removes an object, as its name and its number among its thread's calls of that name.
fn steps(place: &Place, command: &str) -> BTreeSet<(String, usize)> {
    let (mut counts, mut steps) = (BTreeMap::new(), BTreeSet::new());
    for line in trace::calls(place, &format!("'{CHANGES}'"), command) {
        let Some((thread_and_call, _)) = line.split_once('(') else { continue };
        let count = counts.entry(thread_and_call.to_owned()).and_modify(|count| *count += 1).or_insert(1);
        let is_preparation = line.contains("linkat(") && line.contains(".sis-partial-");
        if !line.contains("= -1 ") && !line.contains("/cache/") && !is_preparation {
            steps.insert((thread_and_call.split_whitespace().last().unwrap().to_owned(), *count));
        }
    }
    steps
}
