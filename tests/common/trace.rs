//! Running `sis` under strace, to see what it reads and to signal it at a chosen system call instead of after a
//! delay, which would mean another moment on every machine.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};

use super::{Outcome, Scratch};

/// The calls that read a file's data.
pub const READS: &str = "read,pread64,readv,preadv,preadv2,mmap,copy_file_range,sendfile,splice";
/// The calls that write a file's data.
pub const WRITES: &str = "write,pwrite64,writev,pwritev,pwritev2,copy_file_range";

const POLL: Duration = Duration::from_millis(10);

/// Runs a command that must succeed, and returns a line for each of its `calls`, with the paths of descriptors.
pub fn calls(scratch: &Scratch, calls: &str, command: &str) -> Vec<String> {
    scratch.ok(&format!("strace -f -qq -y -s 0 -e signal=none -o ../trace -e trace={calls} {command}"));
    String::from_utf8_lossy(&scratch.read("../trace")).lines().map(str::to_owned).collect()
}

/// The start of a command line that sends `signal` when a thread makes one of `calls` for the `nth` time.
pub fn signal_at(signal: &str, calls: &str, nth: usize) -> String {
    format!("strace -f -qq -o ../trace -e trace={calls} -e inject={calls}:signal={signal}:when={nth}")
}

/// A command that stands still in the middle of its work.
pub struct Paused<'a> {
    scratch: &'a Scratch,
    child: Child,
}

impl<'a> Paused<'a> {
    /// Stops `command` just after its `nth` of `calls` on `path`.
    #[track_caller]
    pub fn at(scratch: &'a Scratch, calls: &str, nth: usize, path: &str, command: &str) -> Self {
        match Self::if_reached(scratch, calls, nth, &format!("-P \"$PWD/{path}\" {command}")) {
            Ok(paused) => paused,
            Err(outcome) => panic!("never reached: {}", outcome.stderr),
        }
    }

    /// Stops `command` just after its `nth` of `calls`. If it makes fewer, tells how it ended.
    pub fn if_reached(scratch: &'a Scratch, calls: &str, nth: usize, command: &str) -> Result<Self, Outcome> {
        scratch.write("../trace", "");
        let script = format!("exec {} {command} >../stdout 2>../stderr", signal_at("STOP", calls, nth));
        let child = scratch.script(&script).process_group(0).stdout(Stdio::null()).spawn().unwrap();
        let mut paused = Self { scratch, child };
        while !paused.text("../trace").contains("stopped by SIGSTOP") {
            if paused.child.try_wait().unwrap().is_some() {
                return Err(paused.resume());
            }
            std::thread::sleep(POLL);
        }
        Ok(paused)
    }

    pub fn resume(mut self) -> Outcome {
        // Each thread counts calls by itself, so the command may stop again.
        while self.child.try_wait().unwrap().is_none() {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::CONT);
            std::thread::sleep(POLL);
        }
        Outcome {
            code: self.child.wait().unwrap().code(),
            stdout: self.text("../stdout"),
            stderr: self.text("../stderr"),
        }
    }

    fn text(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.scratch.path(name)).unwrap_or_default()).into_owned()
    }
}

impl Drop for Paused<'_> {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            let _ = self.child.wait();
        }
    }
}
