//! Each system call that a command makes on users' files or on the archive fails, one at a time. The command then
//! either exits with a failure or has the whole right result, and no earlier set is harmed.
//!
//! If `SIS_QUICK` is set, only a fixed small share of the calls fail.

mod inject;
mod trial;

use inject::{Faulted, Moment, Thread};
use trial::{Job, Trial};

use crate::common::Scratch;
use crate::support::LOCAL_ARCHIVES;

const ERRORS: [&str; 2] = ["EIO", "ENOSPC"];

/// A quick run takes one fault in so many.
const QUICK_SHARE: usize = 20;

/// The faults to try, each as a moment and an error.
fn plan(job: Job, moments: &[Moment]) -> Vec<(&Moment, &'static str)> {
    // Many systems let only root attach to a thread that is already running.
    let is_root = rustix::process::geteuid().is_root();
    let reachable = moments.iter().filter(|moment| is_root || moment.thread == Thread::Main);
    let mut faults: Vec<_> = reachable.flat_map(|moment| ERRORS.map(|errno| (moment, errno))).collect();
    if std::env::var_os("SIS_QUICK").is_some() {
        faults.sort_by_cached_key(|fault| *blake3::hash(format!("{job:?} {fault:?}").as_bytes()).as_bytes());
        faults.truncate(faults.len().div_ceil(QUICK_SHARE));
    }
    faults
}

fn assert_survives_each_failed_call(job: Job, spelling: &str) {
    let scratch = Scratch::new();
    let trial = Trial::new(&scratch, job, spelling);
    let arguments = trial.arguments();
    trial.reset();
    let (undisturbed, moments) = inject::moments(&scratch, &arguments);
    let undisturbed = undisturbed.exits(0);
    assert_eq!(trial.judge(&undisturbed, false), Ok(()), "without a fault");
    assert!(moments.len() >= 10, "too few calls were found: {moments:?}");

    let faults = plan(job, &moments);
    let mut missed = Vec::new();
    let mut wrong = Vec::new();
    for &(moment, errno) in &faults {
        trial.reset();
        let Faulted { outcome, failed_call } = inject::run_with_fault(&scratch, &arguments, moment, errno);
        let Some(failed_call) = failed_call else {
            missed.push(moment);
            continue;
        };
        let warned = outcome.stderr.lines().any(|line| !undisturbed.stderr.contains(line));
        if let Err(problem) = trial.judge(&outcome, warned) {
            wrong.push(format!("{moment:?}\n  {failed_call}\n  {outcome:?}\n  {problem}"));
        }
    }

    println!("{} faults were planned, and {} of them missed", faults.len(), missed.len());
    let command = arguments.join(" ");
    assert!(wrong.is_empty(), "`sis {command}` went wrong after {} faults:\n{}", wrong.len(), wrong.join("\n"));
    // Random names change the order of a few calls, so a moment may not come in every run.
    assert!(missed.len() <= faults.len().div_ceil(50), "these calls never failed: {missed:?}");
}

macro_rules! sweeps {
    ($($name:ident: $job:ident),*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn survives_each_failed_call_with_a_one_file_archive() {
                assert_survives_each_failed_call(Job::$job, LOCAL_ARCHIVES[0]);
            }

            #[test]
            fn survives_each_failed_call_with_a_directory_archive() {
                assert_survives_each_failed_call(Job::$job, LOCAL_ARCHIVES[1]);
            }
        }
    )*};
}

sweeps!(first_backup: FirstBackup, second_backup: SecondBackup, restore: Restore, restore_over: RestoreOver,
    forget: Forget, check: Check, repair: Repair);
