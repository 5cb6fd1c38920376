//! A job's own commands. Each runs in a process group of its own, so that one which hangs can be ended with all that
//! it started. What one that ends by itself leaves running, such as the server of a mount, is left alone.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};

use crate::error::{Context, Error, JobError, Result};
use crate::monitor::Monitor;
use crate::shell;
use crate::text::shown;

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60 * 60);
/// How long a command has to heed each signal.
const NOTICE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(10);

pub struct Hooks {
    pub before: Vec<String>,
    pub after: Vec<String>,
    pub failed: Vec<String>,
    /// For each command.
    pub timeout: Duration,
}

/// What a command is told in its environment.
pub type Variables = Vec<(&'static str, OsString)>;

impl Hooks {
    /// Runs one command of the hook that is named `hook`. It is ended early if `monitor` is interrupted.
    pub fn run(&self, hook: &'static str, command: &str, variables: &Variables, monitor: &dyn Monitor) -> Result<()> {
        let mut shell = shell::command(command.as_ref());
        // Standard output is for the result, which may be JSON.
        shell.envs(variables.iter().cloned()).stdin(Stdio::null()).stdout(io::stderr()).process_group(0);
        let mut child = shell.spawn().context("run", command)?;
        let command = first_line(command);
        if !has_ended(&child, self.timeout, monitor) {
            end(&mut child);
            monitor.proceed()?;
            return Err(JobError::HookHung { hook, command, seconds: self.timeout.as_secs() }.into());
        }
        match child.wait().context("run", &command)? {
            status if status.success() => Ok(()),
            status => Err(Error::Job(JobError::HookFailed { hook, command, status })),
        }
    }
}

pub fn first_line(command: &str) -> String {
    match command.trim().split_once('\n') {
        Some((first, _)) => format!("{} ...", shown(first)),
        None => shown(command.trim()),
    }
}

/// Waits without reaping the child, so that the number of its group stays its own.
fn has_ended(child: &Child, patience: Duration, monitor: &dyn Monitor) -> bool {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    let start = Instant::now();
    while matches!(waitid(WaitId::Pid(Pid::from_child(child)), options), Ok(None)) {
        if start.elapsed() >= patience || monitor.interrupted() {
            return false;
        }
        std::thread::sleep(POLL);
    }
    true
}

/// One that is stuck in the kernel, as on a dead mount, is not waited for.
fn end(child: &mut Child) {
    for signal in [Signal::TERM, Signal::KILL] {
        let _ = kill_process_group(Pid::from_child(child), signal);
        has_ended(child, NOTICE, &());
    }
    let _ = child.try_wait();
}
