//! An encrypted archive shows nothing, and opens only to its passphrase.

use std::collections::BTreeMap;

use crate::common::noise;
use crate::on_every_backend;
use crate::place::{Backend, PASSPHRASE, Place};

on_every_backend!(
    no_name_id_or_content_shows,
    a_wrong_or_missing_passphrase_changes_nothing,
    a_passphrase_for_a_plain_archive_is_an_error,
    a_new_passphrase_rewrites_no_data_and_erases_the_old_key,
    swapped_objects_are_refused,
);

fn encrypted(backend: Backend) -> Place {
    let mut place = Place::new(backend);
    place.passphrase = Some(PASSPHRASE);
    place.write("src/telltale-name", noise(1, 100_000));
    place.ok("sis backup src $A --encrypt --name telltale-set");
    place
}

fn holds(saved: &BTreeMap<String, Vec<u8>>, needle: &[u8]) -> bool {
    let has = |bytes: &[u8]| memchr::memmem::find(bytes, needle).is_some();
    saved.iter().any(|(name, bytes)| has(name.as_bytes()) || has(bytes))
}

fn no_name_id_or_content_shows(backend: Backend) {
    let (place, plain) = (encrypted(backend), Place::new(backend));
    let content = noise(1, 100_000);
    plain.write("src/telltale-name", &content);
    plain.ok("sis backup src $A");
    let (id, hidden, plain) = (blake3::hash(&content), place.save(), plain.save());
    // Noise does not compress, so the search does find these where they are not hidden.
    for needle in [&content[5000..5032], &id.as_bytes()[8..24]] {
        assert!(holds(&plain, needle) && !holds(&hidden, needle));
    }
    for needle in ["telltale", PASSPHRASE, &id.to_hex()[..16]] {
        assert!(!holds(&hidden, needle.as_bytes()), "{needle}");
    }
    // Nor may anything be merely compressed: this is how a zstd frame starts.
    assert!(holds(&plain, b"\x28\xb5\x2f\xfd") && !holds(&hidden, b"\x28\xb5\x2f\xfd"));
    place.assert_restores(1, "src");
}

fn a_wrong_or_missing_passphrase_changes_nothing(backend: Backend) {
    let place = encrypted(backend);
    let before = place.save();
    place.ok("tar -cf t.tar src; echo new > new");
    for command in [
        "backup src $A",
        "restore $A out",
        "list $A",
        "forget $A 1",
        "import t.tar $A",
        "export $A out",
        "diff $A 1 src",
        "passphrase $A --new-password-file new",
    ] {
        place.run(&format!("SIS_PASSWORD=wrong sis {command}")).exits(1).says("passphrase");
        place.run(&format!("unset SIS_PASSWORD; setsid -w sis {command}")).exits(1).says("--password-file");
    }
    place.run("SIS_PASSWORD=wrong sis check --repair $A").exits(1).says("passphrase");
    assert!(place.save() == before && !place.path("out").exists());
}

fn a_passphrase_for_a_plain_archive_is_an_error(backend: Backend) {
    let place = Place::new(backend);
    place.ok("mkdir src; echo secret > password; tar -cf t.tar src");
    place.run("SIS_PASSWORD=secret sis backup src $A").exits(1).says("--encrypt");
    place.ok("sis backup src $A");
    let before = place.save();
    for command in [
        "SIS_PASSWORD=secret sis backup src $A",
        "sis backup src $A --password-file password",
        "sis backup src $A --password-file password --encrypt",
        "sis import t.tar $A --password-file password",
        "sis restore $A out --password-file password",
        "sis passphrase $A --new-password-file password",
    ] {
        place.run(command).exits(1).says("not encrypted");
    }
    assert!(place.save() == before);
}

pub fn a_new_passphrase_rewrites_no_data_and_erases_the_old_key(backend: Backend) {
    let mut place = encrypted(backend);
    let before = place.objects();
    place.ok("echo 'battery staple' > new; sis passphrase $A --new-password-file new");
    place.run("sis list $A").exits(1).says("passphrase");
    place.passphrase = Some("battery staple");
    let after = place.objects();
    let changed: Vec<_> = before.keys().filter(|&name| before[name] != after[name]).collect();
    assert_eq!(changed, ["config", "spares/config"]);
    // Every part of the old configs that is not padding or a fixed field: the wrapped key, and its parity.
    let is_random = |part: &&[u8]| part.iter().filter(|byte| !byte.is_ascii()).count() >= 4;
    let parts: Vec<_> = changed.iter().flat_map(|&name| before[name].chunks(32)).filter(is_random).collect();
    let saved = place.save();
    assert!(parts.len() > 20 && !parts.iter().any(|part| holds(&saved, part)));
    place.ok("sis check $A");
    place.assert_restores(1, "src");
}

/// A small object with another name of the same length in its descriptors, and their checksums put right.
fn renamed(mut object: Vec<u8>, name: &str) -> Vec<u8> {
    for descriptor in object.chunks_mut(512).filter(|sector| sector.starts_with(b"sis-obj")) {
        descriptor[8..][..name.len()].copy_from_slice(name.as_bytes());
        let checksum = blake3::hash(&descriptor[..504]);
        descriptor[504..].copy_from_slice(&checksum.as_bytes()[..8]);
    }
    object
}

fn swapped_objects_are_refused(backend: Backend) {
    let place = encrypted(backend);
    place.ok("echo later > src/later; sis backup src $A");
    let objects = place.objects();
    for kind in ["sets", "spares"] {
        let name = format!("{kind}/2");
        place.set_object(&name, Some(&renamed(objects[&format!("{kind}/1")].clone(), &name)));
    }
    place.ok("SIS_PASSWORD= setsid -w sis check $A");
    place.run("sis restore $A out").exits(4).says("set 2");
    place.run("sis check $A").exits(4);
    assert!(!place.path("out").exists());
}

#[test]
fn a_password_file_means_the_same_however_it_was_saved() {
    let place = encrypted(Backend::File);
    let utf16: Vec<u8> = "\u{feff}correct horse\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let spellings = ["correct horse", "correct horse\n", "correct horse\r\n", "\u{feff}correct horse\r\n"];
    for bytes in spellings.map(str::as_bytes).into_iter().chain([&utf16[..]]) {
        place.write("password", bytes);
        place.ok("unset SIS_PASSWORD; sis list $A --password-file password").says("telltale-set");
    }
    place.run("echo 'correct horse ' > password; sis list $A --password-file password").exits(1).says("passphrase");
}

#[test]
fn an_empty_passphrase_makes_no_archive() {
    let place = Place::new(Backend::File);
    place.ok("mkdir src; echo > empty");
    for command in
        ["sis backup src $A --encrypt --password-file empty", "SIS_PASSWORD= setsid -w sis backup src $A --encrypt"]
    {
        assert!(matches!(place.run(command).says("pass").code, Some(1 | 2)));
        assert!(!place.path("x.sis").exists());
    }
}

#[test]
fn the_chunks_of_a_known_file_differ_between_archives() {
    let place = Place::new(Backend::File);
    place.write("src/large", noise(1, 4_000_000));
    place.write("edited/large", [&noise(1, 4_000_000)[..2_000_000], &noise(2, 100)].concat().repeat(2));
    // What a second set adds depends on where the first one's file was cut.
    let added = |archive: &str| {
        let script =
            format!("export SIS_PASSWORD=x; sis backup -q src {archive} --encrypt; sis backup --json edited {archive}");
        place.ok(&script).json()["new_bytes"].as_u64().unwrap()
    };
    let sizes = ["a.sis", "b.sis", "c.sis"].map(added);
    assert!(sizes[0] != sizes[1] || sizes[1] != sizes[2], "{sizes:?}");
}
