//! An archive and its copy mend each other, though under different keys they share no chunk and no part of a list.

use crate::common::noise;
use crate::far_end::FarEnd;
use crate::nights::{assert_restore, back_up, edit};
use crate::place::{Backend, Place};
use crate::transfer::text;

const REPAIR: &str = "sis check --repair $A --from other/";

/// Two nights in `$A`, the second as deltas, and the packs of each: file data, then the list.
fn nights(backend: Backend) -> (Place, [Vec<String>; 2]) {
    let mut place = Place::new(backend);
    place.passphrase = Some("own");
    place.write("src/large", text(1, 3_000_000));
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

#[test]
fn all_packs_come_back_either_way() {
    let (place, packs) = nights(if cfg!(feature = "s3") { Backend::S3 } else { Backend::Directory });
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
fn a_client_that_may_only_append_keeps_a_copy_and_mends_its_own_archive_from_it() {
    let far = FarEnd::new();
    far.answer_with("exec sis serve --append-only root");
    far.ok("sis backup src own/; echo more >> src/deep/long; sis backup src own; export SIS_PASSWORD=far
            sis transfer own $U/copy --encrypt; rm own/packs/*; sis check --repair own --from $U/copy");
    far.answer_with("exec sis serve root");
    far.ok("rm root/copy/packs/*; export SIS_PASSWORD=far; sis check --repair $U/copy --from own
            sis transfer $U/copy $U/third; sis restore $U/third out");
    far.0.assert_same("src", "out");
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
