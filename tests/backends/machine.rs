//! One of several machines that share a bucket. Its command is held at a chosen request while the others act.

use std::process::{Child, Stdio};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use crate::common::Outcome;
use crate::common::s3::Action;
use crate::place::Place;

/// A method, and a part of the target.
pub type Stop = (&'static str, &'static str);

pub const FIRST_PACK: Stop = ("PUT", "/packs/");
pub const INDEX: Stop = ("PUT", "/index/");
pub const SET: Stop = ("PUT", "/sets/");
pub const AFTER_SET: Stop = ("PUT", "/spares/");
pub const CONDEMNING: Stop = ("PUT", "/condemned/");
pub const DELETING_INDEX: Stop = ("DELETE", "/index/");
pub const DELETING_PACKS: Stop = ("DELETE", "/packs/");
pub const LAST_STEP: Stop = ("DELETE", "/condemned/");

#[derive(Default)]
struct Gate {
    stop: Option<Stop>,
    is_reached: bool,
}

/// A command with an endpoint of its own.
pub struct Machine {
    child: Child,
    gate: Arc<(Mutex<Gate>, Condvar)>,
}

impl Machine {
    /// Returns once this command of `sis` is about to make the request `stop`, which is held back.
    pub fn run_to(place: &Place, command: &str, stop: Stop) -> Self {
        Self::run_program_to(place, &format!("sis {command}"), stop)
    }

    pub fn run_program_to(place: &Place, command: &str, stop: Stop) -> Self {
        let gate = Arc::new((Mutex::new(Gate { stop: Some(stop), is_reached: false }), Condvar::new()));
        let (endpoint, shared) = (place.s3().another_endpoint(), gate.clone());
        endpoint.set_rule(move |request| {
            let must_wait = |gate: &mut Gate| {
                let is_held = gate.stop.is_some_and(|(method, part)| request.is(method, part));
                gate.is_reached |= is_held;
                is_held
            };
            drop(shared.1.wait_while(shared.0.lock().unwrap(), must_wait));
            Action::Pass
        });
        let mut script = place.script(&format!("exec {command}"));
        let child = endpoint.attach(&mut script).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut machine = Self { child, gate };
        while !machine.gate.0.lock().unwrap().is_reached {
            assert!(machine.child.try_wait().unwrap().is_none(), "{command} never came to {stop:?}");
            std::thread::sleep(Duration::from_millis(5));
        }
        machine
    }

    pub fn finish(mut self) -> Outcome {
        self.gate.0.lock().unwrap().stop = None;
        self.gate.1.notify_all();
        let stdout = std::io::read_to_string(self.child.stdout.take().unwrap()).unwrap();
        let stderr = std::io::read_to_string(self.child.stderr.take().unwrap()).unwrap();
        Outcome { code: self.child.wait().unwrap().code(), stdout, stderr }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
