//! What the tests of the program share: running it, scratch directories, real file systems, and a comparison of
//! trees that uses none of the product's code.
#![allow(dead_code, reason = "each test program uses its own part of this")]

pub mod daemon;
pub mod disk;
pub mod guard;
pub mod needs;
pub mod object_stores;
pub mod s3;
pub mod snapshot;
pub mod sshd;
pub mod tmux;
pub mod trace;
pub mod waiter;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

pub use needs::have_root;

/// The user and group that tests without root run as.
pub const NOBODY: u32 = 65534;

/// Waits until files written so far are clearly older than the next set, which may then trust their times.
pub fn let_files_age() {
    std::thread::sleep(std::time::Duration::from_millis(3100));
}

/// Bytes that do not compress and are the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    /// Asserts that stdout or stderr has this text.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.stdout.contains(text) || self.stderr.contains(text),
            "no {text:?} in:\n{}{}",
            self.stdout,
            self.stderr
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// The numbers of the sets, if this is the outcome of `sis list --json`.
    #[track_caller]
    pub fn set_numbers(&self) -> Vec<u64> {
        self.json()["sets"].as_array().unwrap().iter().map(|set| set["number"].as_u64().unwrap()).collect()
    }
}

/// A directory to work in, removed when the test ends. Commands run inside it with `sis` on their PATH.
pub struct Scratch {
    top: tempfile::TempDir,
}

impl Scratch {
    pub fn new() -> Self {
        let top = tempfile::Builder::new().prefix("sis-test-").tempdir().unwrap();
        fs::set_permissions(top.path(), fs::Permissions::from_mode(0o755)).unwrap();
        for (name, mode) in [("bin", 0o755), ("work", 0o777)] {
            fs::create_dir(top.path().join(name)).unwrap();
            fs::set_permissions(top.path().join(name), fs::Permissions::from_mode(mode)).unwrap();
        }
        // The build directory may be closed to other users. A child copies, because a file that this process had
        // open for writing while another test forked could not be run.
        let (built, program) = (env!("CARGO_BIN_EXE_sis"), top.path().join("bin/sis"));
        if fs::hard_link(built, &program).is_err() {
            Outcome::of(Command::new("cp").arg(built).arg(&program)).exits(0);
        }
        Self { top }
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.top.path().join("work").join(relative)
    }

    /// Writes a file, and makes its parents.
    pub fn write(&self, relative: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    pub fn read(&self, relative: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(relative)).unwrap()
    }

    /// Any program, with an environment in which an S3 client can reach nothing but loopback.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        let path = format!("{}/bin:{}", self.top.path().display(), std::env::var("PATH").unwrap());
        command.current_dir(self.path("")).env_clear().env("PATH", path).env("TZ", "UTC");
        command.env("AWS_ACCESS_KEY_ID", "dummy").env("AWS_SECRET_ACCESS_KEY", "dummy");
        command.env("AWS_ENDPOINT_URL", "http://127.0.0.1:1").env("AWS_ALLOW_HTTP", "true");
        command.env("AWS_METADATA_ENDPOINT", "http://127.0.0.1:1");
        command.env("XDG_CACHE_HOME", self.top.path().join("cache"));
        command.envs(std::env::var_os("SIS_BATCH").map(|entries| ("SIS_BATCH", entries)));
        command.stdin(std::process::Stdio::null());
        command
    }

    /// A bash script that stops at its first failure. Panics if the script has a check that cannot fail.
    pub fn script(&self, script: &str) -> Command {
        guard::assert_can_fail(script);
        let mut command = self.command("bash");
        command.args(guard::STRICT).args(["-c", script]);
        command
    }

    pub fn run(&self, script: &str) -> Outcome {
        Outcome::of(&mut self.script(script))
    }

    /// Runs a script that must succeed.
    #[track_caller]
    pub fn ok(&self, script: &str) -> Outcome {
        self.run(script).exits(0)
    }

    /// Runs a script without root.
    pub fn run_as_user(&self, script: &str) -> Outcome {
        let mut command = self.script(script);
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        Outcome::of(&mut command)
    }

    /// Asserts that two trees agree in every field that a set keeps.
    #[track_caller]
    pub fn assert_same(&self, expected: impl AsRef<Path>, actual: impl AsRef<Path>) {
        snapshot::Snapshot::of(&self.path(expected)).assert_matches(&self.path(actual));
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // These tools go deeper than PATH_MAX, and through directories that a test closed.
        let _ = Outcome::of(Command::new("chmod").args(["-R", "u+rwx"]).arg(self.path("")));
        let _ = Outcome::of(Command::new("rm").args(["-rf", "--one-file-system"]).arg(self.path("")));
    }
}
