//! Where a backup warns that a disk may not be mounted, that of a job fails, going by the archive alone.

use super::Home;
use crate::common::disk::Disk;
use crate::need_root;

/// The job has no memory of its last run, so only the sets can tell it what is missing.
#[track_caller]
fn assert_refuses(home: &Home, cause: &str) {
    home.sh("rm -rf .local; jobs run").exits(1).says(cause).says("is a disk not mounted?");
}

#[test]
fn sources_without_files_make_no_set_and_empty_ones_no_archive() {
    let home = Home::with_job(r#"sources = ["a", "b"]"#);
    home.ok("mkdir a b");
    assert_refuses(&home, &format!("{}, {}: no files to save", home.path("a").display(), home.path("b").display()));
    assert!(!home.exists("store"));
    home.ok("mkdir a/inner");
    assert_refuses(&home, "no files to save");
    home.sh("echo data > a/inner/file; jobs run").exits(0);
    assert_eq!(home.set_numbers("store"), [1]);
}

#[test]
fn one_of_several_sources_that_has_lost_its_data_fails_every_time_until_it_is_back() {
    let home = Home::with_job(r#"sources = ["a", "b", "c"]"#);
    home.ok("mkdir a b c; echo data | tee a/file b/file c/file");
    for (set, name) in (1..).zip(["a", "b", "c"]) {
        let cause = format!("work/{name}: no data to save, though set {set} has some");
        home.sh(&format!("jobs run; rm {name}/file")).exits(0);
        assert_refuses(&home, &cause);
        home.ok(&format!("touch {name}/NOT_MOUNTED"));
        assert_refuses(&home, &cause);
        home.ok(&format!("echo data > {name}/file"));
    }
    assert_eq!(home.set_numbers("store"), [1, 2, 3]);
}

#[test]
fn the_first_set_shows_that_a_directory_was_a_mount_point() {
    need_root!();
    let home = Home::with_job("skip-if-unchanged = true");
    let disk = Disk::mount(&home, "src/sub/data", "tmpfs", 1);
    home.sh("echo rows > src/sub/data/table; jobs run; jobs run").exits(0);
    drop(disk);
    for _ in 0..2 {
        assert_refuses(&home, "src/sub/data: no data to save, though set 1 has some");
    }
    assert_eq!(home.set_numbers("store"), [1]);
}
