//! A command that is waiting for a lock.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, ChildStderr, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::Outcome;

pub struct Waiter {
    child: Child,
    log: BufReader<ChildStderr>,
    said: String,
}

impl Waiter {
    /// Returns once the command has said that it waits.
    #[track_caller]
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let log = BufReader::new(child.stderr.take().unwrap());
        let mut waiter = Self { child, log, said: String::new() };
        while !waiter.said.contains("for the lock") {
            assert_ne!(waiter.log.read_line(&mut waiter.said).unwrap(), 0, "it did not wait: {}", waiter.said);
        }
        waiter
    }

    pub fn interrupt(self) -> Outcome {
        kill_process(Pid::from_child(&self.child), Signal::INT).unwrap();
        self.finish()
    }

    pub fn finish(mut self) -> Outcome {
        self.log.read_to_string(&mut self.said).unwrap();
        Outcome { code: self.child.wait().unwrap().code(), stdout: String::new(), stderr: self.said.clone() }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
