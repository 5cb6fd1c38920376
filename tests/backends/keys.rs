//! Several passphrases for one archive, and the ways to give one.

use serde_json::json;

use crate::common::Outcome;
use crate::common::trace::{WRITES, signal_at};
use crate::on_servers;
use crate::place::{Backend, Place};

on_servers!(each_key_opens_the_archive_until_it_is_removed[ssh, sftp]);

fn encrypted(backend: Backend) -> Place {
    let mut place = Place::new(backend);
    place.passphrase = Some("machine");
    place.ok("mkdir src; echo data > src/file; sis backup src $A --encrypt");
    place
}

/// Returns the key's id.
#[track_caller]
fn add(place: &Place, passphrase: &str) -> String {
    place.ok(&format!("SIS_NEW_PASSWORD={passphrase} sis key add $A --json")).json()["id"].as_str().unwrap().into()
}

fn each_key_opens_the_archive_until_it_is_removed(backend: Backend) {
    let mut place = encrypted(backend);
    let machine = place.ok("sis key list $A").says("in use").stdout[..8].to_owned();
    place.run(&format!("sis key remove $A {machine}")).exits(1).says("last key");
    let safe = add(&place, "safe");
    let keys = json!([{ "id": machine, "in_use": false }, { "id": safe, "in_use": true }]);
    assert_eq!(place.ok("SIS_PASSWORD=safe sis key list $A --json").json()["keys"], keys);
    place.ok("sis passphrase $A --new-password-command 'echo changed'");
    place.passphrase = Some("safe");
    let changed = place.ok("SIS_PASSWORD=changed sis key list $A").stdout[..8].to_owned();
    place.ok(&format!("sis key remove $A {changed}")).says("older copy");
    place.run("SIS_PASSWORD=changed sis list $A").exits(1).says("wrong passphrase");
    place.ok("sis check $A");
    place.assert_restores(1, "src");
}

#[test]
fn what_is_refused_or_only_tried_changes_nothing() {
    let place = encrypted(Backend::File);
    let safe = add(&place, "safe");
    let before = place.save();
    assert_eq!(add(&place, "safe"), safe);
    place.ok("SIS_NEW_PASSWORD=third sis key add $A --dry-run").says("Would add");
    place.ok(&format!("sis key remove $A {safe} --dry-run")).says("Would remove");
    place.ok("SIS_PASSWORD= setsid -w sis key list $A").says(&safe);
    for (command, complaint) in [
        (format!("SIS_PASSWORD=safe sis key remove $A {safe}"), "in use"),
        (format!("SIS_PASSWORD=wrong sis key remove $A {safe}"), "wrong passphrase"),
        ("sis key remove $A 1".into(), "sis key list"),
        ("setsid -w sis key add $A".into(), "--new-password-file"),
        ("SIS_NEW_PASSWORD=safe sis passphrase $A".into(), "has that passphrase"),
    ] {
        place.run(&command).exits(1).says(complaint);
    }
    assert!(place.save() == before);

    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/formats/v1-encrypted.sis");
    let script = r#"cat "$F" > old.sis; SIS_PASSWORD='fixture passphrase' SIS_NEW_PASSWORD=x sis key add old.sis"#;
    Outcome::of(place.script(script).env("F", fixture)).exits(1).says("sis upgrade old.sis");
}

/// Six keys make the config longer, so that it no longer fits where the old one lay.
#[test]
fn one_file_keeps_no_trace_of_a_removed_key_and_survives_kills_as_its_config_grows() {
    let place = encrypted(Backend::File);
    let ids = ["b", "c", "d", "e", "f"].map(|passphrase| add(&place, passphrase));
    let config = place.objects()["config"].clone();
    let salt = Vec::from_iter((0..4).map(|at| u8::from_str_radix(&ids[0][2 * at..][..2], 16).unwrap()));
    let wrapped = &config[memchr::memmem::find(&config, &salt).unwrap() + 20..][..32];
    let has_key = || memchr::memmem::find(&place.read("x.sis"), wrapped).is_some();
    assert!(has_key());
    let (before, remove) = (place.save(), format!("sis key remove $A {}", ids[0]));
    for nth in (1..).step_by(3) {
        place.put_back(&before);
        if place.run(&format!("{} {remove}", signal_at("KILL", WRITES, nth))).code == Some(0) {
            assert!(nth > 4);
            break;
        }
        // Either this finishes it, or it was finished.
        let again = place.run(&remove);
        assert!(again.code == Some(0) || again.stderr.contains("there is no key"), "{again:?}");
        assert!(!has_key(), "killed at write {nth}");
    }
    assert!(!has_key());
    place.ok("SIS_PASSWORD=c sis check $A");
}

#[test]
fn flags_win_over_variables_and_a_command_runs_only_when_it_is_needed() {
    let mut place = encrypted(Backend::File);
    place.passphrase = None;
    place.ok("echo machine > right; echo other > wrong; sis backup src plain.sis
              SIS_PASSWORD_FILE=right sis list $A
              SIS_PASSWORD_COMMAND='printf \"machine\\r\\n\"' sis list $A
              SIS_PASSWORD=machine SIS_PASSWORD_FILE=wrong SIS_PASSWORD_COMMAND=false sis list $A
              SIS_PASSWORD=other SIS_PASSWORD_FILE=missing sis list $A --password-command 'cat right'
              SIS_PASSWORD_COMMAND=false sis list $A --password-file right");
    place.run("SIS_PASSWORD_FILE=right SIS_PASSWORD_COMMAND='cat right' sis list $A").exits(2).says("both");
    place.run("sis list $A --password-file right --password-command 'cat right'").exits(2);
    place.run("sis list plain.sis --password-command 'touch ran'").exits(1).says("not encrypted");
    assert!(!place.path("ran").exists());
    place.ok("cp $A copy.sis; sis check --repair $A --from copy.sis --password-command 'echo run >> runs; cat right'");
    assert_eq!(place.read("runs"), b"run\n");
}

#[test]
fn a_command_that_gives_no_passphrase_is_an_error_and_makes_no_archive() {
    let place = Place::new(Backend::File);
    place.ok("mkdir src");
    for (command, complaint) in [
        ("echo secret; exit 3", "exit status: 3"),
        ("echo the agent is away >&2; false", "the agent is away"),
        ("no-such-program", "not found"),
        ("echo", "printed nothing"),
        ("yes", "limit of 1 MiB"),
    ] {
        let failed = place.run(&format!("sis backup src $A --encrypt --password-command '{command}'"));
        assert!(!failed.exits(1).says("password command").says(complaint).stderr.contains("secret"));
        assert!(!place.path("x.sis").exists());
    }
}
