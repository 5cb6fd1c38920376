//! The monitor of a filter, which may leave its terminal and report to the system log from then on.

use std::fs::File;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};

use super::Terminal;
use crate::monitor::Monitor;

/// The facility `daemon` with the severity `warning`.
const PRIORITY: i32 = libc::LOG_DAEMON | libc::LOG_WARNING;

pub struct Service<'a> {
    terminal: &'a Terminal,
    detached: AtomicBool,
}

impl<'a> Service<'a> {
    pub fn new(terminal: &'a Terminal) -> Self {
        Self { terminal, detached: AtomicBool::new(false) }
    }

    /// Lets go of the terminal, the working directory and the standard streams. The end of standard output tells
    /// the command that started the filter to return.
    pub fn detach(&self) {
        self.detached.store(true, Ordering::Relaxed);
        // The mount is up, and works whether or not these do.
        let _ = rustix::process::setsid();
        let _ = std::env::set_current_dir("/");
        if let Ok(null) = File::options().read(true).write(true).open("/dev/null").or_else(|_| File::open("/")) {
            let _ = rustix::stdio::dup2_stdin(&null);
            let _ = rustix::stdio::dup2_stdout(&null);
        }
    }
}

impl Monitor for Service<'_> {
    fn warn(&self, message: &str) {
        if !self.detached.load(Ordering::Relaxed) {
            return self.terminal.warn(message);
        }
        let line = format!("<{PRIORITY}>sis[{}]: {message}", std::process::id());
        // A system without a log has nowhere to put it, and a stuck log must not stop the filter.
        let _ = UnixDatagram::unbound()
            .and_then(|log| log.set_nonblocking(true).and_then(|()| log.send_to(line.as_bytes(), "/dev/log")));
    }

    fn interrupted(&self) -> bool {
        self.terminal.interrupted()
    }
}
