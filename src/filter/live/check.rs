//! The check that the filter starts when it meets an inconsistency: `sis check --repair`, as the user would run it.

use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::Mutex;

use fuser::INodeNo;

use super::Filter;
use super::worker::Job;
use crate::filter::background::this_program;
use crate::parallel::lock;
use crate::text::{cause, quoted, shown};

#[derive(Default)]
pub struct Checks {
    /// A file that a check could not heal must not start one at every open.
    suspects: Mutex<HashSet<INodeNo>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    wanted: bool,
    running: Option<Child>,
}

fn start(volume: &Path) -> io::Result<Child> {
    let mut command = this_program();
    command.args(["check", "--repair", "--quiet", "--"]).arg(volume);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
}

impl Filter {
    /// Reports what is wrong with a file, and has a check run. Once for each file.
    pub(super) fn suspect(&self, id: INodeNo, problem: &str) {
        if lock(&self.checks.suspects).insert(id) {
            self.worker.send(Job::Warn(format!("{}: {problem}", shown(self.shown_path(id)))));
            lock(&self.checks.state).wanted = !self.read_only;
        }
    }

    /// Called often. Starts a check if one is wanted and none runs, and reports on one that ended.
    pub(super) fn tend_check(&self) {
        let mut state = lock(&self.checks.state);
        let report = match state.running.as_mut().map(Child::try_wait) {
            Some(Ok(None)) => return,
            Some(ended) => {
                state.running = None;
                if ended.is_ok_and(|status| status.is_some_and(|status| status.success())) {
                    return;
                }
                format!("a check could not repair everything; `sis check {}` says what is left", quoted(&self.path))
            }
            None if !std::mem::take(&mut state.wanted) => return,
            None => match start(&self.path) {
                Ok(child) => return state.running = Some(child),
                Err(error) => format!("cannot start a check of {}: {}", shown(&self.path), cause(&error)),
            },
        };
        self.worker.send(Job::Warn(report));
    }

    /// A check survives being killed at any step.
    pub(super) fn end_check(&self) {
        if let Some(mut child) = lock(&self.checks.state).running.take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
