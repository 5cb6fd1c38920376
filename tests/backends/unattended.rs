//! `--no-create`, `--skip-if-unchanged` and `--wait`, as far as they depend on the back end.

use std::fs::File;

use crate::common::waiter::Waiter;
use crate::far_end::FarEnd;
use crate::place::{Backend, Place};

const REFUSAL: &str = "none is to be made; is a disk not mounted?";

fn nothing_is_made_or_written_needlessly(backend: Backend) {
    let place = Place::new(backend);
    place.write("src/a", "alpha");
    place.ok("tar -cf src.tar src; sis backup src from.sis");
    let names = || place.ok("find . | sort").stdout;
    let refuses = |command: &str| {
        let before = names();
        place.run(&format!("sis {command} --no-create")).exits(1).says(REFUSAL);
        assert_eq!(names(), before, "{command}");
    };
    refuses("backup src $A");
    refuses("backup src $A/unmounted/x");
    if backend.is_directory() {
        place.ok("mkdir x");
    } else if backend == Backend::File {
        place.ok("touch x.sis");
    }
    for command in ["backup src $A", "backup --dry-run src $A", "import src.tar $A", "transfer from.sis $A"] {
        refuses(command);
    }
    assert!(place.save().values().all(Vec::is_empty));

    place.ok("sis backup src $A");
    let before = place.save();
    place.ok("mv src old; cp -a old src; sis backup src $A --no-create --skip-if-unchanged").says("since set 1");
    assert!(place.save() == before);
    place.ok("echo beta > src/a; sis backup src $A --no-create --skip-if-unchanged");
    place.assert_restores(2, "src");
}

crate::on_every_backend!(nothing_is_made_or_written_needlessly);

fn nor_on_a_server(backend: Backend) {
    nothing_is_made_or_written_needlessly(backend);
}

crate::on_servers!(nor_on_a_server[ssh, sftp, rclone]);

#[test]
fn a_pipe_is_always_a_new_archive() {
    let far = FarEnd::new();
    assert_eq!(far.run("sis backup src - --no-create").exits(2).says("always a new archive").stdout, "");
}

#[test]
fn wait_takes_the_place_of_the_usual_patience_with_a_server() {
    let far = FarEnd::new();
    far.ok("sis backup src root/a/; sis backup src root/a/");
    let lock = File::open(far.0.path("root/a/lock")).unwrap();
    lock.lock().unwrap();
    far.run("sis backup src $U/a --wait 100ms").exits(1).says("up to 0.1 s").says("the archive is locked");
    Waiter::start(far.script("exec sis forget $U/a 1 --wait 1h")).interrupt().exits(130);
    let waiter = Waiter::start(far.script("exec sis forget $U/a 1 --wait 1h"));
    drop(lock);
    waiter.finish().exits(0);
    assert_eq!(far.ok("sis list $U/a --json").set_numbers(), [2]);
}
