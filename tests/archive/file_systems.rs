//! Restoring to real file systems.

use crate::common::disk::Disk;
use crate::common::{Scratch, noise};
use crate::need_root;
use crate::support::with_archive;

/// Eight copies of 4 MB: one large file, and forty small ones.
fn with_duplicates() -> Scratch {
    let scratch = Scratch::new();
    for copy in 0..8 {
        scratch.write(format!("src/{copy}/large"), noise(100, 3_000_001));
        (0..40).for_each(|n| scratch.write(format!("src/{copy}/{n}"), noise(n, 25_000)));
    }
    scratch.ok("chmod 600 src/3/*; truncate -s 1M src/sparse; head -c 1M /dev/zero > src/dense; sis backup src x.sis");
    scratch
}

fn assert_duplicates_are_cloned(kind: &str) {
    let scratch = with_duplicates();
    let disk = Disk::mount(&scratch, "disk", kind, 320);
    let empty = disk.used();
    scratch.ok("sis restore x.sis disk/out");
    let cloned = disk.used();
    assert!(cloned - empty < 8_000_000, "took {}", cloned - empty);
    scratch.assert_same("src", "disk/out");

    scratch.ok("for tree in src disk/out; do echo edit | dd of=$tree/0/large conv=notrunc; done; diff -r src disk/out");
    scratch.ok("sis restore x.sis disk/copies --link none");
    assert!(disk.used() - cloned > 32_000_000);
}

#[test]
fn duplicates_are_cloned_on_xfs() {
    need_root!();
    assert_duplicates_are_cloned("xfs");
}

#[test]
fn duplicates_are_cloned_on_btrfs() {
    need_root!();
    assert_duplicates_are_cloned("btrfs");
}

#[test]
fn ext4_gets_plain_copies_and_a_word_on_what_stubs_would_save() {
    need_root!();
    let scratch = with_duplicates();
    let _disk = Disk::mount(&scratch, "disk", "ext4", 64);
    scratch.ok("sis restore x.sis disk/out").says("--link stub");
    scratch.assert_same("src", "disk/out");
}

#[test]
fn too_little_space_is_reported_before_the_work_starts() {
    need_root!();
    let scratch = with_duplicates();
    let _disk = Disk::mount(&scratch, "disk", "tmpfs", 10);
    scratch.run("sis restore x.sis disk/out").exits(1).says("not enough free space");
    assert_eq!(scratch.ok("ls -A disk").stdout, "");
    // What is already there needs no room.
    scratch.ok("sis restore x.sis disk/out 0 1; sis restore x.sis disk/out 0 1");
}

#[test]
fn holes_and_clones_need_no_room() {
    need_root!();
    let scratch = Scratch::new();
    scratch.write("src/0", noise(1, 4_000_000));
    scratch.ok("for n in {1..40}; do cp src/0 src/$n; done; truncate -s 9G src/holes; sis backup src x.sis");
    let _disk = Disk::mount(&scratch, "disk", "btrfs", 120);
    scratch.ok("sis restore x.sis disk/out; cmp src/0 disk/out/40");
}

#[test]
fn a_file_system_without_xattrs_gets_the_data_and_a_warning() {
    need_root!();
    let scratch = with_archive();
    let _disk = Disk::mount(&scratch, "disk", "tmpfs", 4);
    scratch.ok("mkdir disk/ram; mount -t ramfs ramfs disk/ram; setfattr -n user.k -v v src/*; sis backup src x.sis");
    let outcome = scratch.ok("sis restore x.sis disk/ram/out; diff -r src disk/ram/out");
    assert_eq!(outcome.stderr.lines().count(), 1, "{outcome:?}");
}

#[test]
fn an_archive_on_a_read_only_disk_is_restored() {
    need_root!();
    let scratch = with_archive();
    let _disk = Disk::mount(&scratch, "disk", "tmpfs", 4);
    scratch.ok("cp x.sis disk; sis backup src disk/x/; mount -o remount,ro disk");
    for archive in ["disk/x.sis", "disk/x"] {
        scratch.assert_set(archive, 1, &scratch.snapshot("src"));
        scratch.run(&format!("sis backup src {archive}")).exits(1).says("Read-only file system");
    }
}

#[test]
fn the_space_check_can_be_overridden_and_only_warns_where_data_may_compress() {
    need_root!();
    let scratch = Scratch::new();
    scratch.ok("mkdir src; head -c 150M < <(yes) > src/text; sis backup src x.sis");
    let _small = Disk::mount(&scratch, "small", "tmpfs", 2);
    scratch.run("sis restore x.sis small/out").exits(1).says("--no-space-check");
    scratch.run("sis restore x.sis small/out --no-space-check").exits(1).says("No space left on device");
    let _disk = Disk::mount(&scratch, "disk", "btrfs", 120);
    scratch.ok("sis restore x.sis disk/out --dry-run").says("may run out of space");
}
