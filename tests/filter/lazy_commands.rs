//! The other commands on a volume that is still filling.

use std::io::Read;

use crate::common::noise;
use crate::filling::{FILES, LARGE, names};
use crate::live::{Live, assert_same_bytes, eventually};
use crate::need_root;

#[test]
fn check_and_stats_tell_what_has_not_arrived_from_what_is_lost() {
    need_root!();
    let live = Live::awaiting("", "");
    assert_eq!(live.checked(0, "not_arrived"), names(FILES));
    live.ok("sis check --repair disk/v; sis check --quick disk/v").says("no damage").says("goes on with the fill");
    let fill = live.fill_stats();
    assert_eq!((&fill["state"], &fill["files"], &fill["contents"]), (&"stopped".into(), &6.into(), &5.into()));
    assert_eq!(fill["bytes"], LARGE + 70_000 + 8192 + 5000 + 3_000_000);

    // A content that the fill does not bring.
    live.write("extra", noise(9, 1000));
    live.ok("sis cp extra disk/v/extra");
    std::fs::remove_file(&live.store_files()[0]).unwrap();
    assert_eq!(live.checked(4, "damaged_file"), names(["extra"]));
    assert_eq!(live.checked(4, "not_arrived"), names(FILES));
}

#[test]
fn backup_and_cp_leave_out_by_name_what_nobody_can_fetch() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.ok("mv x away");
    for (is_mounted, why) in [(false, "goes on with the fill"), (true, "x: the archive is not there")] {
        if is_mounted {
            live.mount("");
        }
        for command in ["backup disk/v y.sis", "cp disk/v copy"] {
            let outcome = live.run(&format!("rm -rf copy; sis {command}")).exits(3).says(why);
            // A filter makes the file of zeros without an archive.
            assert_eq!(outcome.stderr.matches("has not arrived").count(), if is_mounted { 5 } else { 6 });
        }
        live.ok("test -e copy/empty; test ! -e copy/small");
    }
}

#[test]
fn backup_and_cp_have_the_filter_fetch_what_they_need() {
    need_root!();
    for command in ["backup disk/v y.sis; sis restore y.sis copy --link none", "cp disk/v copy"] {
        let mut live = Live::awaiting("", "");
        live.mount("--limit-download 8M");
        live.ok(&format!("sis {command}"));
        live.assert_same("src", "copy");
    }
}

#[test]
fn cp_and_dedupe_dir_work_with_links_whose_contents_have_not_arrived() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.ok("mv x away; sis cp disk/v/sub disk/v/sub2; sis cp disk/v/large disk/v/large2");
    assert!(live.is_link("sub2/other") && live.is_link("large2") && live.store_files().is_empty());
    live.mount("");
    // Two equal files bring their content themselves, and one alone has to wait for it.
    live.ok(
        "rm disk/v/large; touch disk/v/small; cp src/small disk/v/a; cp src/small disk/v/b; cp src/sub/other disk/v/c",
    );
    live.ok("sis dedupe-dir disk/v --dry-run; sis dedupe-dir disk/v; cmp src/small disk/v/sub2/twin; mv away x");
    live.assert_fills();
    live.ok("cmp src/large disk/v/large2; diff -r src/sub disk/v/sub2; sis dedupe-dir disk/v");
    assert!(live.is_link("c"));
}

#[test]
fn expand_and_repair_end_the_fill_without_a_mount() {
    need_root!();
    let live = Live::awaiting("--encrypt --password-file password", "--password-file password");
    live.ok("cp -a disk/v repaired; sis expand disk/v --password-file password");
    live.assert_same("src", "disk/v");
    live.ok(
        "rm -r x; sis check --repair repaired --from src; grep 'format 1' repaired/.sis/volume; sis expand repaired",
    );
    live.ok("diff -r src repaired");
}

#[test]
fn a_plain_restore_over_the_stubs_brings_their_contents() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.ok("mv x moved");
    live.mount("");
    let mut open = live.open("small");
    live.ok("sis restore moved disk/v");
    let mut bytes = Vec::new();
    open.read_to_end(&mut bytes).unwrap();
    assert_same_bytes(&bytes, &live.read("src/small"), "a file that was open");
    eventually("the fill ends", || !live.is_filling());
    live.assert_same("src", "disk/v");
}

#[test]
fn a_copy_without_xattrs_never_gives_the_zeros_of_a_stub() {
    need_root!();
    let live = Live::awaiting("", "");
    live.ok("cp -r disk/v copy");
    live.run("sis cp copy/small out").exits(1).says("lost its user.sis xattr");
    live.ok("sis check --repair copy; sis expand copy; diff -r src copy");
}
