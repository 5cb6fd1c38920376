//! Repair beyond parity: from the packs, from elsewhere, and by the next backup.

use crate::common::noise;
use crate::on_every_backend;
use crate::place::{Backend, Place};

on_every_backend!(
    a_lost_index_is_rebuilt_from_the_packs,
    lost_content_comes_back_from_a_directory_whatever_its_name_there,
    lost_content_comes_back_from_another_archive,
    content_known_to_be_lost_is_stored_again_by_the_next_backup,
    more_parity_mends_more,
    a_sound_archive_is_left_as_it_is,
    a_set_that_vanishes_with_its_spare_is_missed_until_it_is_forgotten,
    a_ruined_record_of_forgotten_sets_is_made_anew,
);

/// Set 2 is of `src`, with a wound of 200 kB in the middle of `src/large`. Set 1 keeps `src/small` in another pack.
fn wounded(backend: Backend, flags: &str) -> Place {
    let place = Place::new(backend);
    place.write("src/large", noise(1, 3_000_000));
    place.write("src/small", noise(2, 1000));
    place.ok(&format!("sis backup src/small $A {flags}; sis backup src $A"));
    let (name, mut pack) = place.objects().into_iter().max_by_key(|(_, bytes)| bytes.len()).unwrap();
    pack[1_400_000..1_600_000].fill(0);
    place.set_object(&name, Some(&pack));
    place
}

fn assert_healed(place: &Place) {
    place.ok("sis check $A");
    assert_eq!(place.assert_restores(2, "src").stderr, "");
}

pub fn a_lost_index_is_rebuilt_from_the_packs(backend: Backend) {
    let place = crate::commands::two_sets(backend);
    let indexes = || place.objects().into_iter().filter(|(name, _)| name.starts_with("index/"));
    indexes().for_each(|(name, bytes)| place.set_object(&name, Some(&vec![0; bytes.len()])));
    place.ok("sis check --repair $A; sis check $A");
    assert!(indexes().count() > 0 && indexes().all(|(_, bytes)| bytes.iter().any(|&byte| byte != 0)));
    place.assert_restores(1, "one");
    place.assert_restores(2, "two");
}

fn lost_content_comes_back_from_a_directory_whatever_its_name_there(backend: Backend) {
    let place = wounded(backend, "");
    place.write("impostor/large", noise(3, 3_000_000));
    let failed = place.run("sis check --repair $A --from impostor").exits(4).says("set 2").says("large");
    assert!(!failed.stdout.contains("small"), "{failed:?}");
    place.ok("mkdir -p donor/deep; cp src/large donor/deep/renamed; sis check --repair $A --from donor");
    assert_healed(&place);
}

fn lost_content_comes_back_from_another_archive(backend: Backend) {
    let place = wounded(backend, "");
    place.ok("sis backup src other.sis; sis check --repair $A --from other.sis");
    assert_healed(&place);
}

pub fn content_known_to_be_lost_is_stored_again_by_the_next_backup(backend: Backend) {
    let place = wounded(backend, "");
    place.run("sis check --repair $A").exits(4);
    place.run("sis restore $A out").exits(4).says("large");
    place.ok("cmp src/small out/small; sis backup src $A; sis check --repair $A");
    assert_healed(&place);
}

pub fn more_parity_mends_more(backend: Backend) {
    let place = wounded(backend, "--parity 10");
    place.assert_restores(2, "src").says("warning");
    place.ok("sis check --repair $A");
    assert_healed(&place);
}

fn a_sound_archive_is_left_as_it_is(backend: Backend) {
    let place = crate::commands::two_sets(backend);
    let before = place.save();
    place.ok("sis check --repair $A");
    assert!(place.save() == before);
}

#[test]
fn an_encrypted_archive_is_healed_from_a_plain_one_whose_chunks_differ() {
    let place = Place::new(Backend::Directory);
    place.write("src/large", noise(1, 5_000_000));
    place.ok("sis backup src plain.sis; echo secret > password; sis backup src $A --encrypt --password-file password");
    place.ok("dd if=/dev/zero of=$(ls -S x/packs/* | head -1) bs=1k seek=2000 count=300 conv=notrunc");
    place.ok(
        "sis check --repair $A --from plain.sis --password-file password; sis restore $A out --password-file password",
    );
    place.assert_same("src", "out");
}

fn three_sets(backend: Backend) -> Place {
    let place = Place::new(backend);
    place.ok("mkdir src; for set in 1 2 3; do echo $set > src/a; sis backup src $A; done");
    place
}

pub fn a_set_that_vanishes_with_its_spare_is_missed_until_it_is_forgotten(backend: Backend) {
    let place = three_sets(backend);
    ["spares/2", "sets/2"].into_iter().for_each(|name| place.set_object(name, None));
    place.run("sis check $A").exits(4).says("set 2");
    place.run("sis check --repair $A").exits(4).says("set 2");
    place.ok("sis forget $A 2; sis check $A");
    place.assert_restores(3, "src");
}

fn a_ruined_record_of_forgotten_sets_is_made_anew(backend: Backend) {
    let place = three_sets(backend);
    place.ok("sis forget $A 2");
    let (name, bytes) = place.objects().into_iter().find(|(name, _)| name.starts_with("forgotten/")).unwrap();
    place.set_object(&name, Some(&vec![0; bytes.len()]));
    place.run("sis check $A").exits(4).says(&name);
    place.ok("sis check --repair $A; sis check $A");
    assert_eq!(place.sets(), [1, 3]);
}

#[test]
fn a_file_whose_start_is_wiped_loses_nothing() {
    let place = Place::new(Backend::File);
    place.write("src/large", noise(1, 20_000_000));
    place.ok("sis backup src $A; dd if=/dev/zero of=$A bs=16k count=1 conv=notrunc");
    place.assert_restores(1, "src");
    place.ok("sis check --repair $A; sis check $A");
    assert_eq!(place.assert_restores(1, "src").stderr, "");
}
