//! A backup of several batches lists a directory long after it has seen it. Here the tree changes in between.

use crate::common::trace::{Paused, READS};
use crate::common::{Outcome, Scratch};
use crate::need_root;

/// Backs `src` up, runs `change` while an early file is read, and restores to `out`. So many files lie between.
fn back_up_during(scratch: &Scratch, files: usize, flags: &str, change: &str) -> Outcome {
    scratch.write("src/a/0pause", "pause");
    (0..files).for_each(|file| scratch.write(format!("src/a/f{file}"), "filler"));
    // On several cores, the walk might list the late directories early.
    let command =
        format!("env SIS_BATCH=10 taskset -c {} sis backup src x.sis {flags}", rustix::thread::sched_getcpu());
    let backup = Paused::at(scratch, READS, 1, "src/a/0pause", &command);
    scratch.ok(change);
    let outcome = backup.resume();
    scratch.ok("sis restore x.sis out");
    outcome
}

#[test]
fn a_name_does_not_get_the_bytes_of_what_has_its_old_inode_number() {
    // With one of these, both names fall into one batch.
    for files in [47, 48, 52] {
        let scratch = Scratch::new();
        scratch.ok("mkdir -p src/y; echo first > src/z; ln src/z elsewhere");
        let change = "rm src/z; echo second > src/z; echo unrelated > elsewhere; ln elsewhere src/y/new";
        back_up_during(&scratch, files, "", change).exits(0);
        assert_eq!(scratch.ok("cat out/z out/y/new").stdout, "second\nunrelated\n");
    }
}

#[test]
fn a_directory_is_saved_with_the_mode_that_it_has_when_it_is_listed() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/z");
    back_up_during(&scratch, 60, "", "chmod 700 src/z; echo secret > src/z/key").exits(0);
    assert_eq!(scratch.ok("stat -c %a out/z; cat out/z/key").stdout, "700\nsecret\n");
}

/// Unmounts `src/z` when the test ends, however it does.
struct Unmounting<'a>(&'a Scratch);

impl Drop for Unmounting<'_> {
    fn drop(&mut self) {
        self.0.run("umount src/z");
    }
}

#[test]
fn a_disk_that_is_unmounted_before_its_turn_is_named() {
    need_root!();
    let scratch = Scratch::new();
    let _unmounting = Unmounting(&scratch);
    scratch.ok("mkdir -p src/z; mount -t tmpfs none src/z; echo data > src/z/data");
    back_up_during(&scratch, 60, "", "umount src/z").exits(3).says("src/z: its file system was unmounted");
}

#[test]
fn one_file_system_stays_out_of_a_disk_that_is_mounted_meanwhile() {
    need_root!();
    let scratch = Scratch::new();
    let _unmounting = Unmounting(&scratch);
    scratch.ok("mkdir -p src/z");
    back_up_during(&scratch, 60, "--one-file-system", "mount -t tmpfs none src/z; echo data > src/z/data").exits(0);
    assert_eq!(scratch.files("out/z"), "");
}

#[test]
fn a_directory_that_the_cache_is_a_symlink_to_is_saved() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/sis cache; echo mine > src/sis/mine; ln -s ../src/sis cache/sis");
    scratch.ok("XDG_CACHE_HOME=$PWD/cache sis backup src x.sis; sis restore x.sis out");
    assert_eq!(scratch.files("out"), "sis/mine");
}
