//! What `sis transfer` reads and what it stores, also where the two archives cut large files in different places.

use crate::common::noise;
use crate::common::trace::{READS, calls};
use crate::nights::edit;
use crate::place::{Backend, Place};
use crate::transfer::text;

const PRIVATE: &str = "SIS_PASSWORD=secret";

/// A field of a command's result.
#[track_caller]
fn figure(place: &Place, command: &str, field: &str) -> u64 {
    place.ok(&format!("{command} --json")).json()[field].as_u64().unwrap()
}

#[test]
fn a_large_content_is_found_under_other_cuts_and_stored_under_the_archives_own() {
    let place = Place::new(Backend::File);
    place.write("here/large", text(1, 3_000_000));
    place.write("there/renamed", text(1, 3_000_000));
    place.write("other/large", text(2, 3_000_000));
    place.ok(&format!("sis backup here $A; {PRIVATE} sis backup there to/ --encrypt; {PRIVATE} sis backup other to"));
    let transfer = format!("{PRIVATE} sis transfer $A to");
    assert_eq!(figure(&place, &transfer, "read_bytes"), 0);

    place.write("here/new", text(3, 3_000_000));
    place.ok("cp here/new here/copy; sis backup here $A; mv here moved; sis backup moved $A");
    assert_eq!(figure(&place, &transfer, "read_bytes"), 3_000_000);
    assert_eq!(figure(&place, &format!("{PRIVATE} sis backup moved to --rehash"), "new_bytes"), 0);
    place.ok(&format!("{PRIVATE} sis restore to out --set 5"));
    place.assert_same("moved", "out");
}

#[test]
fn under_the_same_cuts_only_the_missing_chunks_are_read() {
    let place = Place::new(Backend::File);
    place.write("src/large", text(1, 8_000_000));
    place.ok("sis backup src $A; sis transfer $A to.sis; echo more >> src/large");
    let new = figure(&place, "sis backup src $A", "new_bytes");
    assert_eq!(figure(&place, "sis transfer $A to.sis", "read_bytes"), new);
    place.ok("sis restore to.sis out");
    place.assert_same("src", "out");
}

#[test]
fn each_block_is_read_once_however_small_and_large_files_mix_in_it() {
    let place = Place::new(Backend::Directory);
    for number in 0..300 {
        place.write(format!("src/{number}"), text(number, if number % 100 == 50 { 2_500_000 } else { 3000 }));
    }
    place.ok("sis backup src $A");
    let reads = calls(&place, READS, "sis transfer x to.sis --to-password-command 'echo secret'");
    let of_packs = Vec::from_iter(reads.iter().filter(|line| line.contains("/x/packs/")));
    assert!((2..10).contains(&of_packs.len()), "{of_packs:#?}");
}

#[test]
fn a_history_of_nights_takes_about_as_much_in_its_copies() {
    let place = Place::new(Backend::Directory);
    place.write("src/database", text(1, 3_000_000));
    place.write("src/dump-0.sql", noise(2, 20_000));
    (0..20).for_each(|file| place.write(format!("src/text/{file}"), noise(10 + file, 20_000)));
    let size =
        |archive: &str| -> u64 { place.ok(&format!("cat {archive}/packs/* | wc -c")).stdout.trim().parse().unwrap() };
    let nightly = format!("{PRIVATE} sis transfer $A nightly/ --encrypt");
    place.ok(&format!("sis backup src $A; {nightly}"));
    let first = size("x");
    for night in 1..=4 {
        edit(&place, night, "database dump* text/*");
        place.ok(&format!("mv src/dump* src/dump-{night}.sql; sis backup src $A; {nightly}"));
    }
    place.ok(&format!("sis transfer $A plain/; {PRIVATE} sis transfer $A private/ --encrypt"));
    let later = size("x") - first;
    assert!(size("plain") - first < later * 6 / 5, "{} against {later}", size("plain") - first);
    // A random key's cuts may make one chunk dear, which would show too much in the later nights alone.
    for copy in ["nightly", "private"] {
        assert!(size(copy) < size("x") * 6 / 5, "{copy}: {} against {}", size(copy), size("x"));
    }
    place.ok("sis transfer $A whole/ --no-delta");
    assert!(size("whole") > 4 * first && later < first / 2);
    place.ok(&format!("{PRIVATE} sis check nightly; {PRIVATE} sis restore private out"));
    place.assert_same("src", "out");
}
