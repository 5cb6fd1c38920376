//! `--as-path` and `--ignore-inode`: sources that move, or whose inode numbers do.

use crate::common::Scratch;
use crate::common::disk::Disk;
use crate::need_root;
use crate::support::with_tree;

/// A tree at `src` whose mtimes are long past, with a hard link.
fn with_old_tree() -> Scratch {
    let scratch = with_tree();
    scratch.ok("ln src/a.txt src/docs/link; find src -exec touch -d '2020-01-01 12:00:00.5' {} +");
    scratch
}

#[track_caller]
fn files_read(scratch: &Scratch, arguments: &str) -> u64 {
    let outcome = scratch.ok(&format!("sis backup {arguments} x.sis --json")).json();
    assert_eq!(outcome["warnings"], serde_json::json!([]));
    outcome["read_files"].as_u64().unwrap()
}

#[test]
fn dated_snapshots_are_one_series_and_nothing_is_read_twice() {
    need_root!();
    let scratch = with_old_tree();
    let _disk = Disk::mount(&scratch, "disk", "btrfs", 128);
    scratch.ok("cd disk; btrfs subvolume create live; cp -a ../src/. live; btrfs subvolume snapshot -r live 24");
    scratch.ok("cd disk; echo more >> live/docs/b.txt; btrfs subvolume snapshot -r live 25; sleep 0.05");
    assert_eq!(files_read(&scratch, "disk/24 --as-path /srv/data"), 4);
    assert_eq!(files_read(&scratch, "disk/25 --as-path /srv//data/"), 1);
    scratch.ok("sis restore x.sis out; sis forget x.sis --keep-last 1; sis restore x.sis part /srv/data/docs/b.txt");
    scratch.assert_same("disk/25", "out");
    assert_eq!(scratch.set_numbers("x.sis"), [2]);

    scratch.ok("cd disk; rm -r live/docs; btrfs subvolume create live/docs; btrfs subvolume snapshot -r live 26");
    scratch.ok("sis backup disk/26 x.sis --as-path /srv/data").says("disk/26/docs is a nested subvolume");
}

#[test]
fn a_mount_point_that_is_empty_at_the_new_place_is_noticed() {
    need_root!();
    let scratch = with_old_tree();
    scratch.ok("mkdir src/mnt; cp -a src next");
    let _disk = Disk::mount(&scratch, "src/mnt", "tmpfs", 1);
    scratch.ok("echo data > src/mnt/file; sis backup src x.sis --as-path /srv");
    scratch.ok("sis backup next x.sis --as-path /srv").says("next/mnt is empty of data");
}

#[test]
fn as_path_stands_for_the_root_or_for_the_one_file() {
    let scratch = with_tree();
    scratch.ok("sis backup src/a.txt x.sis --as-path /srv/a.txt; sis backup src/a.txt x.sis --as-path /srv/");
    scratch.ok("sis backup src/a.txt src/docs/deep x.sis --as-path /srv");
    let sets = scratch.ok("sis list x.sis --json").json()["sets"].as_array().unwrap().clone();
    assert_eq!(Vec::from_iter(sets.iter().map(|set| set["root"].as_str().unwrap())), ["/srv"; 3]);
    assert_eq!(sets[0]["sources"], sets[1]["sources"]);

    scratch.run("sis backup src/a.txt new.sis --as-path /srv/b.txt").exits(2).says("would rename the file a.txt");
    for path in ["srv", "/srv/../x", "'~/x'"] {
        scratch.run(&format!("sis backup src new.sis --as-path {path}")).exits(2).says("must be an absolute path");
    }
    assert!(!scratch.exists("new.sis"));
}

#[test]
fn patterns_may_start_with_either_path() {
    let scratch = with_tree();
    let patterns = "--exclude /srv/data/docs/deep/ --exclude '/srv/data/*.bin' --exclude $PWD/src/a.txt";
    assert_eq!(files_read(&scratch, &format!("src --as-path /srv/data {patterns}")), 1);
    scratch.ok("sis restore x.sis out");
    assert_eq!(scratch.files("out"), "docs/b.txt");
    scratch.ok("sis backup src x.sis --as-path /srv/data --exclude $PWD/other/docs").says("start it with /srv/data");
}

#[test]
fn a_copy_is_not_read_again_and_its_new_metadata_is_saved() {
    let scratch = with_old_tree();
    assert_eq!(files_read(&scratch, "src --as-path /srv"), 4);
    scratch.ok("cp -a src copy; chmod 600 copy/copy.bin; setfattr -n user.note -v new copy/docs/b.txt");
    assert_eq!(files_read(&scratch, "copy --as-path /srv --ignore-inode"), 0);
    scratch.ok("sis restore x.sis out");
    scratch.assert_same("copy", "out");
}

#[test]
fn a_change_that_ignore_inode_misses_is_found_by_the_next_backup_without_it() {
    let scratch = with_old_tree();
    scratch.ok("sis backup src x.sis; echo BETA > src/docs/b.txt; touch -r src/a.txt src/docs/b.txt; sleep 0.05");
    assert_eq!(files_read(&scratch, "src --ignore-inode"), 0);
    scratch.assert_round_trip();
}

#[test]
fn an_mtime_that_proves_nothing_is_not_believed() {
    let scratch = with_old_tree();
    let set_times = "touch -r now src/docs/b.txt; touch -d @1 src/a.txt";
    // A disk with coarse times can give this one to a write both before and after the backup.
    scratch.ok(&format!("touch -d @$(($(date +%s) + 60)) now; {set_times}; sis backup src x.sis --ignore-inode"));
    scratch.ok(&format!("echo BETA > src/docs/b.txt; echo ALPHA > src/a.txt; {set_times}"));
    assert_eq!(files_read(&scratch, "src --ignore-inode"), 2);
    scratch.ok("sis restore x.sis out");
    scratch.assert_same("src", "out");
    assert_eq!(files_read(&scratch, "src --ignore-inode --rehash"), 4);
}
