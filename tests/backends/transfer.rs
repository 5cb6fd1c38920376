//! `sis transfer`: what arrives, what is refused, and what becomes of damage and kills.

use serde_json::{Value, json};

use crate::common::trace::signal_at;
use crate::common::{Outcome, noise};
use crate::on_every_backend;
use crate::place::{Backend, Place};

on_every_backend!(sets_arrive_as_they_were_and_none_goes_twice);

/// Large contents that compress to a tenth, since an unoptimised sis encrypts slowly.
pub fn text(seed: u64, length: usize) -> Vec<u8> {
    noise(seed, length).into_iter().map(|byte| if byte < 16 { byte } else { b'.' }).collect()
}

/// Two sets in `own.sis`, whose trees are kept as `1` and `2`.
fn two_sets(backend: Backend) -> Place {
    let place = Place::new(backend);
    place.write("src/large", text(1, 3_000_000));
    place.write("src/d/small", noise(2, 5000));
    place.ok("cd src; ln d/small link; ln -s nowhere symlink; mkfifo fifo; touch empty
              truncate -s 5M sparse; echo middle >> sparse; truncate -s 9M sparse; head -c 3M /dev/zero > zeros");
    place.ok("sis backup src own.sis --name first; cp -a src 1; echo more >> src/large; echo new > src/new
              sleep 0.1; sis backup src own.sis; cp -a src 2");
    place
}

/// The numbers that the copied sets have in FROM.
#[track_caller]
pub fn copied(outcome: &Outcome) -> Vec<u64> {
    outcome.json()["copied"].as_array().unwrap().iter().map(|set| set["number"].as_u64().unwrap()).collect()
}

fn sets_arrive_as_they_were_and_none_goes_twice(backend: Backend) {
    let mut place = two_sets(backend);
    let listed = |place: &Place, archive: &str| -> [Value; 2] {
        let list = |set| place.ok(&format!("sis list {archive} {set} --json")).json();
        [list("")["sets"].take(), list("--set 2")["entries"].take()]
    };
    let expected = listed(&place, "own.sis");
    assert!(expected.iter().all(Value::is_array));
    place.passphrase = Some("secret");
    let first = place.ok("sis transfer own.sis $A --encrypt --json").says("made a new archive");
    assert_eq!((copied(&first), &first.json()["warnings"]), (vec![1, 2], &json!([])));
    assert_eq!(listed(&place, "$A"), expected);
    place.assert_restores(1, "1");
    place.assert_restores(2, "2");

    let before = (place.save(), place.read("own.sis"));
    assert_eq!(copied(&place.ok("sis transfer $A third/ --decrypt --json")), [1, 2]);
    for command in
        ["sis transfer own.sis $A", "sis transfer $A own.sis --decrypt", "SIS_PASSWORD= sis transfer third own.sis"]
    {
        assert_eq!(place.ok(&format!("{command} --json")).json()["already_there"], json!([1, 2]));
    }
    assert!(before == (place.save(), place.read("own.sis")));

    let backup = place.ok("sis backup src $A --json").json();
    assert_eq!((&backup["read_files"], &backup["new_bytes"]), (&json!(0), &json!(0)));
    place.ok("sis check $A; SIS_PASSWORD= sis check third");
}

#[test]
fn either_format_takes_the_others_sets_and_stays_what_it_is() {
    let place = two_sets(Backend::Directory);
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/formats");
    Outcome::of(
        place.script(r#"cp "$F"/v1-plain.sis "$F"/v1-enc* "$F"/v1-pass* .; chmod u+w v1-*"#).env("F", fixtures),
    )
    .exits(0);
    place.ok("sis transfer v1-encrypted.sis $A --password-file v1-passphrase.txt --decrypt; sis check $A
              sis export v1-encrypted.sis one.tar --set 2 --password-file v1-passphrase.txt
              sis export $A two.tar --set 2; cmp one.tar two.tar");

    place.ok("mkdir many; touch many/{1..10}; sis backup many/* own.sis");
    let sent = place.ok("sis transfer own.sis v1-plain.sis --json").says("only its first eight sources");
    assert_eq!(copied(&sent), [1, 2, 3]);
    place.ok("sis check v1-plain.sis; sis upgrade v1-plain.sis --dry-run").says("from format 1");
    place.ok(&format!("sis restore v1-plain.sis out --set {}", sent.json()["copied"][1]["new_number"]));
    place.assert_same("2", "out");
    assert!(copied(&place.ok("sis transfer own.sis v1-plain.sis --json")).is_empty());
}

#[test]
fn nothing_is_decrypted_unasked_and_each_end_finds_its_passphrase() {
    let place = Place::new(Backend::File);
    place.ok("mkdir src; echo one > one; echo two > two; sis backup src plain.sis
              sis backup src a.sis --encrypt --password-file one");
    let plain = place.read("plain.sis");
    place.run("sis transfer a.sis plain.sis --password-file one").exits(1).says("--decrypt");
    place.run("sis transfer a.sis plain.sis --password-file one --to-password-file two").exits(1);
    place.run("sis transfer plain.sis new.sis --password-file one").exits(1).says("--encrypt");
    assert!(place.read("plain.sis") == plain && !place.path("new.sis").exists());

    let quiet = place.ok("sis transfer a.sis b.sis --password-command 'echo run >> runs; cat one'");
    assert!(place.read("runs") == b"run\n" && !quiet.stderr.contains("warning"), "{quiet:?}");
    place.run("setsid -w sis list b.sis").exits(1).says("--password-file");
    place.ok("sis transfer plain.sis b.sis --password-file one").says("Copied 1 set");

    place.ok("sis transfer plain.sis c.sis --to-password-file two");
    place.run("sis transfer a.sis c.sis --password-file one").exits(1).says("--to-password-file");
    place.ok("sis transfer a.sis c.sis --password-file one --to-password-command 'cat two'").says("Copied 1 set");
    assert_eq!(place.ok("sis list c.sis --password-file two --json").set_numbers(), [1, 2]);
}

#[test]
fn sets_can_be_chosen_and_an_older_one_says_that_it_is_now_the_latest() {
    let place = two_sets(Backend::File);
    place.ok("sis transfer own.sis $A --dry-run").says("first").says("Would copy 2 sets");
    place.run("sis transfer own.sis $A 1 nine").exits(1).says("no set nine");
    place.run("sis transfer missing.sis $A").exits(1).says("no archive");
    assert!(!place.path("x.sis").exists());
    place.ok("sis transfer own.sis $A latest").says("Set 2 is set 1 there");
    let before = place.save();
    assert_eq!(copied(&place.ok("sis transfer own.sis $A --dry-run --json")), [1]);
    assert!(place.save() == before);
    place.ok("sis transfer own.sis $A first").says("is now 2, though set 1 was made later");
    place.ok("sis forget $A --keep-last 1");
    assert_eq!(place.sets(), [1, 2]);
    assert_eq!(copied(&place.ok("sis transfer $A sorted.sis --json")), [2, 1]);
}

#[test]
fn either_end_may_be_a_pipe_but_not_the_other_end() {
    let place = two_sets(Backend::Directory);
    place.ok("sis transfer own.sis - 2 --to-password-command 'echo secret' |
              sis transfer - $A --decrypt --password-command 'cat > /dev/null; echo secret'");
    place.assert_restores(1, "2");
    place.run("sis transfer own.sis - > both.sis").exits(2).says("one set");
    place.ok("ln -s own.sis alias; ln -s x y");
    for ends in ["own.sis own.sis", "own.sis alias", "x y/", "- own.sis < own.sis"] {
        place.run(&format!("sis transfer {ends}")).exits(2).says("itself");
    }
}

#[test]
fn a_damaged_set_is_named_and_the_others_are_copied() {
    let place = Place::new(Backend::Directory);
    let mut packs = Vec::new();
    for set in 1..=5 {
        place.write("src/file", noise(set, if set == 2 { 3_000_000 } else { 50_000 }));
        packs.push(crate::nights::back_up(&place, set, "--parity 0"));
    }
    let mut data = place.objects()[&packs[1][0]].clone();
    data[2_500_000] ^= 1;
    place.set_object(&packs[1][0], Some(&data));
    place.set_object(&packs[2][1], None);
    place.ok("rm x/sets/4 x/spares/4");
    for (to, options) in [("plain.sis", ""), ("private/", "--to-password-command 'echo secret'")] {
        let outcome = place.run(&format!("sis transfer $A {to} {options} --json")).exits(4);
        assert_eq!((copied(&outcome), &outcome.json()["damaged"]), (vec![1, 5], &json!([2, 3, 4])));
        outcome.says("file of set 2 is lost").says("file list of set 3").says("set 4 is not copied");
    }
    place.ok("sis check plain.sis; SIS_PASSWORD=secret sis check private; sis restore plain.sis out");
    place.assert_same("5", "out");
    place.ok("sis transfer $A plain.sis 1 5");
}

#[test]
fn a_stopped_run_is_finished_by_the_next_which_sends_nothing_again() {
    let place = two_sets(Backend::Directory);
    let whole = place.ok("sis transfer own.sis whole/ --json").json()["new_bytes"].as_u64().unwrap();
    let mut new_bytes = Vec::new();
    for nth in 1.. {
        let kill = signal_at("KILL", "fsync,fdatasync,syncfs", nth);
        if place.run(&format!("rm -rf x; {kill} sis transfer own.sis $A")).code == Some(0) {
            break;
        }
        new_bytes.push(place.ok("sis transfer own.sis $A --json").json()["new_bytes"].as_u64().unwrap());
        assert_eq!(place.sets(), [1, 2]);
        place.ok("sis check $A");
    }
    assert!(new_bytes.contains(&whole) && new_bytes.contains(&0), "{new_bytes:?}");
    place.ok("rm -r x/sets/* x/spares/[12] x/receipts/* x/index/*");
    let again = place.ok("sis transfer own.sis $A --json");
    assert_eq!((copied(&again), &again.json()["read_bytes"]), (vec![1, 2], &json!(0)));
    place.assert_restores(2, "2");
}

#[test]
#[cfg(feature = "s3")]
fn sets_are_read_from_the_archive_though_the_cache_has_them() {
    let place = two_sets(Backend::S3);
    place.ok("sis transfer own.sis $A; sis list $A");
    let reads_set = |command: &str| {
        let log = place.ok(&format!("SIS_LOG=debug sis {command}")).stderr;
        log.lines().any(|line| line.contains("read") && line.contains("sets/1"))
    };
    assert!(!reads_set("list $A") && reads_set("transfer $A new.sis"));
    // Both ends are logged, so the other one must not have a set of this number.
    place.ok("sis forget own.sis 1");
    assert!(reads_set("transfer own.sis $A"));
}
