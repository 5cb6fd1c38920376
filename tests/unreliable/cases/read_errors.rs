//! "Input/output error" from an archive's disk: a bad sector is damage, and a disk that is away is not.

use crate::common::{Scratch, noise};
use crate::mounts::{CloseFault, Mount};
use crate::need_root;
use crate::support::LOCAL_ARCHIVES;

const EVERYTHING: std::ops::Range<usize> = 0..1 << 40;

/// Set 1 has `early`, and set 2 adds `late` in a pack of its own.
fn with_archive(scratch: &Scratch, spelling: &str) {
    scratch.write("src/early", noise(1, 200_000));
    scratch.ok(&format!("sis backup src mnt/{spelling}"));
    scratch.write("src/late", noise(2, 400_000));
    scratch.ok(&format!("sis backup src mnt/{spelling}"));
}

/// Makes so many bytes of `late` unreadable.
fn spoil(scratch: &Scratch, mount: &Mount, spelling: &str, length: usize) {
    let (path, offset) = scratch.find_stored(&format!("back/{spelling}"), &noise(2, 400_000)[100_000..]).unwrap();
    mount.set_unreadable(path.file_name().unwrap().to_str().unwrap(), offset..offset + length);
}

#[test]
fn parity_makes_up_for_one_bad_sector_and_many_cost_only_their_file() {
    need_root!();
    for spelling in LOCAL_ARCHIVES {
        let scratch = Scratch::new();
        let mount = Mount::lossy(&scratch);
        with_archive(&scratch, spelling);
        spoil(&scratch, &mount, spelling, 1);
        scratch.ok(&format!("sis restore mnt/{spelling} out; diff -r src out")).says("parity");
        scratch.run(&format!("sis check mnt/{spelling}")).exits(4).says("nothing is lost");
        spoil(&scratch, &mount, spelling, 100_000);
        scratch.run(&format!("sis restore mnt/{spelling} part")).exits(4).says("late");
        scratch.ok("cmp src/early part/early");
    }
}

#[test]
fn a_file_that_cannot_be_read_at_all_is_not_called_damaged_and_nothing_is_changed_for_it() {
    need_root!();
    for (spelling, name) in [("x.sis", "x.sis"), ("x/", "/x/"), ("x/", "/packs/")] {
        let scratch = Scratch::new();
        let mount = Mount::lossy(&scratch);
        with_archive(&scratch, spelling);
        let before = scratch.contents("back");
        mount.set_unreadable(name, EVERYTHING);
        for command in ["check @", "check @ --repair", "restore @ out", "forget @ --keep-last 1", "backup src @"] {
            let failed = scratch.run(&format!("sis {}", command.replace('@', &format!("mnt/{spelling}"))));
            let said = format!("{:?}", failed.exits(1).says("Input/output error"));
            assert!(["damage", "lost", "forget", "not a sis"].iter().all(|word| !said.contains(word)), "{said}");
        }
        assert!(scratch.contents("back") == before, "{name}");
        mount.set_fault(CloseFault::Off);
        scratch.ok(&format!("sis check mnt/{spelling}"));
    }
}

#[test]
fn a_restore_does_without_a_config_a_set_or_an_index_that_cannot_be_read() {
    need_root!();
    let scratch = Scratch::new();
    let mount = Mount::lossy(&scratch);
    with_archive(&scratch, "x/");
    for name in ["/x/config", "/sets/", "/index/"] {
        mount.set_unreadable(name, EVERYTHING);
        scratch.ok("rm -rf out; sis restore mnt/x out; diff -r src out").says("cannot read");
        scratch.run("sis check mnt/x").exits(1).says("cannot read");
    }
}

#[test]
fn the_dead_mount_of_another_program_is_not_left_to_sis_unmount() {
    need_root!();
    let scratch = Scratch::new();
    let mut mount = Mount::lossy(&scratch);
    with_archive(&scratch, "x/");
    mount.kill_daemon();
    // The kernel answers from its cache for a second.
    scratch.ok("sleep 1.1");
    for (command, exit) in
        [("list mnt/x", 1), ("backup mnt y.sis", 1), ("backup . y.sis", 3), ("restore y.sis mnt/out", 1)]
    {
        let failed = scratch.run(&format!("sis {command}")).exits(exit).says("mount it again");
        assert!(!failed.stderr.contains("sis unmount"), "{failed:?}");
    }
}
