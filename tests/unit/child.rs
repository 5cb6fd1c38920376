//! Tests that need a process of their own, because limits and the environment are shared by all threads.

use std::path::Path;
use std::process::Command;

const MARK: &str = "SIS_TEST_CHILD";

/// Whether this process was started by [`run`], and so has a cache of its own.
pub fn is_child() -> bool {
    std::env::var_os(MARK).is_some()
}

/// Runs the calling test again under `prlimit` with these options and variables, and there runs `test` with an empty
/// directory.
pub fn run(limits: &[&str], variables: &[(&str, &str)], test: impl FnOnce(&Path)) {
    let scratch = tempfile::tempdir().unwrap();
    if is_child() {
        return test(scratch.path());
    }
    let mut again = Command::new("prlimit");
    again.args(limits).arg("--").arg(std::env::current_exe().unwrap());
    again.args(["--exact", std::thread::current().name().unwrap()]);
    again.env(MARK, "1").env("XDG_CACHE_HOME", scratch.path()).env("TMPDIR", scratch.path());
    let output = again.envs(variables.iter().copied()).output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains("1 passed"), "{}: {said}", output.status);
}
