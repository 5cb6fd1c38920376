//! How a back end that has to wait says so, and hears of an interruption. Back ends outlive any one operation, so
//! the process names one monitor for them all.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use crate::monitor::Monitor;

/// How long an interruption may go unnoticed.
pub const GLANCE: Duration = Duration::from_millis(100);

static MONITOR: OnceLock<Weak<dyn Monitor + Send>> = OnceLock::new();

/// Only the first call counts.
pub fn report_waits_to(monitor: &Arc<impl Monitor + Send + 'static>) {
    let _ = MONITOR.set(Arc::downgrade(monitor) as _);
}

pub fn interrupted() -> bool {
    MONITOR.get().and_then(Weak::upgrade).is_some_and(|monitor| monitor.interrupted())
}

/// Tells the user what is being waited for.
pub fn warn(message: &str) {
    if let Some(monitor) = MONITOR.get().and_then(Weak::upgrade) {
        monitor.warn(message);
    }
}

/// The process's monitor, as far as a wait needs it.
pub struct Process;

impl Monitor for Process {
    fn warn(&self, message: &str) {
        warn(message);
    }

    fn interrupted(&self) -> bool {
        interrupted()
    }
}

/// Sleeps for this long, or until the user asks to stop.
pub fn pause(mut time: Duration) {
    while !time.is_zero() && !interrupted() {
        std::thread::sleep(time.min(GLANCE));
        time = time.saturating_sub(GLANCE);
    }
}
