//! A backup that makes deltas, and a `forget` that stores them whole, are killed and left without space: every set
//! that is kept restores, and the next run finishes the work.

use crate::common::disk::Disk;
use crate::common::snapshot::Snapshot;
use crate::common::trace::signal_at;
use crate::common::{Scratch, noise};
use crate::need_root;

const FILE: &str = "disk/x.sis";
const DIRECTORY: &str = "disk/x/";

/// The calls that end a step of the work. Some architectures lack some of them.
const STEPS: [&str; 7] = ["fsync", "fdatasync", "rename", "renameat", "renameat2", "unlink", "unlinkat"];

/// Three sets in `disk`, which is copied from `start`, and a fourth version in `src`. The file shrinks after the first
/// set, so that its base is worth freeing.
struct Trial<'a> {
    scratch: &'a Scratch,
    archive: &'static str,
    trees: Vec<Snapshot>,
}

impl<'a> Trial<'a> {
    fn new(scratch: &'a Scratch, archive: &'static str) -> Self {
        scratch.write("src/file", noise(1, 600_000));
        let mut trees = vec![scratch.snapshot("src")];
        for night in 1..=3 {
            scratch.ok(&format!("mkdir -p disk; sis backup src {archive}"));
            scratch.ok(&format!("truncate -s 200000 src/file; sed -i '{night}~40s/$/+/' src/file"));
            trees.push(scratch.snapshot("src"));
        }
        scratch.ok("cp -a disk start");
        let trial = Self { scratch, archive, trees };
        assert_eq!(trial.figure("deltas"), 2);
        trial
    }

    fn reset(&self) {
        self.scratch.ok("find disk -mindepth 1 -delete; cp -a start/. disk");
    }

    fn figure(&self, key: &str) -> u64 {
        self.scratch.ok(&format!("sis stats {} --json", self.archive)).json()[key].as_u64().unwrap()
    }

    /// Returns the numbers of the sets.
    fn assert_sound(&self) -> Vec<u64> {
        let numbers = self.scratch.set_numbers(self.archive);
        for &number in &numbers {
            self.scratch.assert_set(self.archive, number, &self.trees[(number as usize - 1).min(3)]);
        }
        self.scratch.ok(&format!("sis check {}", self.archive));
        numbers
    }

    fn kill_at_each_step(&self, command: &str, assert_recovers: impl Fn()) {
        let mut kills = 0;
        for call in STEPS {
            for nth in 1.. {
                self.reset();
                let ended = self.scratch.run(&format!("{} {command}", signal_at("KILL", &format!("?{call}"), nth)));
                if ended.code == Some(0) {
                    break;
                }
                println!("killed at {call} {nth}");
                assert!(matches!(ended.code, None | Some(137)), "{ended:?}");
                assert_recovers();
                kills += 1;
            }
        }
        assert!(kills >= 3, "{kills}");
    }

    fn forget(&self) -> String {
        format!("sis forget {} --keep-last 1", self.archive)
    }

    fn assert_forget_finishes(&self) {
        assert!(self.assert_sound().contains(&3));
        self.scratch.ok(&self.forget());
        assert_eq!(self.assert_sound(), [3]);
        assert!(self.figure("stored_bytes") < 300_000);
    }
}

fn kill_backups(archive: &'static str) {
    let scratch = Scratch::new();
    let trial = Trial::new(&scratch, archive);
    let command = format!("sis backup src {archive}");
    trial.kill_at_each_step(&command, || {
        scratch.ok(&format!("sis check {archive}; {command}"));
        assert!(trial.assert_sound().starts_with(&[1, 2, 3, 4]));
        assert_eq!(trial.figure("deltas"), 3);
    });
}

fn kill_forgets(archive: &'static str) {
    let scratch = Scratch::new();
    let trial = Trial::new(&scratch, archive);
    trial.kill_at_each_step(&trial.forget(), || trial.assert_forget_finishes());
}

#[test]
fn a_killed_backup_of_deltas_harms_no_set_in_one_file() {
    kill_backups(FILE);
}

#[test]
fn a_killed_backup_of_deltas_harms_no_set_in_a_directory() {
    kill_backups(DIRECTORY);
}

#[test]
fn a_killed_rewrite_of_deltas_harms_no_set_in_one_file() {
    kill_forgets(FILE);
}

#[test]
fn a_killed_rewrite_of_deltas_harms_no_set_in_a_directory() {
    kill_forgets(DIRECTORY);
}

#[test]
fn a_rewrite_of_deltas_on_a_full_disk_harms_no_set() {
    need_root!();
    for archive in [FILE, DIRECTORY] {
        let scratch = Scratch::new();
        let _disk = Disk::mount(&scratch, "disk", "tmpfs", 4);
        let trial = Trial::new(&scratch, archive);
        for free_kib in [0, 60, 240, 800] {
            println!("{archive} with {free_kib} KiB free");
            trial.reset();
            scratch.ok(&format!("(! cat /dev/zero > disk/filler); truncate -s -{free_kib}K disk/filler"));
            let ended = scratch.run(&trial.forget());
            assert!(matches!(ended.code, Some(0 | 1)), "{ended:?}");
            assert!(free_kib > 60 || trial.figure("stored_bytes") > 600_000, "there was room for the rewrite");
            scratch.ok("rm disk/filler");
            trial.assert_forget_finishes();
        }
    }
}
