//! A program that carries a connection on its standard input and output, and explains failures on its standard error.
//!
//! It stays in this process's group and session, so that it can ask for a password on the terminal.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::process::{self, ChildStderr, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::parallel::lock;
use crate::text::{cause, shown};

/// How much of the end of its standard error is kept.
const TAIL: usize = 2000;
/// How long it gets to end by itself, and then again after it was told to.
const GRACE: Duration = Duration::from_secs(2);
/// How long its last words may take to arrive. A process that it has started may keep the pipe open for ever.
const LAST_WORDS: Duration = Duration::from_millis(500);

/// Dropping it ends the program. Close its input first, so that it can end by itself.
pub struct Child {
    /// What messages call it.
    name: &'static str,
    process: Mutex<process::Child>,
    tail: Arc<Mutex<Vec<u8>>>,
    listener: JoinHandle<()>,
}

impl Child {
    /// The error is never `NotFound`, which would mean a missing object.
    pub fn spawn(name: &'static str, mut command: Command) -> io::Result<(Self, ChildStdin, ChildStdout)> {
        for (variable, _) in std::env::vars_os().filter(|(variable, _)| is_secret(variable)) {
            command.env_remove(variable);
        }
        tracing::debug!(program = ?command.get_program(), arguments = ?command.get_args(), "start");
        let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut process = started.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => io::Error::other(format!("there is no `{name}` on the PATH; install it")),
            _ => io::Error::other(format!("`{name}` does not start: {}", cause(&error))),
        })?;
        let (Some(input), Some(output), Some(errors)) =
            (process.stdin.take(), process.stdout.take(), process.stderr.take())
        else {
            unreachable!("all three are piped");
        };
        let tail = Arc::<Mutex<Vec<u8>>>::default();
        let kept = Arc::clone(&tail);
        let listener = thread::spawn(move || keep_tail(errors, &kept));
        Ok((Self { name, process: Mutex::new(process), tail, listener }, input, output))
    }

    /// Waits a moment for it to end. `None` if it still runs.
    pub fn status(&self) -> Option<ExitStatus> {
        wait_for(GRACE, || self.has_ended())
    }

    fn has_ended(&self) -> Option<ExitStatus> {
        lock(&self.process).try_wait().ok().flatten()
    }

    /// The end of its standard error, as one line that is safe on a terminal.
    pub fn last_words(&self) -> String {
        if self.has_ended().is_some() {
            wait_for(LAST_WORDS, || self.listener.is_finished().then_some(()));
        }
        one_line(&lock(&self.tail))
    }

    /// For a connection that has closed: `what` happened, and the program's own words for it or else how it ended.
    pub fn failure(&self, what: &str) -> io::Error {
        let (status, name) = (self.status(), self.name);
        let text = match (self.last_words(), status) {
            (words, _) if !words.is_empty() => format!("{what}; {name} said: {words}"),
            (_, Some(status)) => format!("{what}; {name} ended ({status})"),
            (_, None) => what.to_owned(),
        };
        io::Error::new(io::ErrorKind::ConnectionAborted, text)
    }

    /// Ends it now. It is asked first, so that it can put the terminal in order after a prompt.
    pub fn end(&self) {
        let mut process = lock(&self.process);
        // Until it is reaped, its id is its own.
        if let Ok(None) = process.try_wait() {
            let _ = kill_process(Pid::from_child(&process), Signal::TERM);
            if wait_for(GRACE, || process.try_wait().ok().flatten()).is_none() {
                let _ = process.kill();
                let _ = process.wait();
            }
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if self.status().is_none() {
            self.end();
        }
    }
}

/// Whether this variable may hold an archive's passphrase.
fn is_secret(variable: &OsStr) -> bool {
    variable.to_str().is_some_and(|name| name.starts_with("SIS_") && name.contains("PASSWORD"))
}

fn keep_tail(mut errors: ChildStderr, tail: &Mutex<Vec<u8>>) {
    let mut buffer = [0; 4096];
    loop {
        let length = match errors.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Ok(0) | Err(_) => return,
            Ok(length) => length,
        };
        let mut tail = lock(tail);
        tail.extend_from_slice(&buffer[..length]);
        let excess = tail.len().saturating_sub(TAIL);
        tail.drain(..excess);
    }
}

/// Another program's text, made fit to be quoted in a message.
pub fn one_line(text: &[u8]) -> String {
    let lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).filter(|line| !line.is_empty());
    Vec::from_iter(lines.map(|line| shown(OsStr::from_bytes(line)))).join(" | ")
}

fn wait_for<T>(time: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        match look() {
            None if start.elapsed() < time => thread::sleep(Duration::from_millis(2)),
            found => return found,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str) -> Child {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        Child::spawn("sh", command).unwrap().0
    }

    #[test]
    fn a_failure_quotes_the_end_of_what_was_said_and_cannot_drive_the_terminal() {
        let text = shell(r"seq 100000 >&2; printf 'no\033[2J\r\n\nway\n' >&2").failure("it closed").to_string();
        assert!(text.starts_with("it closed; sh said: ") && text.ends_with(r"100000 | no\x1b[2J | way"), "{text}");
        assert!(text.len() < 2 * TAIL);
    }

    #[test]
    fn a_silent_failure_gives_the_exit_status() {
        assert_eq!(shell("exit 7").failure("it closed").to_string(), "it closed; sh ended (exit status: 7)");
    }

    #[test]
    fn a_program_that_is_ended_is_reaped() {
        let child = shell("exec sleep 1000");
        child.end();
        assert!(child.has_ended().is_some_and(|status| !status.success()));
    }

    #[test]
    fn a_missing_program_is_no_missing_object() {
        let error = Child::spawn("nothing", Command::new("/nowhere/nothing")).err().unwrap();
        assert_eq!(error.kind(), io::ErrorKind::Other);
        assert!(error.to_string().contains("there is no `nothing`"));
    }
}
