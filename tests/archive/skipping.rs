//! `--skip-if-unchanged`: when a set is not needed, and when it is.

use crate::common::{Scratch, noise};
use crate::support::{with_archive, with_tree};

const BACKUP: &str = "sis backup --skip-if-unchanged --json";

/// The set that stands for a backup with these arguments, and whether that is an earlier one.
#[track_caller]
fn outcome(scratch: &Scratch, arguments: &str) -> (u64, bool) {
    let json = scratch.ok(&format!("{BACKUP} {arguments}")).json();
    (json["set"].as_u64().unwrap(), json["skipped"].as_bool().unwrap())
}

#[test]
fn a_copy_with_other_inodes_and_ctimes_is_unchanged_in_both_formats() {
    let scratch = with_tree();
    scratch.ok(concat!("cp ", env!("CARGO_MANIFEST_DIR"), "/fixtures/formats/v1-plain.sis old.sis; chmod u+w old.sis"));
    scratch.ok("ln src/a.txt src/docs/twin; ln -s a.txt src/link; mkfifo src/fifo; truncate -s 5M src/holes");
    for (archive, set) in [("x.sis", 1), ("old.sis", 4)] {
        assert_eq!(outcome(&scratch, &format!("src {archive}")), (set, false));
        let before = scratch.read(archive);
        scratch.ok("rm -rf copy; cp -a src copy");
        assert_eq!(outcome(&scratch, &format!("copy --as-path $PWD/src {archive}")), (set, true));
        assert_eq!(outcome(&scratch, &format!("src --rehash {archive}")), (set, true));
        assert!(scratch.read(archive) == before);
    }
    scratch.ok("sis backup src x.sis --skip-if-unchanged").says("Nothing has changed since set 1: 6 files");
    scratch.ok("sis backup src x.sis --skip-if-unchanged --dry-run").says("No set would be added");
}

#[test]
fn every_change_that_a_restore_would_show_makes_a_set() {
    let scratch = with_tree();
    let same_times = "find src -exec touch -h -d 2020-01-01 {} +";
    scratch.ok(&format!("ln -s a src/link; truncate -s 1M src/zeros; {same_times}; sis backup src x.sis"));
    let changes = [
        "echo omega > src/a.txt",
        "chmod 600 src/a.txt",
        "chmod 700 src",
        "setfattr -n user.k -v v src/docs/b.txt",
        "ln -sf b src/link",
        "ln -f src/copy.bin src/docs/deep/c.bin",
        "cp --remove-destination src/docs/deep/c.bin src/copy.bin",
        "head -c 1M /dev/zero > src/zeros",
        "mv src/a.txt src/b.txt",
        "mkdir src/zz",
        "mv src/zeros src/zz",
        "rm src/zz/zeros",
    ];
    for (set, change) in (2..).zip(changes) {
        scratch.ok(&format!("{change}; {same_times}"));
        assert_eq!(outcome(&scratch, "src x.sis"), (set, false), "{change}");
        assert_eq!(outcome(&scratch, "src x.sis"), (set, true), "{change}");
    }
    scratch.ok("touch -d '2020-01-01 00:00:00.000000001' src/b.txt");
    assert_eq!(outcome(&scratch, "src x.sis"), (14, false));
    scratch.assert_set("x.sis", 14, &scratch.snapshot("src"));
}

#[test]
fn a_long_list_is_held_back_until_its_last_entry() {
    let scratch = Scratch::new();
    // The targets make a list of more than is held in memory.
    scratch.ok("mkdir -p src/a src/z; echo 1 > src/z/last");
    for number in 0..1300 {
        let target = String::from_iter(noise(number, 4000).iter().map(|byte| char::from(b'a' + byte % 26)));
        std::os::unix::fs::symlink(target, scratch.path(format!("src/a/{number}"))).unwrap();
    }
    scratch.ok("sis backup src x.sis; mv src old; cp -a old src");
    let before = scratch.read("x.sis");
    assert_eq!(outcome(&scratch, "src x.sis"), (1, true));
    assert!(scratch.read("x.sis") == before);
    scratch.ok("chmod 600 src/z/last");
    assert_eq!(outcome(&scratch, "src x.sis"), (2, false));
    scratch.ok("sis check x.sis");
    scratch.assert_set("x.sis", 2, &scratch.snapshot("src"));
}

#[test]
fn only_the_newest_set_of_the_series_stands_in_and_only_with_the_same_name_and_tags() {
    let scratch = with_archive();
    scratch.ok("sis backup src/docs x.sis; sis backup src x.sis --host other");
    assert_eq!(outcome(&scratch, "src x.sis"), (1, true));
    assert_eq!(outcome(&scratch, "src x.sis --name n"), (4, false));
    assert_eq!(outcome(&scratch, "src x.sis --name n --tag a,b"), (5, false));
    assert_eq!(outcome(&scratch, "src x.sis --name n --tag b --tag a"), (5, true));
    assert_eq!(outcome(&scratch, "src x.sis"), (6, false));
    // Set 7 came last, but rules take set 6 for the newest.
    scratch.ok("NO_FAKE_STAT=1 faketime '-2 days' sis backup src x.sis");
    assert_eq!(outcome(&scratch, "src x.sis"), (8, false));
}

#[test]
fn a_backup_that_leaves_a_file_out_is_not_skipped() {
    let scratch = Scratch::new();
    scratch.run_as_user("mkdir src; echo a > src/a; echo b > src/closed; chmod 0 src/closed").exits(0);
    for set in [1, 2] {
        assert_eq!(scratch.run_as_user(&format!("{BACKUP} src x.sis")).exits(3).json()["set"], set);
    }
}

#[test]
fn lost_contents_are_stored_again_and_make_a_set() {
    let scratch = with_tree();
    scratch.ok("sis backup src x/; rm $(ls -S x/packs/* | head -1)");
    assert_eq!(outcome(&scratch, "src x/"), (2, false));
    scratch.assert_set("x", 1, &scratch.snapshot("src"));
}

#[test]
fn contents_that_an_interrupted_backup_has_stored_again_make_a_set() {
    let scratch = with_tree();
    scratch.ok("sis backup src x/; rm $(ls -S x/packs/* | head -1); cp -a x later; sis backup src later
        cp -n later/packs/* x/packs/");
    assert_eq!(outcome(&scratch, "src x/"), (2, false));
    assert_eq!(outcome(&scratch, "src x/"), (2, true));
}

#[test]
fn a_damaged_set_does_not_stand_in_nor_one_before_it() {
    let scratch = with_tree();
    scratch.ok("sis backup src sound/; sis backup src sound/");
    for lost in ["x/sets/2", "x/{sets,spares}/2", "$(ls -S x/packs/* | tail -n +2)"] {
        scratch.ok(&format!("rm -rf x; cp -a sound x; rm {lost}"));
        assert_eq!(outcome(&scratch, "src x/"), (3, false), "{lost}");
        scratch.assert_set("x", 3, &scratch.snapshot("src"));
    }
}

#[test]
fn keep_within_keeps_a_set_for_as_long_as_it_stood_for_backups() {
    let scratch = with_tree();
    let on_day = |day: i32, command: &str| scratch.ok(&format!("NO_FAKE_STAT=1 faketime '{day} days' {command}"));
    on_day(-40, "sis backup src x.sis");
    scratch.ok("rm src/copy.bin");
    on_day(-30, "sis backup src x.sis");
    on_day(-3, &format!("{BACKUP} src x.sis")).says("\"skipped\":true");
    scratch.ok("rm src/a.txt");
    on_day(-2, &format!("{BACKUP} src x.sis"));
    scratch.ok("sis transfer x.sis copy.sis");
    for archive in ["x.sis", "copy.sis"] {
        scratch.ok(&format!("sis forget {archive} --keep-within 7d"));
        assert_eq!(scratch.set_numbers(archive), [2, 3]);
    }
    scratch.ok("sis forget x.sis --keep-within 1d");
    assert_eq!(scratch.set_numbers("x.sis"), [3]);
    // Format 1 takes such a set without its mark.
    scratch.ok(concat!("cp ", env!("CARGO_MANIFEST_DIR"), "/fixtures/formats/v1-plain.sis old.sis; chmod u+w old.sis"));
    assert_eq!(scratch.ok("sis transfer -q x.sis old.sis").stderr, "");
    assert_eq!(scratch.set_numbers("old.sis"), [1, 2, 4]);
}

#[test]
fn a_stream_with_the_same_bytes_is_unchanged() {
    let scratch = Scratch::new();
    assert_eq!(outcome(&scratch, "--stdin x.sis <<< rows"), (1, false));
    let before = scratch.read("x.sis");
    assert_eq!(outcome(&scratch, "--stdin-from-command 'echo rows' x.sis"), (1, true));
    assert!(scratch.read("x.sis") == before);
    assert_eq!(outcome(&scratch, "--stdin x.sis <<< cows"), (2, false));
}
