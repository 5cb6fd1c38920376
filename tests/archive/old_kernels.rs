//! Kernels and sandboxes without `statx`, `openat2` or `/proc`. strace takes the calls away.

use crate::common::disk::Disk;
use crate::need_root;
use crate::support::with_tree;

const CALLS: &str = "statx,openat2,renameat2,copy_file_range,memfd_create";

/// The start of a command line on which the newer system calls are missing.
fn old_kernel() -> String {
    format!("strace -f -qq -o ../trace -e trace={CALLS} -e inject={CALLS}:error=ENOSYS")
}

#[test]
fn archives_work_without_the_newer_system_calls() {
    let (scratch, old) = (with_tree(), old_kernel());
    scratch
        .ok("ln src/a.txt src/b.txt; ln -s a.txt src/link; setfattr -n user.k -v v src/docs; seq 900000 > src/large");
    for archive in ["x.sis", "x/"] {
        scratch.ok(&format!(
            "for set in 1 2; do {old} sis backup src {archive}; done; rm -rf out
             for command in 'restore {archive} out' 'restore {archive} out' 'forget {archive} 1' 'check {archive}'; do
                 {old} sis $command
             done
             grep -q 'statx.*INJECTED' ../trace"
        ));
        scratch.assert_same("src", "out");
    }
}

#[test]
fn mount_points_are_seen_where_statx_does_not_tell() {
    need_root!();
    let (scratch, old) = (with_tree(), old_kernel());
    let _btrfs = Disk::mount(&scratch, "disk", "btrfs", 120);
    scratch.ok("btrfs -q subvolume create disk/subvolume; mkdir disk/other disk/bound; echo x > disk/subvolume/kept
        mount -t tmpfs tmpfs disk/other; echo x > disk/other/left; mount --bind disk/subvolume disk/bound");
    scratch.ok(&format!("{old} sis backup --one-file-system disk x.sis; sis restore x.sis out"));
    assert_eq!(scratch.files("out"), "subvolume/kept");
}

#[test]
fn without_proc_archives_work_and_what_cannot_says_why() {
    need_root!();
    let scratch = with_tree();
    scratch.ok("ln src/a.txt src/b.txt; ln -s a.txt src/link; setfattr -n user.k -v v src/a.txt; mkdir sets");
    let without_proc = |script: &str| scratch.run(&format!("unshare --mount bash -ec 'umount -l /proc; {script}'"));
    for archive in ["x.sis", "x/"] {
        without_proc(&format!("sis backup src {archive}; sis backup src {archive}")).exits(0).says("needs /proc");
        without_proc(&format!("rm -rf out; sis restore {archive} out; sis restore {archive} out")).exits(0);
        without_proc(&format!("sis forget {archive} 1; sis check {archive}")).exits(0);
        scratch.assert_same("src", "out");
    }
    let before = scratch.snapshot("src");
    for command in ["mount x.sis sets", "dedupe-dir src --link hard", "dedupe-dir src --link stub"] {
        without_proc(&format!("sis {command}")).exits(1).says("needs /proc");
    }
    before.assert_matches(&scratch.path("src"));
}
