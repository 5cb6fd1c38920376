//! Finding the system calls that a command makes on the files of a test, and making one of them fail.
//!
//! strace counts calls for each thread by itself, so following all threads would fail the nth call of each of them.
//! To fail exactly one call, it is attached to one thread only. sis runs on one CPU, where it starts few threads and
//! gives each the same work every time.

use std::collections::HashMap;
use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::common::{Outcome, Scratch};
use crate::support::{PATIENCE, wait_until};

const STOPPED: &str = "stopped by SIGSTOP";

/// The C library makes this call just after it has started a thread, so it is where the new thread can be caught.
const AFTER_SPAWN: &str = "rt_sigprocmask";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Thread {
    Main,
    /// The thread that is the newest when the main thread makes its nth [`AFTER_SPAWN`] call.
    Spawned {
        caught_at: usize,
    },
}

/// The nth call of one kind that a thread makes.
#[derive(Debug)]
pub struct Moment {
    pub thread: Thread,
    pub call: String,
    pub nth: usize,
}

/// A run in which a call was to fail.
pub struct Faulted {
    pub outcome: Outcome,
    /// The line of the trace, if a call on the test's files did fail.
    pub failed_call: Option<String>,
}

/// Runs sis with no fault, and returns how it ended and each of its calls on the files of the test.
pub fn moments(scratch: &Scratch, arguments: &[String]) -> (Outcome, Vec<Moment>) {
    // With -ff each thread has a file of its own, in which no other thread's line splits a call.
    fs::create_dir(scratch.path("../threads")).unwrap();
    let outcome = Outcome::of(strace(scratch, "../threads/trace").args(["-ff", "sis"]).args(arguments));
    let mut traces = HashMap::new();
    for entry in fs::read_dir(scratch.path("../threads")).unwrap() {
        let path = entry.unwrap().path();
        let thread_id = path.extension().unwrap().to_str().unwrap().to_owned();
        traces.insert(thread_id, fs::read_to_string(path).unwrap());
    }

    let main = traces.values().find(|trace| trace.starts_with("execve(")).unwrap();
    let mut moments = moments_of(scratch, Thread::Main, main);
    let mut masks = 0;
    let mut threads = 1;
    for line in main.lines() {
        if line.starts_with(AFTER_SPAWN) {
            masks += 1;
        } else if let Some(thread_id) = spawned_thread(line) {
            threads += 1;
            moments.extend(moments_of(scratch, Thread::Spawned { caught_at: masks + 1 }, &traces[thread_id]));
        }
    }
    assert_eq!(threads, traces.len(), "only threads that the main thread starts can be caught");
    (outcome, moments)
}

/// Runs sis, and has the call at `moment` fail with `errno`. Attaching to a spawned thread may need root.
pub fn run_with_fault(scratch: &Scratch, arguments: &[String], moment: &Moment, errno: &str) -> Faulted {
    let Moment { thread, call, nth } = moment;
    let fault = [format!("--trace={call}"), format!("--inject={call}:error={errno}:when={nth}")];
    scratch.write("../trace", "");
    let outcome = match *thread {
        Thread::Main => Outcome::of(strace(scratch, "../trace").args(fault).arg("sis").args(arguments)),
        Thread::Spawned { caught_at } => run_with_fault_in_thread(scratch, arguments, caught_at, &fault),
    };
    let trace = text(scratch, "../trace");
    let failed_call = trace.lines().find(|line| line.ends_with("(INJECTED)") && is_on_test_files(scratch, line));
    Faulted { outcome, failed_call: failed_call.map(|line| line.replace(&work_directory(scratch), ".")) }
}

/// One strace stops sis when the thread has been started. A second attaches to that thread, and then sis goes on.
fn run_with_fault_in_thread(scratch: &Scratch, arguments: &[String], caught_at: usize, fault: &[String]) -> Outcome {
    scratch.write("../spawns", "");
    let mut command = strace(scratch, "../spawns");
    command.arg(format!("--trace=clone,clone3,{AFTER_SPAWN}"));
    command.arg(format!("--inject={AFTER_SPAWN}:signal=STOP:when={caught_at}"));
    command.arg("sis").args(arguments).process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut sis = command.spawn().unwrap();
    wait_until(|| text(scratch, "../spawns").contains(STOPPED) || sis.try_wait().unwrap().is_some());

    let spawns = text(scratch, "../spawns");
    let thread_id = spawns.lines().rev().find_map(spawned_thread).expect("sis starts the same threads every time");
    let mut tracer = strace(scratch, "../trace").args(fault).args(["-p", thread_id]).spawn().unwrap();
    wait_until(|| text(scratch, "../trace").contains(STOPPED) || tracer.try_wait().unwrap().is_some());
    let _ = kill_process_group(Pid::from_child(&sis), Signal::CONT);

    let output = sis.wait_with_output().unwrap();
    tracer.wait().unwrap();
    Outcome {
        code: output.status.code(),
        stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
        stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
    }
}

/// The start of a command line for strace. It and what it runs keep to one CPU, and are killed if they hang.
fn strace(scratch: &Scratch, log: &str) -> Command {
    // Taking the CPU that this test is on spreads the tests that run at once over all CPUs.
    let cpu = rustix::thread::sched_getcpu().to_string();
    let mut command = scratch.command("timeout");
    command.args(["--signal=KILL", &PATIENCE.as_secs().to_string(), "taskset", "--cpu-list", &cpu]);
    command.args(["strace", "-qq", "-y", "-s", "0", "-o", log]);
    command
}

fn moments_of(scratch: &Scratch, thread: Thread, trace: &str) -> Vec<Moment> {
    let mut counts = HashMap::new();
    let mut moments = Vec::new();
    for line in trace.lines() {
        let Some((call, _)) = line.split_once('(') else { continue };
        let nth = counts.entry(call).or_insert(0);
        *nth += 1;
        // Only a debug build asks for F_GETFD, to see that each descriptor is still open before it closes it.
        let is_debug_check = line.contains("F_GETFD");
        if is_on_test_files(scratch, line) && !is_debug_check && call != "getcwd" {
            moments.push(Moment { thread, call: call.to_owned(), nth: *nth });
        }
    }
    moments
}

/// Whether a line of a trace names a path or a descriptor in the directory of the test.
fn is_on_test_files(scratch: &Scratch, line: &str) -> bool {
    let work = work_directory(scratch);
    let line = line.replace(&format!("AT_FDCWD<{work}>, "), "");
    let first_string = line.split_once('(').and_then(|(_, arguments)| arguments.strip_prefix('"'));
    // Strings other than paths are printed empty.
    let starts_with_relative_path = first_string.is_some_and(|string| !string.starts_with(['/', '"']));
    starts_with_relative_path || line.contains(&work) || line.contains("\"/proc/self/fd/")
}

/// The id of the thread that the call on this line of a trace started.
fn spawned_thread(line: &str) -> Option<&str> {
    let (call, result) = line.rsplit_once(" = ")?;
    (call.starts_with("clone") && result.parse::<u32>().is_ok()).then_some(result)
}

fn work_directory(scratch: &Scratch) -> String {
    scratch.path("").canonicalize().unwrap().to_str().unwrap().to_owned()
}

fn text(scratch: &Scratch, name: &str) -> String {
    String::from_utf8_lossy(&scratch.read(name)).into_owned()
}
