//! Disks with little room: work that fits is done, whatever the figure for free space suggests.

use crate::common::disk::Disk;
use crate::common::{Scratch, noise};
use crate::need_root;

const MEGABYTE: u64 = 1 << 20;

/// An archive of a system, and a root of 2 MB for it with a disk of this size at `home`.
fn small_root(scratch: &Scratch, home_megabytes: u64) -> [Disk<'_>; 2] {
    scratch.write("src/etc/hostname", "name\n");
    scratch.write("src/home/video", noise(1, 8 << 20));
    scratch.ok("sis backup src x.sis");
    let root = Disk::mount(scratch, "new", "tmpfs", 2);
    let home = Disk::mount(scratch, "new/home", "tmpfs", home_megabytes);
    scratch.ok("chmod 755 new new/home");
    [home, root]
}

#[test]
fn a_restore_that_fits_thanks_to_a_mount_inside_dest_is_done() {
    need_root!();
    let scratch = Scratch::new();
    let _disks = small_root(&scratch, 32);
    scratch.ok("sis restore x.sis new");
    scratch.assert_same_contents("src", "new");
}

#[test]
fn a_restore_that_does_not_fit_the_mount_inside_dest_fails_and_leaves_no_part_of_a_file() {
    need_root!();
    let scratch = Scratch::new();
    let _disks = small_root(&scratch, 4);
    scratch.run("sis restore x.sis new").fails().says("space");
    assert_eq!(scratch.ok("ls -A new/home").stdout, "");
}

/// Sixteen sets on a disk of 40 MB. Each pack is half a file that the last set has, and half one that it lacks.
fn half_used_packs(scratch: &Scratch) -> Disk<'_> {
    let disk = Disk::mount(scratch, "disk", "tmpfs", 40);
    for day in 0..16 {
        scratch.write("src/passing", noise(day, 1 << 20));
        scratch.write(format!("src/staying-{day}"), noise(100 + day, 1 << 20));
        scratch.ok("sis backup src disk/x/");
    }
    disk
}

fn fill_to_the_last_block(scratch: &Scratch) {
    scratch.run("cat /dev/zero > disk/filler").exits(1).says("No space left");
}

#[track_caller]
fn assert_only_the_last_set_remains(scratch: &Scratch, number: u64) {
    assert_eq!(scratch.ok("sis list disk/x --json").set_numbers(), [number]);
    scratch.ok("sis check disk/x");
    scratch.assert_restores("disk/x", number, &scratch.contents("src"));
}

#[test]
fn forget_reclaims_space_in_steps_that_fit_a_nearly_full_disk() {
    need_root!();
    let scratch = Scratch::new();
    let disk = half_used_packs(&scratch);
    let before = disk.used();
    scratch.ok("sis forget disk/x --keep-last 1");
    assert!(disk.used() < before - 10 * MEGABYTE, "{before} bytes became {}", disk.used());
    assert_only_the_last_set_remains(&scratch, 16);
}

#[test]
fn forget_with_no_room_to_copy_a_pack_says_what_it_forgot_and_finishes_once_there_is_room_for_one() {
    need_root!();
    let scratch = Scratch::new();
    let disk = half_used_packs(&scratch);
    fill_to_the_last_block(&scratch);
    let before = disk.used();

    let outcome = scratch.run("sis forget disk/x --keep-last 1");
    assert!(matches!(outcome.code, Some(0 | 1)), "{outcome:?}");
    let forgotten = 16 - scratch.ok("sis list disk/x --json").set_numbers().len();
    if forgotten > 0 {
        let said = format!("{}{}", outcome.stdout, outcome.stderr).to_lowercase();
        assert!(said.contains("forgot"), "{forgotten} sets are gone: {outcome:?}");
    }
    scratch.assert_restores("disk/x", 16, &scratch.contents("src"));

    scratch.ok("truncate -s -2M disk/filler; sis forget disk/x --keep-last 1");
    assert!(disk.used() < before - 12 * MEGABYTE, "{before} bytes became {}", disk.used());
    assert_only_the_last_set_remains(&scratch, 16);
}

#[test]
fn forget_deletes_unused_packs_from_a_disk_that_is_full_to_the_last_block() {
    need_root!();
    let scratch = Scratch::new();
    let disk = Disk::mount(&scratch, "disk", "tmpfs", 8);
    for day in 0..4 {
        scratch.write("src/passing", noise(day, 1 << 20));
        scratch.ok("sis backup src disk/x/");
    }
    fill_to_the_last_block(&scratch);
    let before = disk.used();
    scratch.ok("sis forget disk/x --keep-last 1");
    assert!(disk.used() <= before - 3 * MEGABYTE, "{before} bytes became {}", disk.used());
    assert_only_the_last_set_remains(&scratch, 4);
}
