//! `--wait`, for the locks of one file, a directory and a restore's destination.

use std::fs::File;

use crate::common::Scratch;
use crate::common::waiter::Waiter;
use crate::support::{with_archive, with_tree};

fn locked(scratch: &Scratch, path: &str) -> File {
    let file = File::open(scratch.path(path)).unwrap();
    file.lock().unwrap();
    file
}

#[test]
fn a_writer_waits_for_its_turn_or_until_its_time_is_up() {
    let scratch = with_tree();
    for (archive, lock) in [("x.sis", "x.sis"), ("x/", "x/lock")] {
        scratch.ok(&format!("sis backup src {archive}"));
        let lock = locked(&scratch, lock);
        for flag in ["", "--wait 0"] {
            let refused = scratch.run(&format!("sis backup src {archive} {flag}")).exits(1).says("add --wait");
            assert!(!refused.stderr.contains("waiting"), "{refused:?}");
        }
        let late = scratch.run(&format!("sis --wait 100ms forget {archive} 1")).exits(1).says("the archive is locked");
        assert_eq!(late.stderr.matches("waiting up to 0.1 s for the lock").count(), 1, "{late:?}");

        let backup = format!("exec sis backup src {archive} --wait 1h");
        Waiter::start(scratch.script(&backup)).interrupt().exits(130);
        let waiter = Waiter::start(scratch.script(&backup));
        drop(lock);
        waiter.finish().exits(0);
        assert_eq!(scratch.set_numbers(archive), [1, 2]);
    }
}

#[test]
fn after_the_wait_the_file_is_opened_that_forget_has_put_in_the_archives_place() {
    let scratch = with_archive();
    scratch.ok("sis backup src x.sis; cp x.sis new.sis; sis forget new.sis 1");
    let lock = locked(&scratch, "x.sis");
    let waiter = Waiter::start(scratch.script("exec sis backup src x.sis --wait 1h"));
    scratch.ok("mv new.sis x.sis");
    drop(lock);
    waiter.finish().exits(0);
    assert_eq!(scratch.set_numbers("x.sis"), [2, 3]);
}

#[test]
fn a_restore_waits_for_its_destination() {
    let scratch = with_archive();
    scratch.ok("mkdir out");
    let lock = locked(&scratch, "out");
    let waiter = Waiter::start(scratch.script("exec sis restore x.sis out --wait 1h"));
    assert_eq!(scratch.files("out"), "");
    drop(lock);
    waiter.finish().exits(0);
    assert_eq!(scratch.files("out"), scratch.files("src"));
}

#[test]
fn a_bad_duration_is_refused() {
    let scratch = Scratch::new();
    for time in ["5", "soon", "-1s", "1mo"] {
        scratch.run(&format!("sis list x.sis --wait={time}")).exits(2).says("it must be a time such as");
    }
}
