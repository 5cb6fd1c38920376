//! The command whose output is saved. Unless it has succeeded, it is ended and reaped when this goes.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, IsTerminal};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, kill_process_group, test_kill_process_group};

use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::shell;

/// How long the output may stay open and silent after the command has exited.
const SILENCE: Duration = Duration::from_secs(10);
/// The time between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(1);
const STEP: Duration = Duration::from_millis(10);

pub struct Producer {
    child: Child,
    /// Whether it leads a process group. On a terminal it does not, as it could then not ask for a password.
    has_group: bool,
    has_succeeded: bool,
    /// Since when it has been gone without its output being closed or written to.
    silent_since: Option<Instant>,
    /// How long it may run without a byte of output, and since when sis has been waiting for one.
    patience: Option<Duration>,
    awaited_since: Option<Instant>,
}

impl Producer {
    /// Also returns its standard output.
    pub fn start(text: &OsStr, patience: Option<Duration>) -> Result<(Self, File)> {
        let (output, writer) = io::pipe().context("start", "the command")?;
        let mut command = shell::producer(text);
        // Anything but a terminal on standard input may be a passphrase, or the rest of a script.
        command.stdin(if io::stdin().is_terminal() { Stdio::inherit() } else { Stdio::null() }).stdout(writer);
        let has_group = File::open("/dev/tty").is_err();
        if has_group {
            command.process_group(0);
        }
        let child = command.spawn().context("start", "the command")?;
        let producer =
            Self { child, has_group, has_succeeded: false, silent_since: None, patience, awaited_since: None };
        Ok((producer, OwnedFd::from(output).into()))
    }

    /// For the end of its output. Fails unless it succeeds.
    pub fn wait(&mut self, monitor: &dyn Monitor) -> Result<()> {
        while !self.has_exited_well(monitor)? {
            std::thread::sleep(STEP);
        }
        self.has_succeeded = true;
        Ok(())
    }

    pub fn note_output(&mut self) {
        (self.silent_since, self.awaited_since) = (None, None);
    }

    /// A process in the background can hold the output open for ever. It may yet write, so what has come is not whole.
    pub fn note_silence(&mut self, monitor: &dyn Monitor) -> Result<()> {
        if self.has_exited_well(monitor)? && self.silent_since.get_or_insert_with(Instant::now).elapsed() >= SILENCE {
            return Err(Error::Producer(
                "has exited, but left a process behind that keeps its output open (end the command with `wait`, or \
                 give that process >/dev/null)"
                    .into(),
            ));
        }
        Ok(())
    }

    /// False while it runs.
    fn has_exited_well(&mut self, monitor: &dyn Monitor) -> Result<bool> {
        let status = self.child.try_wait().context("wait for", "the command")?;
        monitor.proceed()?;
        let waited = self.awaited_since.get_or_insert_with(Instant::now).elapsed();
        match status {
            None if self.patience.is_some_and(|patience| waited >= patience) => Err(Error::Producer(format!(
                "was ended after {} s without output, which is the job's hook-timeout",
                waited.as_secs()
            ))),
            Some(status) if !status.success() => Err(Error::Producer(failure(status))),
            _ => Ok(status.is_some()),
        }
    }

    fn is_alive(&mut self) -> bool {
        let runs = matches!(self.child.try_wait(), Ok(None));
        runs || self.has_group && test_kill_process_group(Pid::from_child(&self.child)).is_ok()
    }

    /// What has gone already, or is another user's, is passed over.
    fn signal(&mut self, signal: Signal) {
        let pid = Pid::from_child(&self.child);
        if !self.is_alive() {
            return;
        } else if self.has_group {
            let _ = kill_process_group(pid, signal);
            return;
        }
        let family = stop_with_descendants(pid);
        for &member in &family {
            let _ = kill_process(member, signal);
        }
        // Children first, so that no parent sees one stopped.
        for &member in family.iter().rev() {
            let _ = kill_process(member, Signal::CONT);
        }
    }

    /// Returns whether it went in time.
    fn end_with(&mut self, signal: Signal) -> bool {
        self.signal(signal);
        let start = Instant::now();
        while self.is_alive() && start.elapsed() < GRACE {
            std::thread::sleep(STEP);
        }
        !self.is_alive()
    }
}

impl Drop for Producer {
    /// One that cannot be signalled, as after `exec sudo`, is not waited for.
    fn drop(&mut self) {
        if !self.has_succeeded && !self.end_with(Signal::TERM) {
            self.end_with(Signal::KILL);
        }
    }
}

/// Stops all of a family that can be stopped, and returns those. One that ran on could start a child that is missed.
fn stop_with_descendants(top: Pid) -> Vec<Pid> {
    let mut stopped = Vec::new();
    loop {
        let before = stopped.len();
        for member in with_descendants(top) {
            if !stopped.contains(&member) && kill_process(member, Signal::STOP).is_ok() {
                stopped.push(member);
            }
        }
        if stopped.len() == before {
            return stopped;
        }
    }
}

/// Each parent comes before its children.
fn with_descendants(top: Pid) -> Vec<Pid> {
    let pid = |text: &[u8]| Pid::from_raw(str::from_utf8(text).ok()?.parse().ok()?);
    let with_parent = |entry: fs::DirEntry| {
        let own = pid(entry.file_name().as_bytes())?;
        let stat = fs::read(entry.path().join("stat")).ok()?;
        // "PID (NAME) STATE PARENT ...", and the name may hold anything.
        let after_name = stat.rsplit(|&byte| byte == b')').next()?;
        Some((own, pid(after_name.split(|&byte| byte == b' ').nth(2)?)?))
    };
    let mut others = Vec::from_iter(fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(with_parent));
    let mut family = vec![top];
    while let Some(at) = others.iter().position(|(_, parent)| family.contains(parent)) {
        family.push(others.swap_remove(at).0);
    }
    family
}

fn failure(status: ExitStatus) -> String {
    let name = |signal| signal_hook::low_level::signal_name(signal).map_or(format!("signal {signal}"), String::from);
    match (status.code(), status.signal()) {
        (Some(127), _) => "failed with exit status 127 (not found)".into(),
        // This is how a shell tells of a signal.
        (Some(code @ 129..=159), _) => format!("failed with exit status {code} ({})", name(code - 128)),
        (Some(code), _) => format!("failed with exit status {code}"),
        (None, signal) => format!("was killed by {}", name(signal.unwrap_or_default())),
    }
}
