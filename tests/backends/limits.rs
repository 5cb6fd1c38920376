//! `--limit-upload` and `--limit-download`. Their arithmetic is tested beside it, with a clock of its own.

use crate::common::noise;
use crate::place::{Backend, Place};

crate::on_every_backend!(a_limit_holds_work_back_and_changes_no_byte);

fn a_limit_holds_work_back_and_changes_no_byte(backend: Backend) {
    let place = Place::new(backend);
    place.write("src/a", noise(1, 300_000));
    place.write("new/b", noise(2, 300_000));
    place.ok("sis backup src $A --limit-upload 4M; sis restore $A out --limit-download 4000");
    place.assert_same("src", "out");
    // Each of these would take five minutes.
    place.run("timeout --foreground --preserve-status -s KILL 1 sis backup new $A --limit-upload 1").exits(137);
    place.run("timeout --foreground --preserve-status -s KILL 1 sis restore $A slow --limit-download 1").exits(137);
    assert_eq!(place.sets(), [1]);
}

#[test]
fn a_rate_that_makes_no_sense_is_wrong_usage() {
    Place::new(Backend::File).run("sis list $A --limit-download 5Mbit").exits(2).says("KiB a second");
}

#[test]
#[cfg(feature = "s3")]
fn waiting_for_the_limit_is_no_silence_of_the_server() {
    let place = Place::new(Backend::S3);
    place.write("src/a", noise(1, 100_000));
    place.ok("export AWS_READ_TIMEOUT=1s AWS_TIMEOUT=1s AWS_MAX_ATTEMPTS=5
        sis backup src $A --limit-upload 50; sis restore $A out --limit-download 50");
    place.assert_same("src", "out");
}
