//! A job's own commands. Each runs in a process group of its own, so that one which hangs can be ended with all that
//! it started. What one that ends by itself leaves running, such as the server of a mount, is left alone.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};

use crate::error::{Context, Error, JobError, Result};
use crate::monitor::Monitor;
use crate::shell;
use crate::sys::terminal::Loan;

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
    /// Runs one command of a hook, which errors call `what`: its text may have a password in it. It is ended early if
    /// `monitor` is interrupted.
    pub fn run(&self, what: String, command: &str, variables: &Variables, monitor: &dyn Monitor) -> Result<()> {
        let mut shell = shell::command(command.as_ref());
        // Standard output is for the result, which may be JSON.
        shell.envs(variables.iter().cloned()).stdin(Stdio::null()).stdout(io::stderr()).process_group(0);
        let mut child = shell.spawn().context("run", &what)?;
        if !has_ended(&child, self.timeout, monitor) {
            end(&mut child);
            monitor.proceed()?;
            return Err(JobError::HookHung { what, seconds: self.timeout.as_secs() }.into());
        }
        match child.wait().context("run", &what)? {
            status if status.success() => Ok(()),
            // Ctrl-C at a hook's question reaches only the hook, and is meant for the whole run.
            status if status.signal() == Some(Signal::INT.as_raw()) => {
                let _ = signal_hook::low_level::raise(Signal::INT.as_raw());
                Err(Error::Interrupted)
            }
            status => Err(JobError::HookFailed { what, status }.into()),
        }
    }
}

/// Each command of the hook `name`, with what messages call it.
pub fn named<'a>(name: &'a str, commands: &'a [String]) -> impl Iterator<Item = (String, &'a str)> {
    let what = move |number| match commands.len() {
        1 => format!("the `{name}` hook"),
        _ => format!("command {number} of the `{name}` hook"),
    };
    (1..).map(what).zip(commands.iter().map(String::as_str))
}

/// Waits without reaping the child, so that the number of its group stays its own. A group that the kernel has stopped,
/// because it asks on the terminal as `sudo` does, gets that until it ends.
fn has_ended(child: &Child, patience: Duration, monitor: &dyn Monitor) -> bool {
    let (pid, start, mut loan) = (Pid::from_child(child), Instant::now(), None);
    let options = WaitIdOptions::EXITED | WaitIdOptions::STOPPED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    loop {
        match waitid(WaitId::Pid(pid), options) {
            Ok(Some(status)) if status.stopped() => {
                loan = loan.or_else(|| Loan::to(pid));
                if loan.is_some() {
                    let _ = kill_process_group(pid, Signal::CONT);
                }
            }
            Ok(None) => {}
            Ok(Some(_)) | Err(_) => return true,
        }
        if start.elapsed() >= patience || monitor.interrupted() {
            return false;
        }
        std::thread::sleep(POLL);
    }
}

/// One that is stuck in the kernel, as on a dead mount, is not waited for.
fn end(child: &mut Child) {
    for signal in [Signal::TERM, Signal::KILL] {
        let _ = kill_process_group(Pid::from_child(child), signal);
        has_ended(child, NOTICE, &());
    }
    let _ = child.try_wait();
}
