//! `sis upgrade` rewrites no data, survives a fault at any step, and makes more losses noticeable.

use std::collections::{BTreeMap, BTreeSet};

use crate::common::trace::{self, WRITES};
use crate::common::{Outcome, noise};
use crate::place::{Backend, Place};
use crate::{on_every_backend, on_local_backends};

on_every_backend!(
    only_the_configs_are_rewritten,
    a_dry_run_and_a_wrong_passphrase_change_nothing,
    a_missing_pack_is_noticed_without_the_key,
);
on_local_backends!(a_kill_at_any_step_loses_nothing, a_full_disk_at_any_step_loses_nothing);

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/formats");
const PASSPHRASE: &str = "fixture passphrase";
const PLAIN_AND_ENCRYPTED: [Option<&str>; 2] = [None, Some(PASSPHRASE)];

/// The fixtures have used the numbers up to 3.
const SETS: [(u64, &str); 2] = [(4, "older"), (5, "newer")];

/// An archive of format 1 with [`SETS`]. No new archive is of that format, so it is grown from a fixture.
fn of_format_1(backend: Backend, passphrase: Option<&'static str>) -> Place {
    let mut place = Place::new(backend);
    place.passphrase = passphrase;
    let fixture = if passphrase.is_some() { "v1-encrypted.sis" } else { "v1-plain.sis" };
    place.write("x.sis", std::fs::read(format!("{FIXTURES}/{fixture}")).unwrap());
    if backend != Backend::File {
        let file = place.read("x.sis");
        for (name, range) in place.members().into_iter().filter(|(name, _)| name != "head") {
            place.set_object(&name, Some(&file[range]));
        }
    }
    place.write("older/own", noise(1, 10_000));
    place.write("newer/own", noise(2, 10_000));
    place.ok("sis backup older $A; sis forget $A 1 2 --grace 0; sis backup newer $A");
    place
}

fn format_of(place: &Place) -> u64 {
    place.ok("sis upgrade $A --dry-run --json").json()["from"].as_u64().unwrap()
}

fn assert_sets_restore(place: &Place) {
    SETS.into_iter().for_each(|(set, tree)| drop(place.assert_restores(set, tree)));
}

fn names_below(place: &Place, prefix: &str) -> Vec<String> {
    place.objects().into_keys().filter(|name| name.starts_with(prefix)).collect()
}

fn only_the_configs_are_rewritten(backend: Backend) {
    for passphrase in PLAIN_AND_ENCRYPTED {
        let place = of_format_1(backend, passphrase);
        let before = place.objects();
        let upgraded = place.ok("sis upgrade $A --json").json();
        assert_eq!([&upgraded["from"], &upgraded["to"]], [1, 2]);
        assert_eq!(upgraded["dry_run"], false);

        let after = place.objects();
        let changed = before.keys().filter(|&name| name != "head" && after.get(name) != before.get(name));
        assert_eq!(Vec::from_iter(changed), ["config", "spares/config"]);
        let is_expected =
            |name: &String| before.contains_key(name) || name == "receipts/5" || name.starts_with("index/");
        assert!(after.keys().all(is_expected), "{:?}", after.keys());
        assert_sets_restore(&place);

        place.ok("sis upgrade $A").says("is in format 2 already");
        assert!(place.objects() == after);
    }
}

fn a_dry_run_and_a_wrong_passphrase_change_nothing(backend: Backend) {
    let place = of_format_1(backend, Some(PASSPHRASE));
    let before = place.save();
    place.ok("sis upgrade $A --dry-run").says("Would upgrade").says("from format 1 to format 2");
    assert_eq!(place.ok("sis upgrade $A --dry-run --json").json()["dry_run"], true);
    place.run("SIS_PASSWORD=wrong sis upgrade $A").exits(1).says("passphrase");
    place.run("unset SIS_PASSWORD; setsid -w sis upgrade $A").exits(1).says("--password-file");
    assert!(place.save() == before);
    assert_eq!(format_of(&place), 1);
}

fn check_without_key(place: &Place) -> Outcome {
    place.run("unset SIS_PASSWORD; setsid -w sis check $A")
}

/// Takes each pack away in turn.
fn assert_misses_each_pack(place: &Place) {
    let (saved, packs) = (place.save(), names_below(place, "packs/"));
    assert!(packs.len() > 1);
    check_without_key(place).exits(0);
    for pack in packs {
        place.set_object(&pack, None);
        check_without_key(place).exits(4).says(&pack).says("it is missing");
        place.put_back(&saved);
    }
}

fn a_missing_pack_is_noticed_without_the_key(backend: Backend) {
    let upgraded = of_format_1(backend, Some(PASSPHRASE));
    upgraded.ok("sis upgrade $A");
    assert_misses_each_pack(&upgraded);
    upgraded.ok("echo more > newer/more; sis backup newer $A; sis forget $A 4 --grace 0");
    assert_misses_each_pack(&upgraded);

    let mut new = Place::new(backend);
    new.passphrase = Some(PASSPHRASE);
    new.ok("mkdir src; echo one > src/one; sis backup src $A --encrypt; echo two > src/two; sis backup src $A");
    assert_misses_each_pack(&new);
}

/// Takes both copies of the newest set away. The tree `newer` must exist.
fn assert_misses_the_newest_set(place: &Place, newest: u64) {
    place.set_object(&format!("sets/{newest}"), None);
    place.set_object(&format!("spares/{newest}"), None);
    assert_eq!(place.run("sis check $A --json").exits(4).json()["lost_sets"], serde_json::json!([newest]));
    // An older set must not stand in, and the number is not used again.
    place.run("sis restore $A out").exits(4).says(&format!("set {newest} is lost"));
    assert_eq!(place.ok("sis backup newer $A --json").json()["set"], newest + 1);
}

fn a_lost_newest_set_is_noticed(backend: Backend) {
    for passphrase in PLAIN_AND_ENCRYPTED {
        let upgraded = of_format_1(backend, passphrase);
        upgraded.ok("sis upgrade $A");
        assert_misses_the_newest_set(&upgraded, 5);
    }
    let mut new = Place::new(backend);
    new.passphrase = Some(PASSPHRASE);
    new.ok("mkdir newer; echo one > newer/one; sis backup newer $A --encrypt; sis backup newer $A");
    assert_misses_the_newest_set(&new, 2);
    new.ok("sis forget $A 1 2");
    new.set_object("sets/3", None);
    new.set_object("spares/3", None);
    check_without_key(&new).exits(4).says("set 3");
}

#[test]
fn a_lost_newest_set_is_noticed_in_a_directory() {
    a_lost_newest_set_is_noticed(Backend::Directory);
}

#[test]
#[cfg(feature = "s3")]
fn a_lost_newest_set_is_noticed_in_a_bucket() {
    a_lost_newest_set_is_noticed(Backend::S3);
}

/// After an upgrade that was cut off, the sets restore, and another upgrade does all that is left.
fn assert_recovers(place: &Place) {
    assert_sets_restore(place);
    place.ok("sis upgrade $A; sis check $A");
    let objects = place.objects();
    // A config's first byte is its version.
    assert_eq!([objects["config"][0], objects["spares/config"][0]], [2, 2]);
    assert_eq!(objects.contains_key("receipts/5"), place.backend != Backend::File);
    let has_roll = |(name, bytes): (&String, &Vec<u8>)| name.starts_with("index/") && bytes.starts_with(b"sis-idx2");
    assert_eq!(objects.iter().any(has_roll), place.passphrase.is_some());
}

/// Without the cache, whose writes are no steps of the upgrade.
const UPGRADE: &str = "sis upgrade $A --no-cache -q";

/// Each call that changes the disk in a whole upgrade, with how often it is made.
fn steps(place: &Place) -> BTreeMap<String, usize> {
    let calls = format!("{WRITES},fsync,fdatasync,syncfs,ftruncate,rename,renameat,renameat2,linkat,mkdir,mkdirat");
    let archive = if place.backend == Backend::File { "x.sis" } else { "x/" };
    let passphrase = place.passphrase.map(|it| format!("-E 'SIS_PASSWORD={it}'")).unwrap_or_default();
    let mut counts = BTreeMap::new();
    for line in trace::calls(place, &calls, &format!("{passphrase} {}", UPGRADE.replace("$A", archive))) {
        let call = line.split_once('(').and_then(|(start, _)| start.split_whitespace().nth(1)).unwrap();
        *counts.entry(call.to_owned()).or_default() += 1;
    }
    counts
}

/// For each file of the archive, which of its sectors are as `before`. New names and bytes are random, so this is
/// what two runs that got equally far have in common.
fn progress(place: &Place, before: &BTreeMap<String, Vec<u8>>) -> Vec<Vec<bool>> {
    let compare = |(name, bytes): (String, Vec<u8>)| {
        let mut old = before.get(&name).map_or(&[][..], Vec::as_slice).chunks(512);
        bytes.chunks(512).map(|sector| old.next() == Some(sector)).collect()
    };
    place.save().into_iter().map(compare).collect()
}

/// Runs the upgrade once for each of its steps, with strace's `fault` at that step. `judge` sees how it ended.
fn assert_survives_at_any_step(backend: Backend, fault: &str, judge: fn(Outcome)) {
    for passphrase in PLAIN_AND_ENCRYPTED {
        let place = of_format_1(backend, passphrase);
        place.ok("cp -a $A start");
        let (before, steps) = (place.save(), steps(&place));
        assert!(steps.values().sum::<usize>() >= 4, "{steps:?}");
        let mut tried = BTreeSet::new();
        for (call, nth) in steps.iter().flat_map(|(call, &count)| (1..=count).map(move |nth| (call, nth))) {
            println!("{call} number {nth}, passphrase {passphrase:?}");
            place.ok("rm -r $A; cp -a start $A");
            let strace = format!("strace -f -qq -o ../trace -e trace={call} -e inject={call}:{fault}:when={nth}");
            judge(place.run(&format!("{strace} {UPGRADE}; exit")));
            if tried.insert(progress(&place, &before)) {
                assert_recovers(&place);
            }
        }
        assert!(tried.len() >= 3);
    }
}

fn a_kill_at_any_step_loses_nothing(backend: Backend) {
    assert_survives_at_any_step(backend, "signal=KILL", |ended| drop(ended.exits(137)));
}

fn a_full_disk_at_any_step_loses_nothing(backend: Backend) {
    assert_survives_at_any_step(backend, "error=ENOSPC", |ended| drop(ended.exits(1).says("space")));
}

#[test]
#[cfg(feature = "s3")]
fn a_connection_that_drops_for_good_at_any_request_loses_nothing() {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use crate::common::s3::Action;

    for passphrase in PLAIN_AND_ENCRYPTED {
        let place = of_format_1(Backend::S3, passphrase);
        let before = place.save();
        // What an upgrade leaves depends only on how many of its writes arrived.
        let mut writes_tried = 0;
        for served in 0.. {
            let requests = AtomicUsize::new(0);
            place.s3().take_served();
            place.s3().set_rule(move |_| match requests.fetch_add(1, Ordering::Relaxed) < served {
                true => Action::Pass,
                false => Action::Drop,
            });
            let ended = place.run(&format!("AWS_MAX_ATTEMPTS=1 {UPGRADE}"));
            place.s3().set_rule(|_| Action::Pass);
            let writes = place.s3().take_served().iter().filter(|it| it.request.method != "GET").count();
            if ended.code == Some(0) {
                assert!(writes >= 3);
                assert_recovers(&place);
                break;
            }
            ended.exits(1).says("the connection dropped");
            if writes != writes_tried {
                assert_recovers(&place);
                writes_tried = writes;
            }
            if writes > 0 {
                place.put_back(&before);
            }
        }
    }
}
