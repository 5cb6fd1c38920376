//! Ctrl-C and its kin. Work stops at the next safe point; every command also survives being killed outright.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::Exit;
use crate::sys::terminal::ignores_hang_up;

/// How long work may take to notice, as when it is blocked on a pipe.
const PATIENCE: Duration = Duration::from_secs(3);
/// How much longer a job has, whose hooks undo what it began.
const PATIENCE_WITH_HOOKS: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(100);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub fn interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// Stops the work in the background of a command that has no more use for it.
pub fn interrupt() {
    INTERRUPTED.store(true, Ordering::Relaxed);
}

/// Has a hang-up and SIGQUIT count as interruptions too, for a command that must put the terminal in order first.
pub fn heed_all() {
    for signal in [SIGHUP, SIGQUIT] {
        let _ = signal_hook::flag::register(signal, INTERRUPTED.clone());
    }
}

/// `aftermath` is said if the process has to be ended because the work does not stop. A command that
/// `has_hooks` is given longer, unless the user asks again, and also tidies up when its terminal goes.
pub fn install(aftermath: Option<&'static str>, has_hooks: bool) {
    // A file size limit should fail the write, with a message, and not end the process.
    let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
    let hang_up = (has_hooks && !ignores_hang_up()).then_some(SIGHUP);
    let heeded = Vec::from_iter([SIGINT, SIGTERM].into_iter().chain(hang_up));
    let Ok(mut signals) = Signals::new(&heeded) else { return };
    // Set by the handler itself: Ctrl-C also ends what writes to standard input, and that end must not be seen first.
    for signal in heeded {
        let _ = signal_hook::flag::register(signal, INTERRUPTED.clone());
    }
    // A password prompt turns echo off, and cannot turn it on again if it never returns.
    let settings = rustix::termios::tcgetattr(std::io::stdin()).ok();
    std::thread::spawn(move || {
        signals.forever().next();
        INTERRUPTED.store(true, Ordering::Relaxed);
        std::thread::sleep(PATIENCE);
        // What has come so far may be the first signal again, as `timeout` sends it to the process and to its group.
        signals.pending().for_each(drop);
        let start = Instant::now();
        while has_hooks && start.elapsed() < PATIENCE_WITH_HOOKS && signals.pending().next().is_none() {
            std::thread::sleep(POLL);
        }
        if let Some(settings) = settings {
            let _ = rustix::termios::tcsetattr(std::io::stdin(), rustix::termios::OptionalActions::Now, &settings);
        }
        if let Some(aftermath) = aftermath {
            // Past the lock on stderr, which a thread that is stuck may hold.
            let _ = rustix::io::write(
                rustix::stdio::stderr(),
                format!("\nerror: interrupted\nnote: {aftermath}\n").as_bytes(),
            );
        }
        signal_hook::low_level::exit(Exit::Interrupted as i32);
    });
}
