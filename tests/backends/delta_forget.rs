//! `sis forget` keeps the bases that deltas need, and frees them where storing the deltas whole pays.

use crate::common::noise;
use crate::nights::{assert_restore, back_up, deltas, edit};
use crate::on_every_backend;
use crate::place::{Backend, PASSPHRASE, Place};

on_every_backend!(
    the_last_set_alone_takes_about_what_a_fresh_archive_does,
    a_dry_run_foretells_a_rewrite_and_changes_nothing,
    a_base_that_does_not_pay_to_free_stays,
);

/// Four sets. Each night a quarter of the file is new, so that the bases hold much that the last set has no use for.
fn with_turnover(place: Place, options: &str) -> Place {
    let mut bytes = noise(0, 800_000);
    for set in 1..=4 {
        bytes[(set as usize - 1) * 200_000..][..200_000].copy_from_slice(&noise(set, 200_000));
        place.write("src/file", &bytes);
        back_up(&place, set, if set == 1 { options } else { "" });
    }
    assert_eq!(deltas(&place), 3);
    place
}

#[track_caller]
fn assert_is_as_fresh(place: &Place) {
    place.ok("sis check $A; env -u SIS_PASSWORD sis backup 4 fresh.sis");
    let (size, fresh) = (place.size(), place.read("fresh.sis").len());
    assert!(size < fresh + fresh / 10, "{size} bytes, and {fresh} in a fresh archive");
    assert_restore(place, [4]);
}

pub fn the_last_set_alone_takes_about_what_a_fresh_archive_does(backend: Backend) {
    let place = with_turnover(Place::new(backend), "");
    let before = place.size();
    place.ok("sis forget $A --keep-last 1");
    if !matches!(backend, Backend::File | Backend::Directory | Backend::Ssh) {
        assert!(place.size() > before - 100_000, "the bases wait for the grace period");
        place.ok("sis check $A");
        assert_restore(&place, [4]);
        place.ok("sis forget $A --keep-last 1 --grace 0");
    }
    assert_is_as_fresh(&place);
}

#[test]
fn bases_are_freed_in_an_encrypted_directory() {
    let mut place = Place::new(Backend::Directory);
    place.passphrase = Some(PASSPHRASE);
    let place = with_turnover(place, "--encrypt");
    place.ok("sis forget $A --keep-last 1");
    assert_is_as_fresh(&place);
}

#[test]
fn the_bases_of_chunks_are_freed() {
    let place = Place::new(Backend::Directory);
    let mut bytes = noise(0, 3_000_000);
    for set in 1..=4 {
        let new = noise(set, bytes.len());
        for start in (0..bytes.len()).step_by(100_000).map(|start| start + set as usize * 20_000 - 20_000) {
            bytes[start..][..20_000].copy_from_slice(&new[start..][..20_000]);
        }
        place.write("src/file", &bytes);
        back_up(&place, set, "");
    }
    assert!(deltas(&place) > 6 && place.size() > 4_500_000);
    place.ok("sis forget $A --keep-last 1");
    assert_is_as_fresh(&place);
}

fn a_dry_run_foretells_a_rewrite_and_changes_nothing(backend: Backend) {
    let place = with_turnover(Place::new(backend), "");
    let (saved, before) = (place.save(), place.size());
    let planned = place.ok("sis forget $A --keep-last 1 --grace 0 --dry-run --json").json();
    assert!(place.save() == saved);
    let done = place.ok("sis forget $A --keep-last 1 --grace 0 --json").json();
    let freed = (before - place.size()) as u64;
    for result in [planned, done] {
        let gain = result["freed_bytes"].as_u64().unwrap() + result["waiting_bytes"].as_u64().unwrap();
        assert!(gain.abs_diff(freed) < freed / 10, "{freed} in {result}");
    }
}

fn a_base_that_does_not_pay_to_free_stays(backend: Backend) {
    let place = Place::new(backend);
    place.write("src/file", noise(1, 500_000));
    let base = back_up(&place, 1, "").remove(0);
    for set in 2..=3 {
        edit(&place, set, "file");
        back_up(&place, set, "");
    }
    place.ok("sis forget $A --keep-last 1 --grace 0; sis check $A");
    assert!(place.objects().contains_key(&base));
    assert_eq!(deltas(&place), 1);
    assert_restore(&place, [3]);

    place.ok("sis forget $A 3 --grace 0; sis check $A");
    assert!(place.size() < 50_000, "a base goes with the last delta that needs it");
}

#[test]
#[cfg(feature = "s3")]
fn a_base_that_is_condemned_while_a_backup_runs_is_not_relied_on() {
    use crate::machine::{FIRST_PACK, Machine, SET};

    for stop in [FIRST_PACK, SET] {
        let place = Place::new(Backend::S3);
        place.write("src/file", noise(1, 300_000));
        let base = back_up(&place, 1, "").remove(0);
        edit(&place, 2, "file");
        let backup = Machine::run_to(&place, "backup src $A", stop);
        place.ok("sis forget $A 1");
        backup.finish().exits(0);
        place.ok("sis forget $A --keep-last 1 --grace 0; sis check $A");
        assert!(!place.objects().contains_key(&base));
        place.assert_restores(2, "src");
    }
}
