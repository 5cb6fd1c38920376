//! Choosing sets, and archives that travel through pipes and tar.

use crate::common::noise;
use crate::support::{with_archive, with_tree};

#[test]
fn a_set_is_chosen_by_number_name_or_latest() {
    let scratch = with_tree();
    let sets = ["--name monday", "--name 'day two'", ""].map(|name| {
        scratch.ok(&format!("echo more >> src/a.txt; sis backup src x.sis {name}"));
        scratch.snapshot("src")
    });
    assert_eq!(scratch.set_numbers("x.sis"), [1, 2, 3]);
    for (choice, set) in [("1", 0), ("monday", 0), ("2", 1), ("'day two'", 1), ("latest", 2)] {
        scratch.assert_set("x.sis", choice, &sets[set]);
    }
    scratch.ok("sis restore x.sis out");
    sets[2].assert_matches(&scratch.path("out"));
}

#[test]
fn a_choice_that_fits_no_set_or_several_is_an_error() {
    let scratch = with_tree();
    scratch.ok("sis backup src x.sis --name daily; sis backup src x.sis --name daily");
    for choice in ["daily", "weekly", "0", "3", "99999999999999999999999"] {
        scratch.run(&format!("sis restore x.sis out --set {choice}")).exits(1).says(choice);
    }
    assert!(!scratch.exists("out"));
}

#[test]
fn a_name_that_would_read_as_another_choice_is_refused() {
    let scratch = with_archive();
    for name in ["latest", "7", "''"] {
        scratch.run(&format!("sis backup src x.sis --name {name}")).exits(2);
    }
    assert_eq!(scratch.set_numbers("x.sis"), [1]);
}

#[test]
fn a_backup_goes_through_a_pipe() {
    let scratch = with_tree();
    scratch.write("src/large", noise(2, 5_000_000));
    scratch.ok("sis backup src - | sis restore - out");
    scratch.assert_same("src", "out");
    scratch.ok("sis backup src - | cat > x.sis; for c in list stats check; do cat x.sis | sis $c -; done");
    scratch.ok("sis restore - redirected < x.sis; sis restore <(cat x.sis) substituted");
    scratch.assert_same("src", "redirected");
    scratch.assert_same("src", "substituted");
}

#[test]
fn a_piped_archive_takes_further_sets() {
    let scratch = with_tree();
    let outcome = scratch.ok("sis backup src - --json | cat > x.sis; echo more >> src/a.txt");
    assert!(serde_json::from_str::<serde_json::Value>(&outcome.stderr).unwrap().is_object());
    scratch.assert_round_trip();
    assert_eq!(scratch.set_numbers("x.sis"), [1, 2]);
}

#[test]
fn a_pipe_that_breaks_is_an_error_at_both_ends() {
    let scratch = with_tree();
    scratch.write("src/large", noise(2, 5_000_000));
    scratch.run("sis backup src - | head -c 1000000 > cut").exits(1).says("Broken pipe");
    scratch.run("sis backup src - > /dev/full").exits(1).says("No space left");
    let outcome = scratch.run("cat cut | sis restore - out");
    assert!(matches!(outcome.code, Some(1 | 4)), "{outcome:?}");
    scratch.run("sis restore - out < /dev/null").exits(1);
}

#[test]
fn tar_unpacks_the_one_file_home_into_the_directory_home() {
    let scratch = with_archive();
    let first = scratch.snapshot("src");
    scratch.ok("echo more >> src/a.txt; sis backup src x.sis");
    for tar in ["tar", "bsdtar"] {
        assert_eq!(scratch.ok(&format!("mkdir {tar}; {tar} -xf x.sis -C {tar}")).stderr, "");
        scratch.ok(&format!("sis check {tar}; sis backup src {tar}"));
        scratch.assert_set(tar, 1, &first);
        scratch.assert_set(tar, 3, &scratch.snapshot("src"));
    }
}
