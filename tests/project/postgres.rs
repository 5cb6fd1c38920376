//! A new cluster of Debian's PostgreSQL, which listens only on a Unix socket in a directory of its own. It needs root,
//! to run as the user `postgres`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::Outcome;
use crate::common::daemon::Daemon;
use crate::common::needs::have_programs;

/// Unlike `runuser`, this leaves no process between the server and the one that ends it.
const AS_POSTGRES: [&str; 4] = ["setpriv", "--reuid=postgres", "--regid=postgres", "--init-groups"];

pub struct Postgres {
    programs: PathBuf,
    daemon: Daemon,
}

impl Postgres {
    /// `None` if the test cannot run, which has then been said.
    pub fn start() -> Option<Self> {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
        let programs = versions.map(|it| it.unwrap().path().join("bin")).filter(|it| it.join("postgres").exists());
        let programs = programs.max().unwrap_or("/usr/lib/postgresql/*/bin".into());
        let server = programs.join("postgres").display().to_string();
        if !have_programs(&[&server]) {
            return None;
        }
        let directory = tempfile::Builder::new().prefix("sis-postgres-").tempdir().unwrap();
        let top = directory.path().display().to_string();
        Outcome::of(Command::new("chown").args(["postgres:", &top])).exits(0);
        let mut initdb = as_postgres(&programs.join("initdb"), directory.path());
        Outcome::of(initdb.args(["--no-sync", "--auth=peer", "--encoding=UTF8", "--no-locale", "data"])).exits(0);
        let words = [&server, "-D", "data", "-k", &top, "-c", "listen_addresses=", "-c", "fsync=off"];
        let daemon = Daemon::start(directory, &[&AS_POSTGRES[..], &words].concat(), &[]);
        daemon.wait_until(|top| {
            Outcome::of(as_postgres(&programs.join("pg_isready"), top).arg("-h").arg(top)).code == Some(0)
        });
        Some(Self { programs, daemon })
    }

    /// The script that leads a shell's clients to this cluster, past Debian's wrapper and the clusters that it knows.
    pub fn attach(&self) -> String {
        format!("export PGHOST={} PATH={}:$PATH", self.daemon.directory.display(), self.programs.display())
    }
}

impl Drop for Postgres {
    /// The daemon would kill only the first of the server's processes.
    fn drop(&mut self) {
        let mut stop = as_postgres(&self.programs.join("pg_ctl"), &self.daemon.directory);
        Outcome::of(stop.args(["stop", "-D", "data", "-m", "immediate"]));
    }
}

fn as_postgres(program: &Path, directory: &Path) -> Command {
    let mut command = Command::new(AS_POSTGRES[0]);
    command.args(&AS_POSTGRES[1..]).arg(program).current_dir(directory).env_clear().env("PATH", "/usr/bin:/bin");
    command
}
