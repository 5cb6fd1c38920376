//! A power cut beneath a local archive, at any moment of each command that changes it: every earlier set is intact,
//! what was reported as done is done, and the next run succeeds with no manual step.

use crate::common::noise;
use crate::on_local_backends;
use crate::place::{Backend, Place};
use crate::volatile::Disk;

on_local_backends!(
    the_first_backup,
    a_later_backup,
    a_forget_that_repacks,
    a_repair,
    a_change_of_passphrase,
    a_backup_that_builds_on_what_a_killed_run_left_unsynced,
);

const LENGTH: usize = 12_000;

/// The trees lie beside the place. Each has a file of its own, and one that all share. A set is named for its tree.
fn with_sets(backend: Backend, trees: &[&str]) -> Place {
    let place = Place::new(backend);
    for (seed, tree) in (1..).zip(["one", "two", "three", "next"]) {
        place.write(format!("../{tree}/own"), noise(seed, LENGTH));
        place.write(format!("../{tree}/shared"), noise(0, 2000));
    }
    trees.iter().for_each(|tree| drop(place.ok(&backup(tree))));
    place
}

fn backup(tree: &str) -> String {
    format!("sis backup ../{tree} $A --name {tree}")
}

#[track_caller]
fn assert_intact(place: &Place, trees: &[&str]) {
    for tree in trees {
        place.ok(&format!("rm -rf ../out; sis restore $A ../out --set {tree}"));
        place.assert_same(format!("../{tree}"), "../out");
    }
}

fn takes_a_backup(place: &Place) {
    place.ok(&format!("{}; sis check $A", backup("next")));
}

fn the_first_backup(backend: Backend) {
    let place = with_sets(backend, &[]);
    let disk = Disk::new(&place).run(&backup("one"));
    disk.cut_meanwhile(|| takes_a_backup(&place));
    disk.cut_afterwards(|| assert_intact(&place, &["one"]));
}

/// It begins on what a killed backup has left, which in one file is a torn tail.
fn a_later_backup(backend: Backend) {
    let place = with_sets(backend, &["one"]);
    let disk = Disk::new(&place).run(&backup("two")).kills().next().unwrap().run(&backup("three"));
    disk.cut_meanwhile(|| {
        place.ok("sis check $A");
        takes_a_backup(&place);
        assert_intact(&place, &["one"]);
    });
    disk.cut_afterwards(|| assert_intact(&place, &["one", "three"]));
}

fn a_forget_that_repacks(backend: Backend) {
    let place = with_sets(backend, &["three", "one", "two"]);
    place.ok("sis forget $A three");
    let disk = Disk::new(&place).run("sis forget $A 2");
    disk.cut_meanwhile(|| {
        assert_intact(&place, &["two"]);
        place.ok("sis check $A; sis forget $A 2; sis check $A");
        assert_eq!(place.sets(), [3]);
    });
    disk.cut_afterwards(|| {
        assert_intact(&place, &["two"]);
        assert_eq!(place.sets(), [3]);
    });
}

fn ruin(place: &Place, name: &str) {
    place.set_object(name, Some(&vec![0; place.objects()[name].len()]));
}

/// The repair has a twin to copy, parity to use, and a pack to give up, of which set 2 needs the sound part.
fn a_repair(backend: Backend) {
    const REPAIR: &str = "sis check --repair $A --from ../one";
    let place = with_sets(backend, &["one", "two"]);
    ruin(&place, "sets/2");
    for (seed, wound) in [(1, 8000), (2, 100)] {
        let mark = &noise(seed, LENGTH)[2000..2032];
        let find = |(name, pack): (String, Vec<u8>)| Some((pack.windows(32).position(|it| it == mark)?, name, pack));
        let (at, name, mut pack) = place.objects().into_iter().find_map(find).unwrap();
        pack[at..at + wound].fill(0);
        place.set_object(&name, Some(&pack));
    }
    if backend == Backend::File {
        place.ok("dd if=/dev/zero of=$A bs=1k count=1 conv=notrunc");
    }
    place.run("sis restore $A ../out --set one").exits(4);
    let disk = Disk::new(&place).run(REPAIR);
    disk.cut_meanwhile(|| {
        assert_intact(&place, &["two"]);
        place.ok(REPAIR);
    });
    disk.cut_afterwards(|| {
        place.ok("sis check $A");
        assert_intact(&place, &["one", "two"]);
    });
}

/// One copy of the config is ruined, so the other is all that holds the key.
fn a_change_of_passphrase(backend: Backend) {
    let mut place = with_sets(backend, &[]);
    place.passphrase = Some("old");
    place.ok(&format!("{} --encrypt", backup("one")));
    let sound = place.save();
    // Deriving a key is slow, so the set is not restored each time.
    let mut untouched = place.objects();
    untouched.retain(|name, _| !name.ends_with("config"));
    for ruined in ["config", "spares/config"] {
        place.put_back(&sound);
        ruin(&place, ruined);
        let disk = Disk::new(&place).run("env SIS_NEW_PASSWORD=new sis passphrase $A");
        disk.cut_meanwhile(|| {
            let objects = place.objects();
            assert!(untouched.iter().all(|(name, bytes)| objects[name] == *bytes));
            place.ok(&format!("SIS_PASSWORD=new {0} || {0}", backup("next")));
        });
        disk.cut_afterwards(|| {
            place.run("sis list $A").exits(1).says("wrong passphrase");
            place.ok("SIS_PASSWORD=new sis check $A");
        });
    }
}

fn a_backup_that_builds_on_what_a_killed_run_left_unsynced(backend: Backend) {
    for (sets, killed) in [(&[][..], backup("two")), (&["one"], "sis forget $A one".into())] {
        let place = with_sets(backend, sets);
        for disk in Disk::new(&place).run(&killed).kills() {
            disk.run("sis backup ../two $A --name last").cut_afterwards(|| {
                place.ok("sis check $A; rm -rf ../out; sis restore $A ../out --set last");
                place.assert_same("../two", "../out");
            });
        }
    }
}
