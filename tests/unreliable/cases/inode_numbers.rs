//! Two disks behind one mount, where unrelated files have the same device and inode number.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::snapshot::Snapshot;
use crate::common::{Scratch, let_files_age, noise};
use crate::contents::assert_same_metadata;
use crate::mounts::Mount;
use crate::need_root;
use crate::support::LOCAL_ARCHIVES;

/// With this option of bindfs, files with equal mtimes have equal ctimes, as if written in one tick of the clock.
const EQUAL_CTIMES: &str = "--ctime-from-mtime";

#[track_caller]
fn assert_collide(scratch: &Scratch, one: &str, other: &str) {
    let identity = |path: &str| fs::metadata(scratch.path(path)).map(|it| (it.dev(), it.ino())).unwrap();
    assert_eq!(identity(one), identity(other), "the test needs {one} and {other} to have the same numbers");
}

/// Mounts two disks on which each file has a twin with the same numbers, mode, mtime and ctime.
///
/// | name | the twins have | hard links |
/// | --- | --- | --- |
/// | `unequal` | other sizes | yes |
/// | `small`, `large` | one size, and other bytes in one place | yes |
/// | `single` | one size, and other bytes | no |
/// | `equal` | the same bytes | yes |
fn mount_twins(scratch: &Scratch) -> Mount<'_> {
    let mount = Mount::bindfs(scratch, ["back/one", "back/two"], &[EQUAL_CTIMES]);
    for (mark, disk) in [(1, "back/one"), (2, "back/two")] {
        let mut large = noise(1, 2_200_000);
        large[2_100_000] = mark;
        scratch.write(format!("{disk}/unequal"), noise(2, 100 * usize::from(mark)));
        scratch.write(format!("{disk}/small"), [mark; 5000]);
        scratch.write(format!("{disk}/large"), large);
        scratch.write(format!("{disk}/single"), [mark; 6000]);
        scratch.write(format!("{disk}/equal"), noise(3, 7000));
        scratch.ok(&format!(
            "cd {disk}; for name in unequal small large equal; do ln $name $name.link; done; touch -d 2020-02-02 *"
        ));
    }
    for name in ["unequal", "small", "large", "single", "equal"] {
        assert_collide(scratch, &format!("mnt/one/{name}"), &format!("mnt/two/{name}"));
    }
    mount
}

/// Asserts that a tree has the bytes of `back`, and that its hard links are those of `back` and no others. The twins
/// called `equal` are passed over: nothing that the mount shows tells which of their four names belong together.
#[track_caller]
fn assert_is_true_copy(scratch: &Scratch, tree: &str) {
    scratch.assert_same_contents("back", tree);
    let mut expected = Snapshot::of(&scratch.path("back"));
    expected.0.retain(|name, _| name.file_stem().is_none_or(|stem| stem != "equal"));
    assert_same_metadata(&expected, &scratch.path(tree));
}

#[test]
fn backup_gives_each_twin_its_own_bytes_and_keeps_true_hard_links() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = mount_twins(&scratch);
    // The second backup may take files over from the first.
    for out in ["first", "second"] {
        scratch.ok(&format!("sis backup mnt x.sis; sis restore x.sis {out}"));
        assert_is_true_copy(&scratch, out);
    }
}

#[test]
fn backup_does_not_join_equal_files_that_have_more_names_than_their_link_count() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = mount_twins(&scratch);
    scratch.ok("sis backup mnt x.sis; sis restore x.sis out; echo edit >> out/one/equal");
    scratch.ok("cmp back/two/equal out/two/equal; cmp back/two/equal out/two/equal.link");
}

#[test]
fn backup_tells_twins_apart_that_lie_in_different_batches() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = mount_twins(&scratch);
    // The mount lies below the root of the set, which is on a native file system.
    scratch.ok("touch other; SIS_BATCH=2 sis backup mnt other x.sis; sis restore x.sis out");
    assert_is_true_copy(&scratch, "out/mnt");
    let links = scratch.ok("stat -c %h out/mnt/*/equal*").stdout;
    assert_eq!(links, "1\n1\n1\n1\n");
}

/// Backs up twins of one size and mtime, lets their disks change places, and backs up again.
/// `settings` are variables for the second backup.
fn assert_swapped_disks_are_read_again(options: &[&str], settings: &str) {
    let scratch = Scratch::new();
    let _mount = Mount::bindfs(&scratch, ["back/one/disk", "back/two/disk"], options);
    scratch.write("back/one/disk/file", "the accounts");
    scratch.write("back/two/disk/file", "a love story");
    scratch.ok("touch -d 2020-02-02 back/one/disk/file; sleep 0.1; touch -d 2020-02-02 back/two/disk/file");
    assert_collide(&scratch, "mnt/one/disk/file", "mnt/two/disk/file");
    let_files_age();
    let before = scratch.contents("back");
    scratch.ok("sis backup mnt x.sis; mv mnt/one mnt/aside; mv mnt/two mnt/one; mv mnt/aside mnt/two");
    scratch.ok(&format!("{settings} sis backup mnt x.sis"));
    scratch.assert_restores("x.sis", 1, &before);
    scratch.assert_restores("x.sis", 2, &scratch.contents("back"));
}

#[test]
fn a_second_backup_notices_that_the_disks_changed_places() {
    need_root!();
    assert_swapped_disks_are_read_again(&[], "");
}

#[test]
fn a_second_backup_notices_that_the_disks_changed_places_even_if_ctimes_are_equal() {
    need_root!();
    assert_swapped_disks_are_read_again(&[EQUAL_CTIMES], "");
}

#[test]
fn a_second_backup_notices_that_the_disks_changed_places_even_if_they_lie_in_different_batches() {
    need_root!();
    assert_swapped_disks_are_read_again(&[EQUAL_CTIMES], "SIS_BATCH=1");
}

/// Puts an archive on the second disk, and on the first an entry `twin` of the same type and with the same numbers.
/// The archive's one set has `twin` with other bytes. Returns the archive's path.
fn archive_with_a_twin(scratch: &Scratch, spelling: &str) -> String {
    let file = if spelling.ends_with('/') { "twin/inside" } else { "twin" };
    scratch.write(format!("src/{file}"), "as it was saved");
    scratch.write(format!("back/one/{file}"), "as it is today");
    scratch.ok(&format!("sis backup src {spelling}; cp -a {spelling} back/two"));
    let archive = format!("mnt/two/{spelling}");
    assert_collide(scratch, "mnt/one/twin", &archive);
    archive
}

#[test]
fn backup_saves_an_entry_with_the_numbers_of_the_archive_and_still_leaves_the_archive_out() {
    need_root!();
    for spelling in LOCAL_ARCHIVES {
        let scratch = Scratch::new();
        let _mount = Mount::two_disks(&scratch);
        let archive = archive_with_a_twin(&scratch, spelling);
        scratch.ok(&format!("sis backup mnt {archive}; sis restore {archive} out"));
        scratch.assert_same_contents("back/one", "out/one");
        assert_eq!(scratch.ok("ls -A out/two").stdout, "");
    }
}

#[test]
fn backup_accepts_a_sole_source_with_the_numbers_of_the_archive() {
    need_root!();
    for spelling in LOCAL_ARCHIVES {
        let scratch = Scratch::new();
        let _mount = Mount::two_disks(&scratch);
        let archive = archive_with_a_twin(&scratch, spelling);
        scratch.ok(&format!("sis backup mnt/one/twin {archive}"));
        let root = if spelling.ends_with('/') { "back/one/twin" } else { "back/one" };
        scratch.assert_restores(&archive, 2, &scratch.contents(root));
    }
}

#[test]
fn restore_replaces_an_entry_with_the_numbers_of_the_archive() {
    need_root!();
    for spelling in LOCAL_ARCHIVES {
        let scratch = Scratch::new();
        let _mount = Mount::two_disks(&scratch);
        let archive = archive_with_a_twin(&scratch, spelling);
        scratch.ok(&format!("sis restore {archive} mnt/one --overwrite; sis check {archive}"));
        scratch.assert_same_contents("src", "back/one");
    }
}

#[test]
fn export_replaces_a_file_with_the_numbers_of_the_archive() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = Mount::two_disks(&scratch);
    let archive = archive_with_a_twin(&scratch, "x.sis");
    scratch.ok(&format!("sis export {archive} mnt/one/twin --overwrite; sis check {archive}"));
    assert_eq!(scratch.ok("tar -xOf back/one/twin ./twin").stdout, "as it was saved");
}

/// Saves the twins as set 1, and as set 2 a tree in which `two/small` and `two/large` have the bytes of their twins.
fn save_true_and_confused_sets(scratch: &Scratch) {
    scratch.ok("cp -a back model; sis backup model x.sis
        for name in small large; do cp -p model/one/$name model/two/$name; done; sis backup model x.sis");
}

#[test]
fn diff_compares_each_twin_by_its_own_bytes() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = mount_twins(&scratch);
    save_true_and_confused_sets(&scratch);
    let with_other_content = |set: u64| -> Vec<String> {
        let report = scratch.ok(&format!("sis diff x.sis {set} ./mnt --json")).json();
        let differences = report["differences"].as_array().unwrap().iter();
        let changed =
            differences.filter(|it| it["change"] != "changed" || it["fields"].to_string().contains("content"));
        changed.map(|it| it["path"].as_str().unwrap().to_owned()).collect()
    };
    assert_eq!(with_other_content(1), Vec::<String>::new());
    assert_eq!(with_other_content(2), ["two/large", "two/large.link", "two/small", "two/small.link"]);
}

#[test]
fn restore_judges_each_twin_in_dest_by_its_own_bytes() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = mount_twins(&scratch);
    save_true_and_confused_sets(&scratch);
    let before = scratch.contents("back");
    scratch.ok("sis restore x.sis mnt --set 1");
    scratch.run("sis restore x.sis mnt --set 2").exits(3).says("mnt/two/small").says("mnt/two/large");
    before.assert_matches(&scratch.path("back"));
    scratch.ok("sis restore x.sis mnt --set 2 --overwrite");
    scratch.assert_same_contents("model", "back");
}

#[test]
fn restore_does_not_take_a_twin_for_a_hard_link_that_is_already_there() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = mount_twins(&scratch);
    scratch
        .ok("mkdir -p src/one src/two; cp -p back/one/small src/one; ln src/one/small src/two; sis backup src x.sis");
    scratch.run("sis restore x.sis mnt").exits(3).says("mnt/two/small");
}

#[test]
fn cp_gives_each_twin_its_own_bytes_and_keeps_true_hard_links() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = mount_twins(&scratch);
    scratch.ok("sis cp mnt copy");
    assert_is_true_copy(&scratch, "copy");
}

#[test]
fn repair_finds_lost_content_in_either_twin() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = mount_twins(&scratch);
    scratch.ok("sis backup back x/ --parity 0");
    scratch.ok("pack=$(ls -S x/packs/* | head -1); size=$(stat -c %s $pack)
        dd if=/dev/zero of=$pack bs=1K count=$((size / 1024 - 8)) conv=notrunc status=none");
    scratch.run("sis check x").exits(4);
    scratch.ok("sis check x --repair --from mnt");
    scratch.assert_restores("x", 1, &scratch.contents("back"));
}

/// Deduplicates the twins and true duplicates of them. sis may refuse, but every file must keep its bytes.
fn assert_deduplicating_changes_no_byte(options: &str) {
    let scratch = Scratch::new();
    let _mount = mount_twins(&scratch);
    // The duplicates are made in another order on each disk, so that their twins are no duplicates of them.
    scratch.ok("cd back/one; for name in small large single; do cp -p $name $name.copy; done
        cd ../two; for name in single small large; do cp -p $name $name.copy; done");
    // Each of these pairs is equal on one disk only, and has no hard links that could keep it from being merged.
    for (name, one, two) in [("a", 1, 2), ("a.copy", 1, 3), ("b", 4, 6), ("b.copy", 5, 6)] {
        scratch.write(format!("back/one/{name}"), noise(10 + one, 9000));
        scratch.write(format!("back/two/{name}"), noise(10 + two, 9000));
    }
    scratch.ok("touch -d 2020-02-02 back/*/*");
    let before = scratch.contents("back");
    scratch.run(&format!("sis dedupe-dir mnt {options}")).exits(1).says("one inode number");
    let after = scratch.contents("back");
    assert_eq!(before.differences(&after), BTreeSet::new());
}

#[test]
fn deduplicating_with_hard_links_changes_no_byte() {
    need_root!();
    assert_deduplicating_changes_no_byte("--link hard");
}

#[test]
fn deduplicating_with_stubs_changes_no_byte() {
    need_root!();
    assert_deduplicating_changes_no_byte("--link stub --no-mount");
}

#[test]
fn cp_does_not_join_equal_twins_that_lie_in_different_batches() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = mount_twins(&scratch);
    scratch.ok("SIS_BATCH=2 sis cp mnt copy");
    assert_is_true_copy(&scratch, "copy");
    assert_eq!(scratch.ok("stat -c %h copy/*/equal*").stdout, "1\n1\n1\n1\n");
}
