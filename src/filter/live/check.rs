//! The check that the filter starts when it meets an inconsistency: `sis check --repair`, as the user would run it.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::sync::{Arc, Mutex};

use fuser::INodeNo;

use super::jobs::{Job, JobQueue};
use super::nodes::Nodes;
use crate::parallel::lock;
use crate::sys::process::this_program;
use crate::text::{cause, quoted, shown};

pub struct Checks {
    mount_point: PathBuf,
    read_only: bool,
    nodes: Arc<Nodes>,
    jobs: JobQueue,
    /// The files that have been reported. A file that a check could not heal must not start another check at every
    /// open.
    suspects: Mutex<HashSet<INodeNo>>,
    state: Mutex<CheckState>,
}

#[derive(Default)]
struct CheckState {
    wanted: bool,
    running: Option<Child>,
}

fn spawn_check(volume: &Path) -> io::Result<Child> {
    let mut command = this_program();
    command.args(["check", "--repair", "--quiet", "--"]).arg(volume);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
}

impl Checks {
    pub fn new(mount_point: &Path, read_only: bool, nodes: Arc<Nodes>, jobs: JobQueue) -> Self {
        Self {
            mount_point: mount_point.into(),
            read_only,
            nodes,
            jobs,
            suspects: Mutex::default(),
            state: Mutex::default(),
        }
    }

    /// Reports what is wrong with a file, and asks for a check. This happens only once for each file.
    pub fn suspect(&self, id: INodeNo, problem: &str) {
        if self.report(id, problem) {
            lock(&self.state).wanted = !self.read_only;
        }
    }

    /// Reports what is wrong with a file, and returns whether that is the first time.
    pub fn report(&self, id: INodeNo, problem: &str) -> bool {
        let is_new = lock(&self.suspects).insert(id);
        if is_new {
            self.jobs.send(Job::Warn(format!("{}: {problem}", shown(self.nodes.shown_path(id)))));
        }
        is_new
    }

    /// Starts a check if one is wanted and none runs, and reports on one that has ended. The session calls this several
    /// times a second.
    pub fn poll(&self) {
        let mut state = lock(&self.state);
        let report = match state.running.as_mut().map(Child::try_wait) {
            Some(Ok(None)) => return,
            Some(ended) => {
                state.running = None;
                if ended.is_ok_and(|status| status.is_some_and(|status| status.success())) {
                    return;
                }
                format!(
                    "a check could not repair everything; `sis check {}` says what is left",
                    quoted(&self.mount_point)
                )
            }
            None if !std::mem::take(&mut state.wanted) => return,
            None => match spawn_check(&self.mount_point) {
                Ok(child) => {
                    state.running = Some(child);
                    return;
                }
                Err(error) => format!("cannot start a check of {}: {}", shown(&self.mount_point), cause(&error)),
            },
        };
        self.jobs.send(Job::Warn(report));
    }

    /// Kills a running check, which is safe at any step.
    pub fn stop(&self) {
        if let Some(mut child) = lock(&self.state).running.take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
