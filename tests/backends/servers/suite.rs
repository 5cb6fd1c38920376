//! The one suite that every server passes. Most of its tests are those that the other back ends pass.

use crate::cache::another_archive_in_the_same_place_is_seen_as_it_is;
use crate::commands::{
    a_commands_output_is_saved_unless_it_fails, a_set_is_read_through_a_mount, a_tar_goes_in_and_comes_out,
    nothing_is_made_by_reading_or_by_a_dry_run, objects_copied_to_a_directory_are_an_archive,
    sets_are_saved_listed_checked_and_restored,
};
use crate::common::noise;
use crate::delta_forget::the_last_set_alone_takes_about_what_a_fresh_archive_does;
use crate::encryption::a_new_passphrase_rewrites_no_data_and_erases_the_old_key;
use crate::forget::{a_number_is_never_used_again, space_comes_back_even_from_a_pack_that_is_still_in_use};
use crate::on_servers;
use crate::place::{Backend, Place};
use crate::repair::{
    a_lost_index_is_rebuilt_from_the_packs, a_set_that_vanishes_with_its_spare_is_missed_until_it_is_forgotten,
    content_known_to_be_lost_is_stored_again_by_the_next_backup,
};

on_servers!(
    sets_are_saved_listed_checked_and_restored,
    a_tar_goes_in_and_comes_out,
    a_commands_output_is_saved_unless_it_fails,
    nothing_is_made_by_reading_or_by_a_dry_run,
    objects_copied_to_a_directory_are_an_archive,
    a_set_is_read_through_a_mount,
    a_new_passphrase_rewrites_no_data_and_erases_the_old_key,
    parity_mends_every_object,
    a_lost_index_is_rebuilt_from_the_packs,
    a_set_that_vanishes_with_its_spare_is_missed_until_it_is_forgotten,
    content_known_to_be_lost_is_stored_again_by_the_next_backup,
    space_comes_back_even_from_a_pack_that_is_still_in_use,
    a_number_is_never_used_again,
    the_last_set_alone_takes_about_what_a_fresh_archive_does,
    another_archive_in_the_same_place_is_seen_as_it_is,
    sets_are_transferred_both_ways_and_each_copy_heals_the_other,
    a_transfer_makes_an_encrypted_archive_that_takes_a_second_key,
);

fn parity_mends_every_object(backend: Backend) {
    let place = Place::new(backend);
    place.write("src/a", noise(1, 60_000));
    place.ok("sis backup src $A");
    let objects = place.objects();
    for (name, bytes) in objects.iter().filter(|(_, bytes)| !bytes.is_empty()) {
        let mut bytes = bytes.clone();
        bytes[20] ^= 4;
        place.set_object(name, Some(&bytes));
    }
    place.assert_restores(1, "src").says("warning");
    place.run("sis check $A").exits(4).says("config").says("packs/").says("index/").says("sets/1");
    place.ok("sis check --repair $A");
    assert!(place.objects() == objects);
}

fn sets_are_transferred_both_ways_and_each_copy_heals_the_other(backend: Backend) {
    let place = Place::new(backend);
    let copied = |command: &str| place.ok(command).json()["copied"].as_array().unwrap().len();
    place.write("one/a", noise(1, 200_000));
    place.write("two/b", noise(2, 100_000));
    place.ok("sis backup one near/");
    assert_eq!(copied("sis transfer near/ $A --json"), 1);
    place.ok("sis backup two $A");
    assert_eq!(copied("sis transfer $A near/ --json"), 1);
    assert_eq!(copied("sis transfer near/ $A --json"), 0);

    let largest = place.objects().into_iter().max_by_key(|(_, bytes)| bytes.len()).unwrap().0;
    place.set_object(&largest, None);
    place.run("sis check $A --read-data-subset 1/2").exits(4);
    place.ok("sis check --repair $A --from near/; sis check $A");
    place.assert_restores(1, "one");

    place.run("ls -S near/packs/* | sed -n 1,2p | xargs rm; sis check near/").exits(4);
    place.ok("sis check --repair near/ --from $A; sis check near/; sis restore near/ out");
    place.assert_same("two", "out");
}

fn a_transfer_makes_an_encrypted_archive_that_takes_a_second_key(backend: Backend) {
    let mut place = Place::new(backend);
    place.write("src/a", noise(1, 50_000));
    place.ok("echo first > first; echo second > second; sis backup src near.sis
        sis transfer near.sis $A --to-password-file first
        sis key add $A --password-file first --new-password-file second");
    let content = &place.read("src/a")[1000..1032];
    assert!(place.objects().values().all(|bytes| memchr::memmem::find(bytes, content).is_none()));
    place.passphrase = Some("second");
    place.assert_restores(1, "src");
}
