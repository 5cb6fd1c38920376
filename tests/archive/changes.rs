//! Later sets: they see every change, and pay for changes only.

use crate::common::trace::{self, Paused, READS};
use crate::common::{Scratch, let_files_age, noise};
use crate::support::with_tree;

fn files_read(scratch: &Scratch, command: &str) -> String {
    let lines = trace::calls(scratch, READS, command);
    let mut names: Vec<_> =
        lines.iter().filter_map(|line| line.split_once("/work/src/")?.1.split('>').next()).collect();
    names.sort();
    names.dedup();
    names.join(" ")
}

#[test]
fn an_unchanged_backup_reads_no_file_and_adds_at_most_64_kib() {
    let scratch = with_tree();
    (0..3000).for_each(|n| scratch.write(format!("src/many/{}/{n}", n % 50), noise(n, 40)));
    let_files_age();
    scratch.ok("sis backup src x.sis");
    let before = scratch.size("x.sis");
    assert_eq!(files_read(&scratch, "sis backup src x.sis"), "");
    assert!(scratch.size("x.sis") - before <= 64 << 10, "grew by {}", scratch.size("x.sis") - before);
    scratch.assert_set("x.sis", 2, &scratch.snapshot("src"));
}

#[test]
fn only_changed_files_are_read_unless_rehash_asks_for_all() {
    let scratch = with_tree();
    let_files_age();
    scratch.ok("sis backup src x.sis; sis backup src/docs x.sis; echo more >> src/a.txt");
    assert_eq!(files_read(&scratch, "sis backup src x.sis"), "a.txt");
    assert_eq!(files_read(&scratch, "sis backup src x.sis --rehash"), "a.txt copy.bin docs/b.txt docs/deep/c.bin");
}

#[test]
fn changes_that_keep_size_and_mtime_reach_the_next_set() {
    let changes = [
        "cp -p a.txt ../old; echo ALPHA > a.txt; touch -r ../old a.txt",
        "chmod 600 a.txt",
        "setfattr -n user.k -v v a.txt",
        "echo gamma > new; touch -r a.txt new; mv new a.txt",
        "cp -p copy.bin ../old; fallocate -p -o 8192 -l 8192 copy.bin; touch -r ../old copy.bin",
        "ln a.txt ../outside; ln -f a.txt docs/b.txt",
        "mv docs was; mkdir docs; echo BETA > docs/b.txt; touch -r was/b.txt docs/b.txt",
    ];
    let trees = changes.map(|_| with_tree());
    let_files_age();
    for (scratch, change) in trees.iter().zip(changes) {
        let first = scratch.snapshot("src");
        scratch.ok(&format!("sis backup src x.sis; cd src; {change}"));
        scratch.assert_round_trip();
        scratch.assert_set("x.sis", 1, &first);
    }
}

#[test]
fn an_edit_in_the_same_instant_as_a_backup_is_not_missed() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; for n in {1..9}; do echo $n > src/f; touch -d @1 src/f; sis backup src x.sis; done
        for n in {1..9}; do sis restore x.sis out$n --set $n; test $(< out$n/f) = $n; done");
}

#[test]
fn a_content_is_stored_once_whatever_the_paths_and_sets_that_use_it() {
    let scratch = Scratch::new();
    for copy in 0..4 {
        scratch.write(format!("src/{copy}/large{copy}"), noise(1, 9_000_000));
        (0..50).for_each(|n| scratch.write(format!("src/{copy}/{}", n + 100 * copy), noise(n + 2, 20_000)));
    }
    // Level 1 looks back too little for compression to hide a second copy.
    scratch.ok("sis backup src x.sis --level 1; mv src/0 elsewhere; sis backup elsewhere x.sis");
    assert!(scratch.size("x.sis") < 10_400_000, "{}", scratch.size("x.sis"));
    scratch.assert_set("x.sis", 2, &scratch.snapshot("elsewhere"));
}

#[test]
fn a_byte_inserted_into_a_large_file_costs_its_neighbourhood() {
    let scratch = Scratch::new();
    let mut bytes = noise(1, 40_000_000);
    scratch.write("src/image", &bytes);
    scratch.ok("sis backup src x.sis");
    let before = scratch.size("x.sis");
    bytes.insert(13_000_001, b'!');
    scratch.write("src/image", &bytes);
    scratch.assert_round_trip();
    assert!(scratch.size("x.sis") - before < 5_000_000, "grew by {}", scratch.size("x.sis") - before);
}

#[test]
fn a_file_that_changes_while_it_is_read_is_saved_whole_or_named() {
    let changes = [
        "seq 50000 >> src/busy",
        "truncate -s 1000 src/busy",
        "head -c $(stat -c %s src/busy) /dev/zero | dd of=src/busy conv=notrunc",
        "rm src/busy",
    ];
    for (size, change) in [50_000, 12_000_000].into_iter().flat_map(|size| changes.map(|change| (size, change))) {
        let scratch = with_tree();
        scratch.write("src/busy", noise(7, size));
        let backup = Paused::at(&scratch, READS, 1, "src/busy", "sis backup src x.sis");
        scratch.ok(change);
        let outcome = backup.resume();
        assert!(matches!(outcome.code, Some(0 | 3)), "{change}: {outcome:?}");
        scratch.ok("sis check x.sis; sis restore x.sis out; diff -r -x busy src out");
        let saved = std::fs::read(scratch.path("out/busy")).ok();
        let is_whole = saved == Some(noise(7, size)) || saved == std::fs::read(scratch.path("src/busy")).ok();
        assert!(is_whole || outcome.stderr.contains("busy"), "{change} of {size} bytes: {outcome:?}");
        scratch.assert_round_trip();
    }
}

#[test]
fn entries_that_vanish_or_change_type_after_they_are_listed_leave_a_sound_set() {
    for change in
        ["rm -r src/docs/*", "rm src/docs/b.txt; mkfifo src/docs/b.txt", "rm -r src/docs; ln -s ../secret src/docs"]
    {
        let scratch = with_tree();
        scratch.write("secret/b.txt", "private");
        let backup = Paused::at(&scratch, "getdents64", 1, "src/docs", "sis backup src x.sis");
        scratch.ok(change);
        let outcome = backup.resume();
        assert!(matches!(outcome.code, Some(0 | 3)), "{change}: {outcome:?}");
        scratch.ok("sis check x.sis; sis restore x.sis out; cmp src/copy.bin out/copy.bin");
        scratch.run("grep -r -D skip private out").exits(1);
    }
}
