//! An ARCHIVE that is something else, damaged, or in use.

use crate::common::trace::{Paused, WRITES};
use crate::common::{Scratch, noise};
use crate::support::{with_archive, with_tree};

fn commands(archive: &str) -> [String; 6] {
    ["list @", "stats @", "check @", "check --repair @", "restore @ out", "backup src @"]
        .map(|command| format!("sis {}", command.replace('@', archive)))
}

#[test]
fn other_files_and_directories_are_refused_and_left_as_they_are() {
    let scratch = with_tree();
    scratch.write("random.sis", noise(5, 300_000));
    scratch.ok("echo hello > notes; tar -cf own.tar src; gzip -k own.tar; tar -cf empty.tar -T /dev/null
        mkdir -p project/{packs,sets}; echo x=1 > project/config; tar -cf lookalike.tar -C project config packs
        mkdir photos; echo x > photos/cat.jpg");
    let before = scratch.snapshot(".");
    for other in ["notes", "random.sis", "own.tar", "own.tar.gz", "empty.tar", "lookalike.tar", "project", "photos/"] {
        for command in commands(other) {
            let outcome = scratch.run(&command).exits(1).says(other.trim_end_matches('/'));
            assert!(outcome.stderr.contains("not a"), "{command}: {outcome:?}");
        }
    }
    before.assert_matches(&scratch.path("."));
}

#[test]
fn a_missing_archive_is_named_and_not_made_by_reading_it() {
    let scratch = with_tree();
    for command in ["absent.sis", "absent/"].iter().flat_map(|archive| commands(archive).into_iter().take(5)) {
        scratch.run(&command).exits(1).says("absent");
    }
    assert_eq!(scratch.ok("ls").stdout, "src\n");
}

#[test]
fn swapped_arguments_harm_nothing() {
    let scratch = with_archive();
    let before = scratch.snapshot(".");
    scratch.run("sis backup x.sis src").exits(1);
    scratch.run("sis restore src x.sis").exits(1);
    scratch.run("sis backup src/*.txt src/*.bin").exits(1);
    before.assert_matches(&scratch.path("."));
}

#[test]
fn a_file_cut_short_never_passes_for_an_older_archive() {
    let scratch = with_archive();
    let (first, first_tree) = (scratch.size("x.sis") as usize, scratch.snapshot("src"));
    scratch.write("src/new", noise(2, 400_000));
    scratch.ok("sis backup src x.sis");
    let whole = scratch.read("x.sis");
    for length in [600, first / 2, first - 1024, first, first + 200_000] {
        scratch.write("cut.sis", &whole[..length]);
        for command in ["sis restore cut.sis out", "sis check cut.sis", "sis check --quick cut.sis"] {
            let outcome = scratch.run(command);
            assert!(matches!(outcome.code, Some(1 | 4)), "{command} at {length}: {outcome:?}");
        }
        assert!(scratch.read("cut.sis") == whole[..length]);
    }
    scratch.run("sis restore cut.sis first --set 1").exits(0);
    first_tree.assert_matches(&scratch.path("first"));
}

#[test]
fn a_torn_tail_is_harmless() {
    let scratch = with_archive();
    scratch.write("x.sis", [scratch.read("x.sis"), noise(3, 70_001)].concat());
    scratch.ok("sis check x.sis; echo more >> src/a.txt");
    scratch.assert_round_trip();
}

/// Set 1 has `early`; set 2 adds `late`, in a block of its own that is then damaged.
fn with_damaged_block() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("src/early", noise(1, 200_000));
    scratch.ok("sis backup src x.sis --name sound");
    scratch.write("src/late", noise(2, 200_000));
    scratch.ok("cp src/late src/twin; sis backup src x.sis --name struck");
    scratch.zero_from("x.sis", &noise(2, 200_000)[50_000..50_032], 100_000);
    scratch
}

#[test]
fn after_a_damaged_block_the_other_files_are_restored_and_the_lost_ones_named() {
    let scratch = with_damaged_block();
    scratch.run("sis restore x.sis out").exits(4).says("late").says("twin");
    assert_eq!(scratch.files("out"), "early");
    assert!(scratch.read("out/early") == noise(1, 200_000));
    scratch.ok("sis restore x.sis first --set 1; sis restore x.sis part early");
}

#[test]
fn overwrite_keeps_a_file_whose_replacement_is_damaged() {
    let scratch = with_damaged_block();
    scratch.write("out/late", "all that is left");
    scratch.run("sis restore x.sis out --overwrite").exits(4);
    assert_eq!(scratch.read("out/late"), b"all that is left");
}

#[test]
fn check_names_the_sets_and_files_that_damage_affects_and_changes_nothing() {
    let scratch = with_damaged_block();
    let before = scratch.read("x.sis");
    let outcome = scratch.run("sis check x.sis").exits(4).says("set 2").says("late").says("twin");
    assert!(!format!("{outcome:?}").contains("early"), "{outcome:?}");
    scratch.ok("sis check --quick x.sis");
    assert!(scratch.read("x.sis") == before);
}

#[test]
fn a_second_writer_is_turned_away_and_the_first_finishes() {
    let scratch = with_archive();
    scratch.write("src/new", noise(2, 400_000));
    let first = Paused::at(&scratch, WRITES, 1, "x.sis", "sis backup src x.sis");
    for command in ["sis backup src x.sis", "sis forget x.sis 1", "sis check --repair x.sis"] {
        scratch.run(command).exits(1).says("x.sis").says("another");
    }
    scratch.ok("sis restore x.sis meanwhile; test ! -e meanwhile/new");
    first.resume().exits(0);
    assert_eq!(scratch.set_numbers("x.sis"), [1, 2]);
    scratch.assert_set("x.sis", 2, &scratch.snapshot("src"));
}

#[test]
fn writers_that_race_to_make_an_archive_lose_no_set_that_they_report() {
    for archive in ["x.sis", "x/"] {
        let scratch = with_tree();
        let race = format!(
            "for n in {{1..6}}; do (sis backup -q src {archive} && echo won || test $? = 1) & writers+=($!); done
             for writer in ${{writers[@]}}; do wait $writer; done"
        );
        let winners = scratch.ok(&race).stdout.lines().count() as u64;
        assert_eq!(scratch.set_numbers(archive), Vec::from_iter(1..=winners));
        scratch.ok(&format!("sis check {archive}"));
        scratch.assert_set(archive, "latest", &scratch.snapshot("src"));
    }
}
