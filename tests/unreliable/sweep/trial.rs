//! A small job for sis, and the judgement of what a run of it has left behind.

use std::fs;

use crate::common::snapshot::Snapshot;
use crate::common::{Outcome, Scratch, let_files_age, noise};
use crate::contents::Contents;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Job {
    FirstBackup,
    SecondBackup,
    Restore,
    /// A restore of set 2 over set 1.
    RestoreOver,
    /// Forgets set 1, whose pack set 2 needs a part of.
    Forget,
    Check,
    /// Mends a pack from its parity.
    Repair,
}

/// What is wrong after a run, if anything.
pub type Verdict = Result<(), String>;

/// The source as it was on one day.
struct Version {
    contents: Contents,
    snapshot: Snapshot,
}

/// A job and its archive. All that the job may change lies in `disk`, which is copied from `start` before each run.
pub struct Trial<'a> {
    scratch: &'a Scratch,
    job: Job,
    archive: String,
    /// What sets 1 and 2 hold, or will hold once they are made.
    versions: Vec<Version>,
    archive_at_start: Contents,
}

/// The bytes of a file that every set has.
fn staying() -> Vec<u8> {
    noise(1, 9000)
}

/// The bytes of a file that only set 1 has.
fn passing() -> Vec<u8> {
    noise(2, 30_000)
}

impl<'a> Trial<'a> {
    pub fn new(scratch: &'a Scratch, job: Job, spelling: &str) -> Self {
        let archive = format!("disk/{spelling}");
        let version = || Version { contents: scratch.contents("src"), snapshot: Snapshot::of(&scratch.path("src")) };
        let back_up = || scratch.ok(&format!("sis backup src {archive}"));

        scratch.write("src/dir/staying", staying());
        scratch.write("src/edited", passing());
        scratch.write("src/sparse", "before a hole");
        scratch.ok("mkdir -p disk; cd src; truncate -s 64K sparse; ln dir/staying link; ln -s edited symlink
            chmod 640 edited; setfattr -n user.k -v v edited dir");
        let mut versions = vec![version()];
        if job == Job::SecondBackup {
            // The second backup then takes the unchanged files over from the first, as it mostly does.
            let_files_age();
        }
        if job != Job::FirstBackup {
            back_up();
            scratch.write("src/edited", noise(3, 3000));
            scratch.ok("cp src/edited src/dir/copy; ln -sfn sparse src/symlink");
            versions.push(version());
        }
        if !matches!(job, Job::FirstBackup | Job::SecondBackup) {
            back_up();
        }
        match job {
            Job::RestoreOver => _ = scratch.ok(&format!("sis restore {archive} disk/out --set 1")),
            Job::Repair => scratch.damage(&archive, &staying()),
            _ => {}
        }
        scratch.ok("cp -a disk start");
        let archive_at_start = scratch.contents(&archive);
        Self { scratch, job, archive, versions, archive_at_start }
    }

    pub fn arguments(&self) -> Vec<String> {
        let command = match self.job {
            Job::FirstBackup | Job::SecondBackup => "backup src @",
            Job::Restore => "restore @ disk/out",
            Job::RestoreOver => "restore @ disk/out --overwrite",
            Job::Forget => "forget @ 1",
            Job::Check => "check @",
            Job::Repair => "check @ --repair",
        };
        command.split(' ').chain(["--quiet"]).map(|word| word.replace('@', &self.archive)).collect()
    }

    pub fn reset(&self) {
        fs::remove_dir_all(self.scratch.path("disk")).unwrap();
        Outcome::of(self.scratch.command("cp").args(["-a", "start", "disk"])).exits(0);
    }

    /// Judges a run. `warned` says whether it printed a warning that a run without a fault does not print.
    pub fn judge(&self, outcome: &Outcome, warned: bool) -> Verdict {
        let succeeded = match outcome.code {
            Some(0) => true,
            Some(1..=3) => false,
            Some(4) if self.job == Job::Repair => false,
            Some(4) => return Err("it claims damage in a sound archive".into()),
            _ => return Err("it crashed or hung".into()),
        };
        if !succeeded && outcome.stderr.is_empty() && outcome.stdout.is_empty() {
            return Err("it failed without a word".into());
        }
        let is_untouched = self.scratch.contents(&self.archive) == self.archive_at_start;
        match self.job {
            Job::Restore | Job::RestoreOver | Job::Check if !is_untouched => Err("it changed the archive".into()),
            Job::Restore | Job::RestoreOver => self.judge_restore(succeeded, warned),
            Job::Check => Ok(()),
            _ if is_untouched && !succeeded => Ok(()),
            Job::FirstBackup | Job::SecondBackup => self.judge_backup(succeeded, warned),
            Job::Forget => self.judge_forget(succeeded, warned),
            Job::Repair => self.judge_repair(succeeded),
        }
    }

    fn judge_backup(&self, succeeded: bool, warned: bool) -> Verdict {
        let new_set = self.versions.len();
        if !succeeded {
            // Whatever the run left must neither stand in the way of the next backup nor get into its set.
            self.sis(&["backup", "src", &self.archive])?;
        }
        self.sis(&["check", &self.archive])?;
        if self.job == Job::SecondBackup {
            self.restores_exactly(1)?;
        }
        self.restore("latest")?;
        self.matches(new_set, "restored", succeeded && warned)
    }

    fn judge_restore(&self, succeeded: bool, warned: bool) -> Verdict {
        if succeeded {
            return self.matches(2, "disk/out", warned);
        }
        let left = self.scratch.contents("disk/out");
        let before = self.scratch.contents("start/out");
        for (name, wanted) in &self.versions[1].contents.0 {
            let found = left.0.get(name);
            if found != Some(wanted) && found != before.0.get(name) {
                return Err(format!("{name:?} is neither as it was nor as the set has it"));
            }
        }
        Ok(())
    }

    fn judge_forget(&self, succeeded: bool, warned: bool) -> Verdict {
        self.restores_exactly(2)?;
        self.sis(&["check", &self.archive])?;
        if succeeded && self.sis(&["list", &self.archive, "--json"])?.set_numbers() != [2] {
            return Err("set 1 is still there".into());
        }
        if succeeded && !warned && self.scratch.find_stored(&self.archive, &passing()).is_some() {
            return Err("the space of set 1 was not reclaimed, and there was no warning".into());
        }
        Ok(())
    }

    fn judge_repair(&self, succeeded: bool) -> Verdict {
        self.restores_exactly(1)?;
        self.restores_exactly(2)?;
        if succeeded {
            self.sis(&["check", &self.archive])?;
        }
        Ok(())
    }

    fn restores_exactly(&self, set: usize) -> Verdict {
        self.restore(&set.to_string())?;
        self.matches(set, "restored", false)
    }

    fn restore(&self, set: &str) -> Verdict {
        let restored = self.scratch.path("restored");
        if restored.exists() {
            fs::remove_dir_all(restored).unwrap();
        }
        self.sis(&["restore", &self.archive, "restored", "--set", set]).map(drop)
    }

    /// Compares a tree with what a set should hold. Its names and bytes must match even if its metadata need not.
    fn matches(&self, set: usize, tree: &str, may_lack_metadata: bool) -> Verdict {
        let expected = &self.versions[set - 1];
        let contents = self.scratch.contents(tree);
        let differences = expected.contents.differences(&contents);
        if !differences.is_empty() {
            return Err(format!("{differences:?} in {tree} are missing, extra or unlike set {set}"));
        }
        let snapshot = Snapshot::of(&self.scratch.path(tree));
        match expected.snapshot.0.iter().find(|&(name, facts)| snapshot.0[name] != *facts) {
            Some((name, _)) if !may_lack_metadata => {
                Err(format!("the metadata of {name:?} in {tree} is unlike set {set}, and there was no warning"))
            }
            _ => Ok(()),
        }
    }

    /// Runs sis without a fault. It must succeed.
    fn sis(&self, arguments: &[&str]) -> Result<Outcome, String> {
        let outcome = Outcome::of(self.scratch.command("sis").args(arguments));
        if outcome.code == Some(0) {
            Ok(outcome)
        } else {
            Err(format!("afterwards `sis {}` ends with {outcome:?}", arguments.join(" ")))
        }
    }
}
