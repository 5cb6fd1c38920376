//! A mount on which writes and syncs succeed, and a large file is lost when it is closed.

use crate::common::{Outcome, Scratch, noise};
use crate::contents::Contents;
use crate::mounts::{CloseFault, Mount};
use crate::need_root;
use crate::support::LOCAL_ARCHIVES;

/// An archive on the lossy mount. Set 2 needs a part of the pack of set 1, so forgetting set 1 copies that part.
struct Cloud<'a> {
    scratch: &'a Scratch,
    mount: Mount<'a>,
    archive: String,
    first: Contents,
    second: Contents,
}

fn staying() -> Vec<u8> {
    noise(1, 500_000)
}

impl<'a> Cloud<'a> {
    fn new(scratch: &'a Scratch, spelling: &str) -> Self {
        let mount = Mount::lossy(scratch);
        let archive = format!("mnt/{spelling}");
        scratch.write("src/staying", staying());
        scratch.write("src/passing", noise(2, 900_000));
        let first = scratch.contents("src");
        scratch.ok(&format!("sis backup src {archive}; rm src/passing; sis backup src {archive}"));
        Self { scratch, mount, archive, first, second: scratch.contents("src") }
    }

    /// Runs `sis` while the fault lasts. An `@` stands for the archive.
    #[track_caller]
    fn sis_with(&self, fault: CloseFault, arguments: &str) -> Outcome {
        self.mount.set_fault(fault);
        let outcome = self.sis(arguments);
        self.mount.set_fault(CloseFault::Off);
        assert!(self.mount.has_lost_a_file(), "the fault never struck: {outcome:?}");
        outcome
    }

    fn sis(&self, arguments: &str) -> Outcome {
        let command = format!("sis {}", arguments.replace('@', &self.archive));
        println!("{command}");
        self.scratch.run(&command)
    }

    #[track_caller]
    fn assert_both_sets_restore(&self) {
        self.scratch.assert_restores(&self.archive, 1, &self.first);
        self.scratch.assert_restores(&self.archive, 2, &self.second);
    }
}

fn on_both_homes(test: impl Fn(&Scratch, &Cloud)) {
    for spelling in LOCAL_ARCHIVES {
        let scratch = Scratch::new();
        test(&scratch, &Cloud::new(&scratch, spelling));
    }
}

#[test]
fn a_backup_whose_close_fails_adds_no_set() {
    need_root!();
    on_both_homes(|scratch, cloud| {
        scratch.write("src/new", noise(3, 500_000));
        cloud.sis_with(CloseFault::Reported, "backup src @").exits(1).says("No space left");
        assert_eq!(cloud.sis("list @ --json").exits(0).set_numbers(), [1, 2]);
        cloud.assert_both_sets_restore();
        cloud.sis("backup src @").exits(0);
        scratch.assert_restores(&cloud.archive, 3, &scratch.contents("src"));
        cloud.sis("check @").exits(0);
    });
}

#[test]
fn an_import_whose_close_fails_adds_no_set() {
    need_root!();
    on_both_homes(|scratch, cloud| {
        scratch.write("src/new", noise(3, 500_000));
        scratch.ok("tar -cf src.tar -C src .");
        cloud.sis_with(CloseFault::Reported, "import src.tar @").exits(1).says("No space left");
        assert_eq!(cloud.sis("list @ --json").exits(0).set_numbers(), [1, 2]);
        cloud.assert_both_sets_restore();
    });
}

#[test]
fn a_backup_that_is_lost_in_silence_harms_no_earlier_set() {
    need_root!();
    on_both_homes(|scratch, cloud| {
        scratch.write("src/new", noise(3, 500_000));
        cloud.sis_with(CloseFault::Silent, "backup src @");
        cloud.assert_both_sets_restore();
    });
}

fn assert_forget_keeps_the_only_copy(fault: CloseFault) {
    on_both_homes(|scratch, cloud| {
        let outcome = cloud.sis_with(fault, "forget @ --keep-last 1");
        scratch.assert_restores(&cloud.archive, 2, &cloud.second);
        outcome.exits(1);
        cloud.sis("forget @ --keep-last 1").exits(0);
        cloud.sis("check @").exits(0);
        scratch.assert_restores(&cloud.archive, 2, &cloud.second);
    });
}

#[test]
fn forget_keeps_a_pack_whose_copy_fails_at_close() {
    need_root!();
    assert_forget_keeps_the_only_copy(CloseFault::Reported);
}

#[test]
fn forget_keeps_a_pack_whose_copy_is_lost_in_silence() {
    need_root!();
    assert_forget_keeps_the_only_copy(CloseFault::Silent);
}

fn assert_repair_makes_nothing_worse(fault: CloseFault) {
    on_both_homes(|scratch, cloud| {
        scratch.damage(&cloud.archive, &staying());
        let outcome = cloud.sis_with(fault, "check --repair @");
        cloud.assert_both_sets_restore();
        assert!(matches!(outcome.code, Some(1 | 4)), "the damage is still there: {outcome:?}");
        cloud.sis("check --repair @").exits(0);
        cloud.sis("check @").exits(0);
        cloud.assert_both_sets_restore();
    });
}

#[test]
fn repair_keeps_a_damaged_pack_whose_mended_copy_fails_at_close() {
    need_root!();
    assert_repair_makes_nothing_worse(CloseFault::Reported);
}

#[test]
fn repair_keeps_a_damaged_pack_whose_mended_copy_is_lost_in_silence() {
    need_root!();
    assert_repair_makes_nothing_worse(CloseFault::Silent);
}

/// A local archive of a file that goes the way of small files, and of one that is written in chunks.
fn with_local_archive() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("src/medium", noise(1, 50_000));
    scratch.write("src/large", noise(2, 2_200_000));
    scratch.ok("sis backup src x.sis");
    scratch
}

#[test]
fn a_restored_file_whose_close_fails_does_not_get_its_name() {
    need_root!();
    let scratch = with_local_archive();
    let mount = Mount::lossy(&scratch);
    mount.set_fault(CloseFault::Reported);
    scratch.run("sis restore x.sis mnt/out").fails().says("No space left");
    assert!(!scratch.path("back/out/medium").exists() && !scratch.path("back/out/large").exists());
    mount.set_fault(CloseFault::Off);
    scratch.ok("sis restore x.sis mnt/out");
    scratch.assert_same_contents("src", "back/out");
}

#[test]
fn overwriting_keeps_the_old_file_when_the_close_of_the_new_one_fails() {
    need_root!();
    let scratch = with_local_archive();
    let mount = Mount::lossy(&scratch);
    mount.set_fault(CloseFault::Reported);
    for name in ["medium", "large"] {
        scratch.write(format!("back/out/{name}"), "the old text");
        scratch.run(&format!("sis restore x.sis mnt/out {name} --overwrite")).fails().says("No space left");
        assert_eq!(scratch.read(format!("back/out/{name}")), b"the old text");
    }
}

#[test]
fn an_export_whose_close_fails_leaves_no_tar_and_keeps_the_old_one() {
    need_root!();
    let scratch = with_local_archive();
    scratch.write("back/old.tar", "the old tar");
    let mount = Mount::lossy(&scratch);
    mount.set_fault(CloseFault::Reported);
    scratch.run("sis export x.sis mnt/new.tar").exits(1).says("No space left");
    assert!(!scratch.path("back/new.tar").exists());
    scratch.run("sis export x.sis mnt/old.tar --overwrite").exits(1).says("No space left");
    assert_eq!(scratch.read("back/old.tar"), b"the old tar");
}

#[test]
fn standard_output_whose_close_fails_is_a_failure() {
    need_root!();
    let scratch = with_local_archive();
    let mount = Mount::lossy(&scratch);
    mount.set_fault(CloseFault::Reported);
    scratch.run("sis backup src - > mnt/piped.sis").exits(1).says("No space left");
    scratch.run("sis export x.sis - > mnt/piped.tar").exits(1).says("No space left");
}

#[test]
fn a_copy_whose_close_fails_is_a_failure() {
    need_root!();
    let scratch = with_local_archive();
    let mount = Mount::lossy(&scratch);
    mount.set_fault(CloseFault::Reported);
    scratch.run("sis cp src mnt/copy").fails().says("No space left");
}
