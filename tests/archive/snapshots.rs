//! `backup --snapshot`, on a real btrfs.

use std::time::Duration;

use serde_json::{Value, json};

use crate::common::Scratch;
use crate::common::disk::Disk;
use crate::common::trace::Paused;
use crate::need_root;
use crate::support::with_tree;

/// A btrfs at `disk`. Its subvolume `data` has a copy of `src`, and the subvolume `docs/nested`, which has `inner`.
fn btrfs(scratch: &Scratch) -> Disk<'_> {
    let disk = Disk::mount(scratch, "disk", "btrfs", 200);
    scratch.ok("cd disk; btrfs subvolume create data; cp -a ../src/. data; ln data/a.txt data/docs/link");
    scratch.ok("cd disk/data/docs; btrfs subvolume create nested; btrfs subvolume create nested/inner
                echo one > nested/file; echo two > nested/inner/file; chown 7:8 nested; chmod 710 nested
                setfattr -n user.note -v kept nested; sleep 0.05");
    disk
}

#[track_caller]
fn back_up(scratch: &Scratch, arguments: &str) -> Value {
    let outcome = scratch.ok(&format!("sis backup {arguments} x.sis --json")).json();
    assert_eq!(outcome["warnings"], json!([]));
    outcome
}

fn snapshots(scratch: &Scratch) -> usize {
    scratch.ok("btrfs subvolume list -s disk").stdout.lines().count()
}

fn leftovers(scratch: &Scratch) -> usize {
    snapshots(scratch) + scratch.ok("ls -A disk").stdout.matches(".sis-snapshot-").count()
}

/// Stands still after it has taken its snapshots, and before it has read anything. The archive must exist.
fn pause<'a>(scratch: &'a Scratch, arguments: &str) -> Paused<'a> {
    scratch.ok("sis backup src x.sis");
    Paused::at(scratch, "flock", 1, "x.sis", &format!("sis backup --snapshot {arguments} x.sis"))
}

/// The processes that work in this test's directories and have these words in their command line.
fn processes(scratch: &Scratch, words: &str) -> Vec<String> {
    let home = scratch.path("").parent().unwrap().join("cache");
    let is_ours = |id: &String| {
        let text = |name| {
            String::from_utf8_lossy(&std::fs::read(format!("/proc/{id}/{name}")).unwrap_or_default()).replace('\0', " ")
        };
        text("cmdline").starts_with(words) && text("environ").contains(home.to_str().unwrap())
    };
    let ids = std::fs::read_dir("/proc").unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    ids.filter(is_ours).collect()
}

#[test]
fn a_set_from_snapshots_is_the_one_that_the_live_tree_gives() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    let before = scratch.snapshot("disk");
    let lists =
        ["disk", "disk/data", "disk/data/docs", "disk/data/a.txt", "disk/data/a.txt disk/data/docs/nested/inner"];
    for sources in lists {
        let live = back_up(&scratch, sources)["set"].clone();
        assert_eq!(back_up(&scratch, &format!("--snapshot {sources}"))["read_files"], 0, "{sources}");
        scratch.ok(&format!("sis diff x.sis {live} latest")).says("No differences");
    }
    assert_eq!(back_up(&scratch, "--snapshot --skip-if-unchanged disk")["set"], 2);
    scratch.ok("sis forget x.sis --keep-last 1");
    assert_eq!(scratch.set_numbers("x.sis"), [2, 4, 6, 8, 10]);
    scratch.assert_set("x.sis", 2, &before);
    before.assert_matches(&scratch.path("disk"));
    assert_eq!(leftovers(&scratch), 0);
}

#[test]
fn what_is_written_during_the_backup_is_in_the_next_set() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    let before = scratch.snapshot("disk/data");
    let backup = pause(&scratch, "disk/data");
    assert_eq!(snapshots(&scratch), 3);
    scratch.ok("cd disk/data; echo ALPHA > a.txt; rm copy.bin; echo ONE > docs/nested/file; mv docs moved; touch new");
    assert_eq!(backup.resume().exits(0).stderr, "");
    scratch.assert_set("x.sis", 2, &before);
    back_up(&scratch, "--snapshot disk/data");
    scratch.assert_set("x.sis", 3, &scratch.snapshot("disk/data"));
}

#[test]
fn a_file_that_changed_just_before_the_snapshot_is_read_again_next_time() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    let backup = Paused::if_reached(&scratch, "fsmount", 1, "sis backup --snapshot disk/data x.sis").unwrap();
    scratch.ok("echo BETA > disk/data/docs/b.txt; sleep 0.05");
    backup.resume().exits(0);
    assert_eq!(back_up(&scratch, "--snapshot disk/data")["read_files"], 1);
}

#[test]
fn a_directory_that_only_a_bind_mount_shows_gets_its_snapshots() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    let _place = Disk::mount(&scratch, "place", "tmpfs", 1);
    scratch.ok("mkdir place/bound 'place/sub vol'; mount --bind disk/data/docs place/bound
                btrfs subvolume create disk/other; echo old > disk/other/file
                mount -o subvol=other $(findmnt -no SOURCE disk) 'place/sub vol'; umount disk");
    let before = scratch.snapshot("place");
    let backup = pause(&scratch, "place/bound 'place/sub vol'");
    scratch
        .ok("echo BETA > place/bound/b.txt; echo TWO > place/bound/nested/inner/file; echo new > 'place/sub vol/file'");
    assert_eq!(backup.resume().exits(0).stderr, "");
    scratch.assert_set("x.sis", 2, &before);
}

#[test]
fn mounts_below_a_source_are_not_missed() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    let _other = Disk::mount(&scratch, "disk/data/tmp", "tmpfs", 1);
    scratch.ok("cd disk; btrfs subvolume create home; echo old > home/file; mkdir data/home; echo live > data/tmp/file
                mount --bind home data/home; touch data/bound; mount --bind ../src/a.txt data/bound");
    let before = scratch.snapshot("disk/data");
    let backup = pause(&scratch, "disk/data");
    scratch.ok("echo new > disk/home/file");
    let outcome = backup.resume().exits(0).says("disk/data/tmp is not in the snapshot").says("disk/data/bound is not");
    assert_eq!(outcome.stderr.lines().count(), 2);
    scratch.assert_set("x.sis", 2, &before);

    scratch.ok("rm x.sis; echo other > disk/home/other");
    back_up(&scratch, "--snapshot --one-file-system disk/data disk/data/home/file");
    scratch.ok("sis restore x.sis out; test -f out/home/file; test ! -e out/home/other; test -f out/docs/nested/file");
    assert_eq!(scratch.files("out/tmp"), "");
}

#[test]
fn excluded_subvolumes_get_no_snapshot_and_the_archive_and_cache_are_left_out() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    for exclusion in ["--exclude /docs", "--exclude nested", "--exclude-if-present b.txt"] {
        let backup = pause(&scratch, &format!("{exclusion} disk/data"));
        assert_eq!(snapshots(&scratch), 1);
        assert_eq!(backup.resume().exits(0).stderr, "");
    }

    scratch.ok("mkdir -p disk/data/cache/sis; touch disk/data/cache/sis/x; btrfs subvolume create disk/data/store");
    for archive in ["x.sis", "store"] {
        let backup =
            format!("XDG_CACHE_HOME=$PWD/disk/data/cache sis backup -v --snapshot disk/data disk/data/{archive}");
        let outcome = scratch.ok(&format!("sis backup -q src disk/data/{archive}; {backup}"));
        outcome.says(&format!("{archive} (the archive itself)")).says("cache/sis (the cache of sis)");
    }
}

#[test]
fn volumes_are_read_from_the_snapshot() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    scratch.ok("sis backup src src.sis; cd disk/data; cp -a ../../src clone; cp -a ../../src stub
                sis dedupe-dir clone --link clone; sis dedupe-dir stub --link stub --no-mount");
    back_up(&scratch, "--snapshot disk/data/clone");
    scratch.ok("sis restore x.sis one --link none; diff -r src one");
    back_up(&scratch, "--snapshot disk/data");
    scratch.ok("sis restore x.sis all --link none; diff -r src all/clone; diff -r src all/stub");
    scratch.run("sis backup --snapshot disk/data/stub x.sis").exits(1).says("it lies in a stub volume");
}

#[test]
fn a_running_backup_keeps_its_snapshots_and_no_other_backup_saves_them() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    let before = scratch.snapshot("disk");
    let backup = pause(&scratch, "disk");
    scratch.ok("sis backup --snapshot disk y.sis; sis backup -v disk y.sis").says("(the snapshots of a backup)");
    assert_eq!(snapshots(&scratch), 4);
    backup.resume().exits(0);
    for (archive, set) in [("x.sis", 2), ("y.sis", 1), ("y.sis", 2)] {
        scratch.assert_set(archive, set, &before);
    }
}

#[test]
fn snapshots_go_at_once_after_a_kill() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    let backup = pause(&scratch, "disk/data");
    assert_eq!(snapshots(&scratch), 3);
    // This kills the backup's whole process group.
    drop(backup);
    for _ in 0..3000 {
        if processes(&scratch, "sis backup").is_empty() {
            break;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    assert_eq!(leftovers(&scratch), 0);
}

#[test]
fn the_next_run_removes_what_a_power_cut_left_and_nothing_else() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    let backup = pause(&scratch, "disk/data");
    let [watcher] = &processes(&scratch, "sis backup --remove-snapshots")[..] else { panic!("not one watcher") };
    scratch.ok(&format!("kill -KILL {watcher}"));
    drop(backup);
    assert_eq!(leftovers(&scratch), 4);
    scratch.ok("cd disk; left=$(echo .sis-snapshot-*); flock $left true; btrfs subvolume snapshot -r data $left/mine
                mkdir .sis-snapshot-0123456789abcdef; btrfs subvolume snapshot -r data .sis-snapshot-0123456789abcdef/0");
    scratch.ok("sis backup --snapshot disk/data x.sis").says("cannot remove .sis-snapshot-");
    assert_eq!(snapshots(&scratch), 2);
    scratch.ok("cd disk; btrfs subvolume delete .sis-snapshot-*/mine");
    back_up(&scratch, "--snapshot disk/data");
    assert_eq!(leftovers(&scratch), 2);
    assert!(scratch.exists("disk/.sis-snapshot-0123456789abcdef/0/a.txt"));
}

#[test]
fn what_can_have_no_snapshot_is_refused_before_an_archive_is_made() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    let _other = Disk::mount(&scratch, "other", "tmpfs", 1);
    for dry_run in ["", "--dry-run"] {
        let backup = format!("sis backup --snapshot {dry_run} disk/data");
        scratch.run(&format!("{backup} other x.sis")).exits(1).says("other: it is not on btrfs");
        scratch.run_as_user(&format!("{backup} x.sis")).exits(1).says("that needs root");
    }
    scratch.ok("sis backup --snapshot --dry-run disk/data x.sis").says("a dry run takes no snapshot");

    let swap = "disk/data/docs/nested/swap";
    scratch.ok(&format!("touch {swap}; chattr +C {swap}; chmod 600 {swap}; fallocate -l 1M {swap}; mkswap {swap}"));
    let outcome =
        scratch.run(&format!("swapon {swap}; trap 'swapoff {swap}' EXIT; sis backup --snapshot disk/data x.sis"));
    outcome.exits(1).says("docs/nested: its subvolume has an active swap file");

    scratch.ok("mount -o remount,ro disk");
    scratch.run("sis backup --snapshot disk/data x.sis").exits(1).says("is read-only");
    assert!(!scratch.exists("x.sis"));
    assert_eq!(leftovers(&scratch), 0);
}

#[test]
fn a_file_that_a_long_write_may_have_torn_is_read_again() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    scratch.ok("truncate -s 2G disk/data/large; sleep 0.1");
    back_up(&scratch, "--snapshot disk/data");
    assert_eq!(back_up(&scratch, "--snapshot disk/data")["read_files"], 1);
}

#[test]
fn snapshots_that_are_given_the_name_of_those_of_sis_are_not_removed() {
    need_root!();
    let scratch = with_tree();
    let _disk = btrfs(&scratch);
    let paused = pause(&scratch, "disk/data");
    scratch.ok(
        "cd disk; name=$(echo .sis-snapshot-*); mv $name aside; mkdir $name; btrfs subvolume snapshot -r data $name/1",
    );
    paused.resume().exits(0).says("it has been renamed");
    scratch.ok("test -d disk/.sis-snapshot-*/1; rmdir disk/aside");
}
