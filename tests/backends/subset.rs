//! `check --read-data-subset`

use crate::common::noise;
use crate::place::{Backend, PASSPHRASE, Place};

/// An archive of four sets, each with a pack of file data and one of its list.
fn four_sets(passphrase: Option<&'static str>) -> Place {
    let mut place = Place::new(Backend::Directory);
    place.passphrase = passphrase;
    for number in 1..=4 {
        place.write(format!("src{number}/file"), noise(number, 200_000));
        place.ok(&format!("sis backup src{number} $A {}", if passphrase.is_some() { "--encrypt" } else { "" }));
    }
    place
}

fn ruin_a_pack(place: &Place) {
    place.ok(
        "pack=$(find x/packs -size +150k -print -quit); dd if=/dev/zero of=$pack bs=4096 seek=1 count=20 conv=notrunc",
    );
}

#[test]
fn the_parts_read_each_pack_once_and_just_one_finds_the_damage() {
    let place = four_sets(None);
    ruin_a_pack(&place);
    place.ok("sis check $A --quick");
    let parts = [1, 2, 3].map(|part| place.run(&format!("sis check $A --read-data-subset {part}/3 --json")));
    let (damaged, sound): (Vec<_>, Vec<_>) = parts.iter().partition(|part| part.code == Some(4));
    assert!(sound.len() == 2 && sound.iter().all(|part| part.code == Some(0)));
    assert_eq!(damaged[0].json()["lost_files"][0]["path"], "file");
    assert_eq!(parts.iter().map(|part| part.json()["subset"]["packs"].as_u64().unwrap()).sum::<u64>(), 8);
}

#[test]
fn a_percentage_reads_that_much_and_says_so_with_the_key_or_without() {
    let place = four_sets(Some(PASSPHRASE));
    place.ok("sis check $A --read-data-subset 0.1%").says("read 1 of 8 packs").says("no damage in what was read");
    let half = place.ok("sis check $A --read-data-subset 50% --json").json()["subset"]["bytes"].as_u64().unwrap();
    assert!((400_000..700_000).contains(&half), "{half}");
    ruin_a_pack(&place);
    place.run("env -u SIS_PASSWORD sis check $A --read-data-subset 100%").exits(4).says("beyond its parity");
    for wrong in ["5", "0/2", "5% --quick", "5% --repair"] {
        place.run(&format!("sis check $A --read-data-subset {wrong}")).exits(2);
    }
}
