//! An archive and its copy mend each other, though under different keys they share no chunk and no part of a list.

use crate::common::noise;
use crate::nights::{assert_restore, back_up, edit};
use crate::place::{Backend, Place};

const REPAIR: &str = "sis check --repair $A --from other/";

/// Two nights in `$A`, the second as deltas, and the packs of each: file data, then the list.
fn nights(backend: Backend) -> (Place, [Vec<String>; 2]) {
    let mut place = Place::new(backend);
    place.passphrase = Some("own");
    place.write("src/large", noise(1, 3_000_000));
    (0..400).for_each(|file| place.write(format!("src/{}/{file}", file % 2), noise(file, 300)));
    let first = back_up(&place, 1, "--encrypt");
    edit(&place, 2, "large");
    let second = back_up(&place, 2, "");
    place.ok("echo other > other.txt");
    (place, [first, second])
}

fn lose(place: &Place, packs: &[String]) {
    packs.iter().for_each(|pack| place.set_object(pack, None));
    place.run("sis check $A").exits(4).says("lost: set");
}

fn all_packs_come_back_either_way(backend: Backend) {
    let (place, packs) = nights(backend);
    place.ok("sis transfer $A other/ --to-password-file other.txt");
    lose(&place, &packs.concat());
    place.run(REPAIR).exits(1).says("--from-password-file");
    place.ok(&format!("{REPAIR} --from-password-file other.txt"));
    assert_restore(&place, 1..=2);

    place.run("rm other/packs/*; sis check other --password-file other.txt").exits(4);
    place.ok("sis check --repair other --password-file other.txt --from $A --from-password-command 'echo own'
              sis restore other out --password-file other.txt");
    place.assert_same("2", "out");
}

#[test]
fn all_packs_come_back_either_way_between_directories() {
    all_packs_come_back_either_way(Backend::Directory);
}

#[test]
#[cfg(feature = "s3")]
fn all_packs_come_back_either_way_with_a_bucket() {
    all_packs_come_back_either_way(Backend::S3);
}

#[test]
fn a_lost_base_whose_set_is_forgotten_comes_back_from_the_old_set_alone() {
    let (place, [first, _]) = nights(Backend::Directory);
    // While something is lost, `forget` frees nothing and so leaves the deltas as they are.
    place.ok("sis transfer $A other/ 1 --decrypt");
    lose(&place, &first[..1]);
    place.run("sis forget $A 1").exits(4);
    place.ok(REPAIR);
    assert_restore(&place, [2]);
}

#[test]
fn a_list_of_format_1_comes_back_from_a_copy_in_format_2() {
    let place = Place::new(Backend::Directory);
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/formats/v1-directory");
    crate::common::Outcome::of(place.script(r#"cp -r "$F" x; chmod -R u+w x"#).env("F", fixture)).exits(0);
    place.ok("sis export $A before.tar; sis transfer $A other/ --to-password-command 'echo other'; rm x/packs/*");
    place.run("sis check $A").exits(4);
    place.ok(&format!("SIS_PASSWORD=other {REPAIR}; sis export $A after.tar; cmp before.tar after.tar"));
}
