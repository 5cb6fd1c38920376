//! The released sis, which knows only format 1, on the same archive as this one. `tests/run` builds it.

use crate::common::needs::have_released_sis;
use crate::common::noise;
use crate::on_every_backend;
use crate::place::{Backend, PASSPHRASE, Place};

on_every_backend!(both_programs_share_an_archive_of_format_1, an_archive_of_format_2_is_refused_in_clear_words);

fn both_programs_share_an_archive_of_format_1(backend: Backend) {
    if !have_released_sis() {
        return;
    }
    let mut place = Place::new(backend);
    place.passphrase = Some(PASSPHRASE);
    for (seed, tree) in (0..).zip(["a", "b", "c"]) {
        place.write(format!("{tree}/shared"), noise(9, 30_000));
        place.write(format!("{tree}/deep/own"), noise(seed, 30_000));
    }
    place.ok("sis-released backup a $A --encrypt; sis backup b $A; sis forget $A 1 --grace 0");
    place.ok("echo 'another one' > new; sis passphrase $A --new-password-file new");
    place.passphrase = Some("another one");
    place.ok("sis-released check $A; sis-released restore $A out --set 2");
    place.assert_same("b", "out");
    place.ok("sis-released backup c $A; sis-released forget $A 2 --grace 0; sis check $A");
    assert_eq!(place.sets(), [3]);
    place.assert_restores(3, "c");
}

fn an_archive_of_format_2_is_refused_in_clear_words(backend: Backend) {
    if !have_released_sis() {
        return;
    }
    for making in ["sis-released backup src $A; sis upgrade $A", "sis backup src $A"] {
        let place = Place::new(backend);
        place.write("src/a", "a");
        place.ok(making);
        assert_is_refused(&place);
    }
}

fn assert_is_refused(place: &Place) {
    let before = place.save();
    for command in ["backup src $A", "restore $A out", "list $A", "forget $A 1 --grace 0", "check $A --repair"] {
        place.run(&format!("sis-released {command}")).exits(1).says("version 2").says("newer");
    }
    assert!(place.save() == before);
}
