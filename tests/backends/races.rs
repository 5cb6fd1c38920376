//! Three backups and a `forget` on one bucket, each stopped at chosen requests so that they meet in the worst orders.
//!
//! All three backups count on a content that only set 1 has, and set 1 is being forgotten. A backup that reports
//! success must have a whole set for good; one that cannot must say so, and leave none.

use crate::common::{Outcome, noise};
use crate::machine::{
    AFTER_SET, CONDEMNING, DELETING_INDEX, DELETING_PACKS, FIRST_PACK, INDEX, LAST_STEP, Machine, SET, Stop,
};
use crate::place::{Backend, Place};

const TREES: [&str; 3] = ["a", "b", "c"];

/// Set 2 needs half of set 1's pack, so forgetting set 1 repacks too.
fn bucket() -> Place {
    let place = Place::new(Backend::S3);
    place.write("old/doomed", noise(1, 40_000));
    place.write("old/kept", noise(2, 40_000));
    place.write("new", noise(3, 20_000));
    place.ok("mkdir kept; cp old/kept kept; for t in a b c; do mkdir $t; cp old/doomed new $t; echo $t > $t/own; done");
    place.ok("sis backup old $A; sis backup kept $A");
    place
}

fn backups(place: &Place, stops: [Stop; 3]) -> [Machine; 3] {
    [0, 1, 2].map(|at| Machine::run_to(place, &format!("backup {} $A --json", TREES[at]), stops[at]))
}

/// Judges the backups, after a last `forget` has deleted all that it thinks it may. Returns how many succeeded.
fn settle(place: &Place, outcomes: [Outcome; 3]) -> usize {
    place.ok("sis forget $A 1 --grace 0; sis check $A");
    let mut sets = vec![(2, "kept")];
    for (outcome, tree) in outcomes.into_iter().zip(TREES) {
        match outcome.code {
            Some(0) => sets.push((outcome.json()["set"].as_u64().unwrap(), tree)),
            _ => drop(outcome.exits(1).says("run the backup again")),
        }
    }
    sets.sort();
    assert_eq!(place.sets(), sets.iter().map(|(set, _)| *set).collect::<Vec<_>>());
    sets.iter().for_each(|&(set, tree)| drop(place.assert_restores(set, tree)));
    sets.len() - 1
}

#[test]
fn backups_that_pick_the_same_number_each_get_their_own() {
    let place = bucket();
    let outcomes = backups(&place, [SET; 3]).map(Machine::finish);
    assert_eq!(settle(&place, outcomes), 3);
    assert_eq!(place.sets(), [2, 3, 4, 5]);
}

#[test]
fn within_the_grace_period_a_forget_costs_no_backup() {
    for stops in [[FIRST_PACK, INDEX, SET], [SET, AFTER_SET, FIRST_PACK]] {
        let place = bucket();
        let machines = backups(&place, stops);
        place.ok("sis forget $A 1; sis forget $A 1");
        assert_eq!(settle(&place, machines.map(Machine::finish)), 3);
    }
}

#[test]
fn packs_condemned_after_the_backups_ended_are_kept_for_them() {
    let place = bucket();
    let machines = backups(&place, [FIRST_PACK, INDEX, SET]);
    let forget = Machine::run_to(&place, "forget $A 1 --grace 0", CONDEMNING);
    let outcomes = machines.map(Machine::finish);
    forget.finish().exits(0);
    assert_eq!(settle(&place, outcomes), 3);
}

#[test]
fn backups_that_end_just_before_the_packs_are_deleted_rescue_what_they_need() {
    for stop in [DELETING_INDEX, DELETING_PACKS] {
        let place = bucket();
        let machines = backups(&place, [FIRST_PACK, INDEX, SET]);
        let forget = Machine::run_to(&place, "forget $A 1 --grace 0", stop);
        let outcomes = machines.map(Machine::finish);
        forget.finish().exits(0);
        assert_eq!(settle(&place, outcomes), 3, "{stop:?}");
    }
}

#[test]
fn backups_slower_than_the_grace_period_fail_and_leave_no_set() {
    for is_over in [false, true] {
        let place = bucket();
        let machines = backups(&place, [FIRST_PACK, INDEX, SET]);
        let forget = Machine::run_to(&place, "forget $A 1 --grace 0", LAST_STEP);
        let (forgot, outcomes) = if is_over {
            (forget.finish(), machines.map(Machine::finish))
        } else {
            let outcomes = machines.map(Machine::finish);
            (forget.finish(), outcomes)
        };
        forgot.exits(0);
        assert_eq!(settle(&place, outcomes), 0);
    }
}

#[test]
fn a_set_that_is_written_keeps_its_content_however_slow_its_backup_is() {
    let place = bucket();
    let machines = backups(&place, [AFTER_SET; 3]);
    place.ok("sis forget $A 1 --grace 0");
    assert_eq!(settle(&place, machines.map(Machine::finish)), 3);
}

#[test]
fn backups_that_start_during_a_forget_rely_on_nothing_that_it_deletes() {
    for stop in [CONDEMNING, DELETING_INDEX, DELETING_PACKS] {
        let place = bucket();
        let forget = Machine::run_to(&place, "forget $A 1 --grace 0", stop);
        let [a, b, c] = backups(&place, [SET, AFTER_SET, SET]);
        let a = a.finish();
        forget.finish().exits(0);
        assert_eq!(settle(&place, [a, b.finish(), c.finish()]), 3, "{stop:?}");
    }
}

#[test]
fn two_forgets_at_once_lose_nothing() {
    for stop in [FIRST_PACK, CONDEMNING, DELETING_INDEX, DELETING_PACKS] {
        let place = bucket();
        let slow = Machine::run_to(&place, "forget $A 1 --grace 0", stop);
        place.ok("sis forget $A 1 --grace 0");
        let outcomes = TREES.map(|tree| place.run(&format!("sis backup {tree} $A --json")));
        slow.finish().exits(0);
        assert_eq!(settle(&place, outcomes), 3, "{stop:?}");
    }
}

#[test]
fn a_slow_backup_does_not_take_the_number_of_a_set_that_came_and_went() {
    let place = bucket();
    let slow = Machine::run_to(&place, "backup a $A --json", SET);
    place.ok("sis backup b $A; sis forget $A 3");
    let set = slow.finish().exits(0).json()["set"].as_u64().unwrap();
    // A forget may be repeated.
    place.ok("sis forget $A 3");
    place.assert_restores(set, "a");
}

#[test]
fn a_late_spare_does_not_bring_a_forgotten_set_back() {
    // The spare arrives before the number is recorded, and after the set is deleted.
    for stop in [("PUT", "/forgotten/"), CONDEMNING] {
        let place = bucket();
        let slow = Machine::run_to(&place, "backup a $A", AFTER_SET);
        let forget = Machine::run_to(&place, "forget $A 3", stop);
        slow.finish().exits(0);
        forget.finish().exits(0);
        assert_eq!(place.sets(), [1, 2], "{stop:?}");
        place.ok("sis check $A");
    }
}

#[test]
fn machines_that_make_one_encrypted_archive_at_once_agree_on_its_key() {
    let mut place = Place::new(Backend::S3);
    place.passphrase = Some("shared");
    place.ok("for t in a b; do mkdir $t; echo $t > $t/own; done");
    let machines =
        ["a", "b"].map(|tree| Machine::run_to(&place, &format!("backup {tree} $A --encrypt"), ("PUT", "/config")));
    machines.into_iter().for_each(|machine| drop(machine.finish().exits(0)));
    place.assert_restores(1, "a");
    place.assert_restores(2, "b");
}

#[test]
fn a_restore_or_a_check_follows_content_that_a_forget_moves() {
    for command in ["restore $A out --set 2", "check $A"] {
        let place = bucket();
        let reader = Machine::run_to(&place, command, ("GET", "/packs/"));
        place.ok("sis forget $A 1 --grace 0");
        reader.finish().exits(0);
    }
}
