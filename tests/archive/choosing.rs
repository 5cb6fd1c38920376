//! Choosing a set by its host, tags, source and time.

use crate::common::Scratch;
use crate::support::with_history;

/// Each set has a file `id` with its own number in it.
fn fleet() -> Scratch {
    let scratch = Scratch::new();
    scratch.ok(r#"mkdir www db; n=0
        save() { n=$((n + 1)); echo $n > $2/id; faketime -f "@2026-12-$1" sis backup -q "$2" x/ "${@:3}"; }
        save '01 03:00:00' www --host a; save '01 14:00:20' www --host b --tag keep,v1; save '02 03:00:00' db --host a
        save '03 03:00:00' www --host a --tag keep; save '04 03:00:00' www --host b"#);
    scratch
}

#[test]
fn each_flag_narrows_what_latest_means_in_every_command() {
    let scratch = fleet();
    for (flags, number) in [
        ("--host a", 4),
        ("--host a --host b", 5),
        ("--tag keep", 4),
        ("--tag keep,v1", 2),
        ("--source db", 3),
        ("--source $PWD/www/../db/", 3),
        ("--at 2026-12-01", 2),
        ("--at '2026-12-01 14:00'", 2),
        ("--at '2026-12-01 13:59'", 1),
        ("--at 2026-12-01T15:59+02:00", 1),
        ("--at yesterday", 4),
        ("--at 2d", 3),
        ("--at 2d --source www --host a", 1),
    ] {
        let sis = |command: &str| scratch.ok(&format!("faketime '2026-12-04 12:00:00' sis {command} {flags}"));
        assert_eq!(sis("cat x id").stdout, format!("{number}\n"), "{flags}");
        assert_eq!(sis("list x id --json").json()["set"]["number"], number, "{flags}");
        for command in ["restore x out --dry-run", "export x /dev/null", "stats x", "diff x"] {
            assert_eq!(sis(&format!("{command} --json")).json()["set_info"]["number"], number, "{command} {flags}");
        }
    }
}

#[test]
fn commands_for_many_sets_take_all_that_match() {
    let scratch = fleet();
    assert_eq!(scratch.ok("sis list x --json --host a --at 2026-12-02").set_numbers(), [1, 3]);
    assert_eq!(scratch.ok("sis find x id --json --tag keep").json()["searched_sets"], 2);
    scratch.ok("sis transfer x all.sis --host b; sis transfer x last.sis latest --source www --at 2026-12-02");
    assert_eq!(scratch.ok("sis cat all.sis id --set 1; sis cat all.sis id; sis cat last.sis id").stdout, "2\n5\n2\n");
    assert_eq!(scratch.set_numbers("last.sis"), [1]);
    scratch.ok("sis forget x --source www --at 2026-12-03 --keep-last 1");
    assert_eq!(scratch.set_numbers("x"), [2, 3, 4, 5]);
}

#[test]
fn a_choice_that_nothing_fits_or_that_could_be_read_two_ways_is_refused() {
    let scratch = fleet();
    scratch.run("sis restore x out --host c").exits(1).says("no set matches --host; try: sis list x");
    scratch.run("sis restore x out --at 2026-11-30").exits(1).says("no set matches --at");
    scratch.run("sis restore x out --set 3 --host b").exits(2).says("set 3 is not among");
    scratch.run("sis restore x out --at 01/12/2026").exits(2).says("two ways");
    scratch.run("sis restore x out --at 3m").exits(2).says("months or minutes");
    assert!(!scratch.exists("out"));
}

#[test]
fn a_source_is_one_that_was_named_and_not_their_root() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p top/{0..9}; touch top/9/f; sis backup top x/; sis backup top/* x/; sis backup top/9/f x/
        echo a | sis backup --stdin --stdin-filename dump.sql x/");
    for (source, numbers) in [("top", [1]), ("top/0", [2]), ("top/9", [2]), ("top/9/f", [3]), ("dump.sql", [4])] {
        assert_eq!(scratch.ok(&format!("sis list x --json --source {source}")).set_numbers(), numbers, "{source}");
    }
}

#[test]
fn a_time_goes_by_when_sets_were_made_and_not_by_their_numbers() {
    let scratch = fleet();
    scratch.ok("sis transfer x y.sis 4; sis transfer x y.sis 1");
    assert_eq!(scratch.ok("sis cat y.sis id --at 2026-12-31").stdout, "4\n");
}

#[test]
fn latest_says_which_it_took_only_where_there_are_several_series() {
    let scratch = fleet();
    let made = format!("5, made 2026-12-04 03:00:00 on b of {}", scratch.path("www").display());
    let outcome = scratch.ok("sis restore x out");
    assert!(outcome.stderr.contains(&format!("in 3 series, the latest is set {made}")), "{outcome:?}");
    assert!(outcome.stdout.starts_with(&format!("Set {made}\n")), "{outcome:?}");
    for flags in ["--set 5", "--host b"] {
        assert_eq!(scratch.ok(&format!("sis cat x id {flags}")).stderr, "");
    }
}

#[test]
fn an_older_set_never_stands_in_for_a_damaged_one_that_may_be_meant() {
    let scratch = with_history();
    scratch.ok("echo junk | tee x/sets/3 x/spares/3");
    scratch.run("sis cat x docs/notes.txt --at 2026-12-03").exits(4).says("set 3 is lost").says("--set 2");
    assert_eq!(scratch.ok("sis cat x docs/notes.txt --at 2026-12-01").stdout, "one\n");
    assert_eq!(scratch.ok("sis cat x late.txt --source src; sis cat x late.txt").stdout, "late\nlate\n");
}
