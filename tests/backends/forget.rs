//! `sis forget` drops the sets asked for, gives their space back, and harms no other.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::common::noise;
use crate::common::s3::Action;
use crate::common::trace::Paused;
use crate::on_every_backend;
use crate::place::{Backend, Place};

on_every_backend!(
    space_comes_back_even_from_a_pack_that_is_still_in_use,
    without_a_set_or_a_rule_or_with_dry_run_nothing_changes,
    rules_count_each_source_by_itself,
    a_number_is_never_used_again,
    nothing_is_deleted_while_a_sets_needs_are_unknown,
);

/// Set 2 has one of the two files of set 1.
fn overlapping_sets(backend: Backend) -> Place {
    let place = Place::new(backend);
    place.write("src/gone", noise(1, 1_000_000));
    place.write("src/kept", noise(2, 200_000));
    place.ok("sis backup src $A --name first; rm src/gone; sis backup src $A");
    place
}

pub fn space_comes_back_even_from_a_pack_that_is_still_in_use(backend: Backend) {
    let place = overlapping_sets(backend);
    let before = place.size();
    let forgot = place.ok("sis forget $A first --grace 0 --json").json();
    assert!(
        place.size() < 300_000
            && forgot["freed_bytes"].as_u64().unwrap().abs_diff((before - place.size()) as u64) < 10_000
    );
    assert_eq!(place.sets(), [2]);
    place.ok("sis check $A");
    place.assert_restores(2, "src");
}

fn without_a_set_or_a_rule_or_with_dry_run_nothing_changes(backend: Backend) {
    let place = overlapping_sets(backend);
    let before = place.save();
    place.run("sis forget $A").exits(2);
    place.run("sis forget $A --keep-last 0").exits(2);
    place.run("sis forget $A 1 misspelt").exits(1).says("misspelt");
    let planned = place.ok("sis forget $A --keep-last 1 --dry-run --json").json();
    assert_eq!(planned["forgotten"], serde_json::json!([1]));
    assert!(planned["freed_bytes"].as_u64().unwrap() + planned["waiting_bytes"].as_u64().unwrap() > 900_000);
    assert!(place.save() == before);
    // A set that shares all its data still has objects of its own.
    let planned = place.ok("sis backup -q src $A; sis forget $A 3 --dry-run --json").json();
    assert!(planned["freed_bytes"].as_u64().unwrap() > 5000, "{planned}");
}

fn rules_count_each_source_by_itself(backend: Backend) {
    let place = Place::new(backend);
    place.ok("mkdir a b; for source in a b a a 'a b'; do sis backup $source $A; done; sis forget $A --keep-last 2");
    assert_eq!(place.sets(), [2, 3, 4, 5]);
    place.ok("sis forget $A --keep-hourly 1 --keep-daily 1 --keep-weekly 1 --keep-monthly 1 --keep-yearly 1");
    assert_eq!(place.sets(), [2, 4, 5]);
}

pub fn a_number_is_never_used_again(backend: Backend) {
    let place = overlapping_sets(backend);
    place.ok("sis forget $A 1 2 --grace 0; sis check $A");
    assert!(place.sets().is_empty() && place.size() < 50_000);
    place.ok("sis backup src $A");
    assert_eq!(place.sets(), [3]);
    place.assert_restores(3, "src");
}

fn nothing_is_deleted_while_a_sets_needs_are_unknown(backend: Backend) {
    let place = overlapping_sets(backend);
    let objects = place.objects();
    for name in ["sets/2", "spares/2"] {
        place.set_object(name, Some(&vec![0; objects[name].len()]));
    }
    place.run("sis forget $A 1 --grace 0").exits(4).says("set 2");
    for name in ["sets/2", "spares/2"] {
        place.set_object(name, Some(&objects[name]));
    }
    place.assert_restores(2, "src");
}

#[test]
fn a_user_who_cannot_reach_the_working_directory_from_the_top_can_back_up_and_forget() {
    Place::new(Backend::File)
        .run_as_user(
            "mkdir -p src closed/open; src=$PWD/src; cd closed/open; chmod 0 ..
             for A in x.sis x/; do sis backup $src $A; sis backup $src $A; sis forget $A 1; done",
        )
        .exits(0);
}

#[test]
fn rules_count_each_host_by_itself() {
    crate::need_root!();
    let place = Place::new(Backend::File);
    place.ok(r#"mkdir src; for host in a b a; do unshare --uts sh -c "hostname $host && sis backup src $A"; done"#);
    place.ok("sis forget $A --keep-last 1");
    assert_eq!(place.sets(), [2, 3]);
}

#[test]
#[cfg(feature = "s3")]
fn on_a_bucket_packs_wait_for_the_grace_period() {
    let place = overlapping_sets(Backend::S3);
    let packs: Vec<_> = place.objects().into_keys().filter(|name| name.starts_with("packs/")).collect();
    place.ok("sis forget $A 1; sis forget $A --keep-last 1").says("grace period");
    let objects = place.objects();
    assert!(packs.iter().all(|pack| objects.contains_key(pack)));
    place.ok("sleep 2; sis forget $A --keep-last 1 --grace 1s");
    assert!(place.size() < 300_000);
    place.assert_restores(2, "src");
}

#[test]
#[cfg(feature = "s3")]
fn a_forget_cut_off_at_any_write_to_a_bucket_is_finished_by_the_next() {
    let place = overlapping_sets(Backend::S3);
    let saved = place.save();
    for allowed in 0.. {
        let writes = AtomicUsize::new(0);
        place.s3().set_rule(move |request| {
            match request.method != "GET" && writes.fetch_add(1, Ordering::Relaxed) >= allowed {
                true => Action::Drop,
                false => Action::Pass,
            }
        });
        if place.run("AWS_MAX_ATTEMPTS=1 sis forget $A 1 --grace 0").code == Some(0) {
            assert!(allowed > 5);
            break;
        }
        place.s3().set_rule(|_| Action::Pass);
        place.ok("sis check $A; sis forget $A 1 --grace 0");
        assert!(place.size() < 300_000, "after {allowed} writes");
        place.assert_restores(2, "src");
        place.put_back(&saved);
    }
}

#[test]
fn a_rule_drops_no_set_for_a_successor_that_has_lost_files() {
    let place = Place::new(Backend::Directory);
    place.write("src/a", noise(1, 100_000));
    place.ok("sis backup src $A; cp -a src first");
    place.write("src/a", noise(2, 3_000_000));
    place.ok("sis backup src $A; rm $(ls -S x/packs/* | sed -n 1p)");
    place.run("sis forget $A --keep-last 1").exits(4);
    assert_eq!(place.sets(), [1, 2]);
    assert_eq!(place.ok("sis restore -q $A out --set 1; cmp first/a out/a").stderr, "");
}

#[test]
fn a_restore_from_a_directory_follows_content_that_a_forget_moves() {
    let place = overlapping_sets(Backend::Directory);
    let newest_pack = place.ok("ls -t x/packs/* | sed -n 1p").stdout;
    // It has read the index, and is reading the file list.
    let restore = Paused::at(&place, "pread64", 1, newest_pack.trim(), "sis restore x/ out --set 2");
    place.ok("sis forget $A 1");
    assert!(place.size() < 300_000);
    restore.resume().exits(0);
    place.assert_same("src", "out");
}

#[test]
fn no_pack_is_deleted_while_all_sets_are_out_of_sight() {
    let place = overlapping_sets(Backend::Directory);
    place.run("mkdir away; mv x/sets x/spares away; sis forget $A --keep-last 1").exits(4).says("is lost");
    place.ok("mv x/receipts away; sis forget $A --keep-last 1; mv away/* x");
    place.assert_restores(2, "src");
}
