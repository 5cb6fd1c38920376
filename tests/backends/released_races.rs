//! The released sis has read a bucket's config, and is held at chosen requests while the bucket is upgraded and used.
//!
//! Every backup counts on a content that only set 1 has, and set 1 is being forgotten.

use crate::common::needs::have_released_sis;
use crate::common::{Outcome, noise};
use crate::machine::{CONDEMNING, DELETING_INDEX, DELETING_PACKS, FIRST_PACK, Machine, SET, Stop};
use crate::place::{Backend, Place};

/// This comes after the config is read, and before anything is written.
const LISTING_SETS: Stop = ("GET", "sets%2F");

/// Set 2 needs half of set 1's pack, so forgetting set 1 repacks too.
fn bucket() -> Place {
    let place = Place::new(Backend::S3);
    place.write("old/doomed", noise(1, 40_000));
    place.write("old/kept", noise(2, 40_000));
    place.ok("mkdir kept; cp old/kept kept; for t in a b; do mkdir $t; cp old/doomed $t; echo $t > $t/own; done");
    place.ok("sis-released backup old $A; sis-released backup kept $A");
    place
}

fn released(place: &Place, command: &str, stop: Stop) -> Machine {
    println!("{command} is held at {stop:?}");
    Machine::run_program_to(place, &format!("sis-released {command}"), stop)
}

fn set_of(backup: Outcome) -> u64 {
    backup.exits(0).json()["set"].as_u64().unwrap()
}

/// Exactly set 2 and these are whole, after a last `forget` has deleted all that it thinks it may.
fn settle(place: &Place, new_sets: &[(u64, &str)]) {
    place.ok("sis forget $A 1 --grace 0; sis check $A");
    let mut sets = [&[(2, "kept")], new_sets].concat();
    sets.sort();
    assert_eq!(place.sets(), Vec::from_iter(sets.iter().map(|(set, _)| *set)));
    sets.into_iter().for_each(|(set, tree)| drop(place.assert_restores(set, tree)));
}

#[test]
fn a_set_of_format_1_that_arrives_after_the_upgrade_counts() {
    if !have_released_sis() {
        return;
    }
    for stop in [FIRST_PACK, SET] {
        let place = bucket();
        let slow = released(&place, "backup a $A --json", stop);
        let new = set_of(place.run("sis upgrade -q $A; sis backup b $A --json; sis forget -q $A 1"));
        let old = set_of(slow.finish());
        place.assert_restores(new, "b");
        // Now only the set of format 1 keeps the content of set 1.
        place.ok(&format!("sis forget $A {new} --grace 0"));
        settle(&place, &[(old, "a")]);
    }
}

#[test]
fn a_released_backup_whose_content_a_new_forget_deleted_fails_and_leaves_no_set() {
    if !have_released_sis() {
        return;
    }
    let place = bucket();
    let slow = released(&place, "backup a $A --json", SET);
    place.ok("sis upgrade $A; sis forget $A 1 --grace 0");
    let new = set_of(place.run("sis backup kept $A --json"));
    slow.finish().exits(1).says("run the backup again");
    settle(&place, &[(new, "kept")]);
}

#[test]
fn a_released_forget_takes_a_set_of_format_2_for_damaged_and_deletes_no_pack() {
    if !have_released_sis() {
        return;
    }
    for stop in [LISTING_SETS, CONDEMNING, DELETING_INDEX] {
        let place = bucket();
        let slow = released(&place, "forget $A 1 --grace 0", stop);
        let new = set_of(place.run("sis upgrade -q $A; sis backup a $A --json"));
        let packs = place.s3().keys("xx/packs/");
        slow.finish().exits(4).says("damaged");
        let left = place.s3().keys("xx/packs/");
        assert!(packs.iter().all(|pack| left.contains(pack)));
        settle(&place, &[(new, "a")]);
    }
}

#[test]
fn a_rule_of_the_released_forget_drops_no_set_of_format_2() {
    if !have_released_sis() {
        return;
    }
    let place = bucket();
    let slow = released(&place, "forget $A --keep-last 1 --grace 0", LISTING_SETS);
    let new = set_of(place.run("sis upgrade -q $A; sis backup a $A --json"));
    slow.finish().exits(4).says("damaged");
    settle(&place, &[(new, "a")]);
}

#[test]
fn a_released_forget_that_is_already_deleting_harms_no_new_set() {
    if !have_released_sis() {
        return;
    }
    let place = bucket();
    let slow = released(&place, "forget $A 1 --grace 0", DELETING_PACKS);
    let new = set_of(place.run("sis upgrade -q $A; sis backup a $A --json"));
    slow.finish().exits(0);
    settle(&place, &[(new, "a")]);
}

#[test]
fn a_released_forget_and_a_new_one_at_once_lose_nothing() {
    if !have_released_sis() {
        return;
    }
    for (stop, exit_code) in [(FIRST_PACK, 4), (DELETING_PACKS, 0)] {
        let place = bucket();
        let slow = released(&place, "forget $A 1 --grace 0", stop);
        let new = set_of(place.run("sis upgrade -q $A; sis backup a $A --json; sis forget -q $A 1 --grace 0"));
        slow.finish().exits(exit_code);
        settle(&place, &[(new, "a")]);
    }
}

#[test]
fn a_new_backup_whose_packs_a_released_forget_deleted_fails_and_leaves_no_set() {
    if !have_released_sis() {
        return;
    }
    let place = bucket();
    let forget = released(&place, "forget $A 1 --grace 0", LISTING_SETS);
    place.ok("sis upgrade $A");
    let backup = Machine::run_to(&place, "backup a $A", SET);
    forget.finish().exits(0);
    backup.finish().exits(1).says("run the backup again");
    settle(&place, &[]);
}

#[test]
fn a_released_repair_during_the_upgrade_loses_no_set() {
    if !have_released_sis() {
        return;
    }
    let place = bucket();
    let slow = released(&place, "check $A --repair", LISTING_SETS);
    let new = set_of(place.run("sis upgrade -q $A; sis backup a $A --json"));
    slow.finish().exits(4).says(&format!("lost: set {new}"));
    place.ok("sis check $A");
    settle(&place, &[(new, "a")]);
}

#[test]
fn the_released_sis_refuses_a_bucket_once_one_config_is_new() {
    if !have_released_sis() {
        return;
    }
    let place = bucket();
    let upgrade = Machine::run_to(&place, "upgrade $A", ("PUT", "/xx/config"));
    let new = set_of(place.run("sis backup a $A --json"));
    place.run("sis-released forget $A 1 --grace 0").exits(1).says("version 2");
    upgrade.finish().exits(0);
    settle(&place, &[(new, "a")]);
}
