//! Deltas belong to format 2. The released sis, which `tests/run` builds, knows only format 1.

use crate::common::needs::have_released_sis;
use crate::common::noise;
use crate::nights::{assert_restore, back_up, deltas, edit};
use crate::place::{Backend, Place};

#[test]
fn an_archive_of_format_1_gets_no_delta_until_it_is_upgraded() {
    if !have_released_sis() {
        return;
    }
    let place = Place::new(Backend::File);
    place.write("src/file", noise(1, 300_000));
    (0..100).for_each(|n| place.write(format!("src/{n}"), n.to_string()));
    place.ok("sis-released backup src $A; cp -a src 1");
    edit(&place, 2, "file");
    back_up(&place, 2, "");
    assert_eq!(deltas(&place), 0);
    place.ok("sis-released check $A; sis-released restore $A out --set 2");
    place.assert_same("2", "out");

    place.ok("sis upgrade $A");
    edit(&place, 3, "file");
    back_up(&place, 3, "");
    assert_eq!(deltas(&place), 1);
    place.ok("sis check $A");
    assert_restore(&place, 1..=3);
}
