//! Damage to a base reaches the deltas that are made of it: `check` names them, a backup avoids the base, and a copy of
//! the base heals them all.

use std::collections::BTreeSet;
use std::fs;

use crate::common::noise;
use crate::nights::{assert_restore, back_up, deltas, edit};
use crate::on_every_backend;
use crate::place::{Backend, Place};

on_every_backend!(the_old_version_alone_heals_all_later_sets);

/// A set and a path.
type Losses = BTreeSet<(u64, String)>;

/// Set 1 has only `steady`. Set 2 adds `large` and `small`, which each later set edits, but the last rewrites `small`.
struct Chains {
    place: Place,
    /// The packs of file data of sets 2 and 3.
    bases: String,
    middle_links: String,
}

impl Chains {
    fn new(backend: Backend) -> Self {
        let place = Place::new(backend);
        place.write("src/steady", noise(1, 1000));
        back_up(&place, 1, "");
        place.write("src/large", noise(2, 2_200_000));
        place.write("src/small", noise(3, 20_000));
        let bases = back_up(&place, 2, "").remove(0);
        // This makes the pack of deltas larger than that of the file list, and than its parity.
        place.write("src/large", [place.read("src/large"), noise(4, 40_000)].concat());
        edit(&place, 3, "large small");
        let middle_links = back_up(&place, 3, "").remove(0);
        edit(&place, 4, "large small");
        back_up(&place, 4, "");
        edit(&place, 5, "large");
        place.write("src/small", noise(5, 20_000));
        back_up(&place, 5, "");
        assert!(deltas(&place) >= 8);
        Self { place, bases, middle_links }
    }
}

/// Zeroes the first half of an object.
fn ruin(place: &Place, name: &str) {
    let mut bytes = place.objects().remove(name).unwrap();
    let half = bytes.len() / 2;
    bytes[..half].fill(0);
    place.set_object(name, Some(&bytes));
}

fn reported(place: &Place, options: &str) -> Losses {
    let report = place.run(&format!("sis check $A --json {options}")).exits(4).json();
    assert_eq!(report["lost_sets"], serde_json::json!([]));
    let files = report["lost_files"].as_array().unwrap().iter();
    files.map(|file| (file["set"].as_u64().unwrap(), file["path"].as_str().unwrap().to_owned())).collect()
}

/// What restores leave out. Each file that they do write must be right.
fn not_restored(place: &Place) -> Losses {
    let mut losses = Losses::new();
    for set in place.sets() {
        let (ended, before) = (place.run(&format!("rm -rf out; sis restore $A out --set {set}")), losses.len());
        for file in fs::read_dir(place.path(set.to_string())).unwrap().map(Result::unwrap) {
            match fs::read(place.path("out").join(file.file_name())) {
                Ok(bytes) => assert!(bytes == fs::read(file.path()).unwrap(), "{file:?}"),
                Err(_) => _ = losses.insert((set, file.file_name().into_string().unwrap())),
            }
        }
        ended.exits(if losses.len() > before { 4 } else { 0 });
    }
    losses
}

#[test]
fn check_names_each_file_that_a_missing_link_takes_with_it() {
    let Chains { place, bases, middle_links } = Chains::new(Backend::Directory);
    let saved = place.save();
    for (pack, first) in [(bases, 2), (middle_links, 3)] {
        place.set_object(&pack, None);
        let (large, small) =
            ((first..=5).map(|set| (set, "large".into())), (first..=4).map(|set| (set, "small".into())));
        let expected = Losses::from_iter(large.chain(small));
        assert_eq!(not_restored(&place), expected);
        assert_eq!(reported(&place, ""), expected);
        assert_eq!(reported(&place, "--quick"), expected);
        place.put_back(&saved);
    }
}

#[test]
fn check_names_each_file_that_a_ruined_link_takes_with_it() {
    let Chains { place, bases, middle_links } = Chains::new(Backend::File);
    let saved = place.save();
    for pack in [bases, middle_links] {
        ruin(&place, &pack);
        let lost = not_restored(&place);
        assert!(lost.contains(&(5, "large".into())), "{lost:?}");
        assert_eq!(reported(&place, ""), lost);
        // A repair may save more, and must lose no more.
        let left = reported(&place, "--repair");
        assert!(left.is_subset(&lost));
        assert_eq!(not_restored(&place), left);
        place.put_back(&saved);
    }
}

#[test]
fn a_lost_base_of_file_lists_costs_the_sets_that_need_it_until_another_archive_gives_it_back() {
    let place = Place::new(Backend::Directory);
    (0..100).for_each(|n| place.write(format!("src/{n}"), "x".repeat(n)));
    place.write("src/noise", noise(1, 100_000));
    let list = back_up(&place, 1, "").remove(1);
    place.ok("cp -r x copy; touch src/7");
    back_up(&place, 2, "");
    place.set_object(&list, None);
    for options in ["", "--quick"] {
        let report = place.run(&format!("sis check $A --json {options}")).exits(4).json();
        assert_eq!(report["lost_sets"], serde_json::json!([1, 2]));
    }
    place.run("sis restore $A out --set 2").exits(4);
    place.ok("touch src/8");
    back_up(&place, 3, "");
    assert_restore(&place, [3]);
    place.ok("sis check --repair $A --from copy; sis check $A");
    assert_restore(&place, 1..=3);
}

#[test]
fn a_backup_does_not_depend_on_a_base_that_is_harmed() {
    let flip = |place: &Place, name: &str| {
        let mut bytes = place.objects().remove(name).unwrap();
        bytes[100] ^= 1;
        place.set_object(name, Some(&bytes));
    };
    let harms: [fn(&Place, &str); 3] = [flip, ruin, |place, name| place.set_object(name, None)];
    let place = Place::new(Backend::Directory);
    place.write("src/file", noise(1, 300_000));
    let base = back_up(&place, 1, "").remove(0);
    place.write("src/file", noise(1, 340_000));
    let middle_link = back_up(&place, 2, "").remove(0);
    assert_eq!(deltas(&place), 1);
    edit(&place, 3, "file");
    let saved = place.save();
    for pack in [base, middle_link] {
        for harm in harms {
            harm(&place, &pack);
            place.ok(&format!("sis backup src $A; rm -f x/{pack}"));
            place.assert_restores(3, "src");
            place.put_back(&saved);
        }
    }
}

#[test]
fn parity_mends_a_base_for_all_its_deltas() {
    let Chains { place, bases, middle_links } = Chains::new(Backend::Directory);
    let saved = place.save();
    for pack in [bases, middle_links] {
        let mut bytes = saved[&pack].clone();
        bytes[100] ^= 1;
        place.set_object(&pack, Some(&bytes));
    }
    assert_eq!(not_restored(&place), Losses::new());
    assert_eq!(reported(&place, ""), Losses::new());
    place.ok("sis check --repair $A");
    assert!(place.save() == saved);
}

fn assert_heals(place: &Place, donor: &str) {
    place.run("sis check $A").exits(4).says("set 5: large");
    place.ok(&format!("sis check --repair $A --from {donor}; sis check $A"));
    assert_restore(place, place.sets());
}

fn the_old_version_alone_heals_all_later_sets(backend: Backend) {
    let Chains { place, bases, .. } = Chains::new(backend);
    ruin(&place, &bases);
    assert_heals(&place, "2");
}

#[test]
fn another_archive_with_the_missing_link_heals_all_later_sets() {
    let Chains { place, bases, middle_links } = Chains::new(Backend::Directory);
    let saved = place.save();
    for (pack, set) in [(bases, 2), (middle_links, 3)] {
        place.set_object(&pack, None);
        place.ok(&format!("sis backup {set} {set}.sis"));
        assert_heals(&place, &format!("{set}.sis"));
        place.put_back(&saved);
    }
}

#[test]
fn the_newest_version_heals_its_own_set_without_its_bases() {
    let Chains { place, bases, .. } = Chains::new(Backend::Directory);
    place.set_object(&bases, None);
    assert!(reported(&place, "--repair --from 5").iter().all(|(set, _)| *set < 5));
    assert_restore(&place, [5]);
}

#[test]
fn what_is_left_of_a_chain_outlasts_forget_and_repair() {
    // Either donor also gives the bases of a forgotten set.
    let cases = [(Backend::File, 3, "2"), (Backend::Directory, 2, "2"), (Backend::Directory, 2, "2.sis")];
    for (backend, forgotten, donor) in cases {
        let Chains { place, bases, .. } = Chains::new(backend);
        ruin(&place, &bases);
        for command in [&format!("forget $A {forgotten}"), "check --repair $A", "forget $A 4"] {
            let ended = place.run(&format!("sis {command}"));
            assert!(matches!(ended.code, Some(0 | 4)), "{ended:?}");
        }
        assert_eq!(place.sets().len(), 3);
        place.ok("sis backup 2 2.sis");
        assert_heals(&place, donor);
    }
}

#[test]
fn forget_keeps_the_bases_of_deltas_that_are_out_of_sight() {
    let Chains { place, middle_links, .. } = Chains::new(Backend::Directory);
    place.run(&format!("mv x/{middle_links} away; sis forget $A 2 3")).exits(4);
    place.ok(&format!("mv away x/{middle_links}; sis check $A"));
    assert_eq!(place.sets(), [1, 4, 5]);
    assert_restore(&place, [4, 5]);
}
