//! Damage to every part of a small archive in turn: data, index, sets, configs, parity and tar headers.

use crate::common::noise;
use crate::place::{Backend, PASSPHRASE, Place};

const SECTOR: usize = 512;

fn small_archive(backend: Backend, command: &str) -> Place {
    let place = Place::new(backend);
    place.write("src/noise", noise(1, 9000));
    place.write("src/dir/text", "text");
    place.ok(command);
    place
}

/// Harms the bytes from every `step` on, then has `verify` judge, and expects the archive back as it was.
fn sweep(place: &Place, step: usize, harm: impl Fn(&mut [u8]), verify: impl Fn()) {
    let saved = place.save();
    let mut cases = 0;
    for (name, bytes) in &saved {
        let path = if place.backend == Backend::File { name.clone() } else { format!("x/{name}") };
        for start in (0..bytes.len()).step_by(step) {
            let mut damaged = bytes.clone();
            harm(&mut damaged[start..]);
            if damaged != *bytes {
                println!("{name} at {start}");
                place.write(&path, damaged);
                verify();
                assert!(place.read(&path) == *bytes);
                cases += 1;
            }
        }
    }
    assert!(cases > 30 && place.save() == saved, "{cases}");
}

fn zero_a_sector(bytes: &mut [u8]) {
    bytes[..SECTOR].fill(0);
}

fn garble_4_kib(bytes: &mut [u8]) {
    bytes.iter_mut().take(4096).for_each(|byte| *byte ^= 0xa5);
}

fn is_harmless(place: &Place) {
    place.assert_restores(1, "src");
    place.run("sis check $A").exits(4);
    place.ok("sis check --repair $A");
}

#[test]
fn any_zeroed_sector_is_harmless() {
    for backend in [Backend::File, Backend::Directory] {
        let place = small_archive(backend, "sis backup src $A");
        sweep(&place, SECTOR, zero_a_sector, || is_harmless(&place));
    }
}

#[test]
fn any_run_of_4_kib_is_harmless_wherever_it_starts() {
    let place = small_archive(Backend::File, "sis backup src $A");
    sweep(&place, SECTOR - 3, garble_4_kib, || is_harmless(&place));
}

#[test]
fn an_archive_that_went_through_a_pipe_is_as_well_protected() {
    let place = small_archive(Backend::File, "sis backup src - | cat > $A");
    let piped = place.read("x.sis");
    for start in (0..piped.len()).step_by(2 * SECTOR) {
        println!("at {start}");
        let mut damaged = piped.clone();
        garble_4_kib(&mut damaged[start..]);
        place.write("x.sis", damaged);
        is_harmless(&place);
        place.ok("sis check $A");
    }
}

#[test]
fn any_zeroed_sector_of_an_encrypted_archive_is_mended_without_the_passphrase() {
    let place = small_archive(Backend::File, &format!("SIS_PASSWORD='{PASSPHRASE}' sis backup src $A --encrypt"));
    sweep(&place, SECTOR, zero_a_sector, || drop(place.ok("sis check --repair $A")));
}

#[test]
fn backup_and_forget_work_on_top_of_harmless_damage() {
    let place = small_archive(Backend::File, "sis backup src $A");
    let sound = place.read("x.sis");
    for start in (0..sound.len()).step_by(5 * SECTOR) {
        println!("at {start}");
        let mut damaged = sound.clone();
        garble_4_kib(&mut damaged[start..]);
        place.write("x.sis", damaged);
        place.ok("sis backup src $A; sis forget $A 1; sis check --repair $A");
        place.assert_restores(2, "src");
    }
}
