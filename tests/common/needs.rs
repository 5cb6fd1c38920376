//! Leaves out a test that lacks what it needs, and says so by name. In CI that is a failure.
//!
//! `tests/run quick` sets `SIS_QUICK`, which means that there is neither root nor a server, whoever runs it.

use std::io::Write;
use std::path::PathBuf;

/// The exit status from which `tests/each-alone` knows that a test did not run.
const LEFT_OUT: i32 = 77;

/// Leaves a test that needs root.
#[macro_export]
macro_rules! need_root {
    () => {
        if !$crate::common::have_root() {
            return;
        }
    };
}

pub fn have_root() -> bool {
    have("root", rustix::process::geteuid().is_root() && !is_quick())
}

pub fn have_server() -> bool {
    have("a server", !is_quick())
}

/// Whether `sis-released`, which `tests/run` builds, is on the PATH.
pub fn have_released_sis() -> bool {
    have("the released sis", find_program("sis-released").is_some() && !is_quick())
}

/// Whether these servers and their tools, which `tests/run` installs where it can, are on the PATH.
pub fn have_programs(names: &[&str]) -> bool {
    names.iter().all(|name| have(name, find_program(name).is_some() && !is_quick()))
}

pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap();
    std::env::split_paths(&path).map(|directory| directory.join(name)).find(|program| program.exists())
}

/// Ends a test that needs a server, from any depth. In a quick run the process holds no other test.
pub fn need_server() {
    if !have_server() {
        std::process::exit(LEFT_OUT);
    }
}

fn is_quick() -> bool {
    std::env::var_os("SIS_QUICK").is_some()
}

fn have(what: &str, is_there: bool) -> bool {
    if !is_there {
        let message = format!("NOT RUN, needs {what}: {}", std::thread::current().name().unwrap_or("?"));
        assert!(std::env::var_os("CI").is_none(), "{message}");
        // Straight to stderr, past the test runner's capture.
        std::io::stderr().write_all(format!("{message}\n").as_bytes()).unwrap();
    }
    is_there
}
