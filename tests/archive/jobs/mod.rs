//! `sis run` and `sis status`.

mod disks;
mod empty_sources;
mod file;
mod hooks;
mod status;
mod steps;
mod year;

use serde_json::Value;

use crate::common::{Outcome, Scratch};

/// A user whose home is the scratch directory, with a small tree in `src` and their jobs in `jobs.toml`.
pub struct Home(pub Scratch);

impl std::ops::Deref for Home {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        &self.0
    }
}

const ENVIRONMENT: &str = r#"export HOME=$PWD; jobs() { sis "$@" --config "$HOME/jobs.toml"; }; "#;

impl Home {
    /// With the job `j`, which saves `src` to `store/`, tells `failed.txt` of failures, and has these keys too.
    /// A comment that starts with one of those three keys leaves it out.
    pub fn with_job(keys: &str) -> Self {
        let home = Self(Scratch::new());
        home.write("src/a", "one");
        home.write("src/sub/b", "two");
        home.set_job(keys);
        home
    }

    pub fn set_job(&self, keys: &str) {
        let defaults = [
            ("sources", r#"["src"]"#),
            ("archive", r#""store/""#),
            ("failed", r#"'echo "$SIS_STEP: $SIS_ERROR" >> failed.txt'"#),
        ];
        let own = || keys.lines().take_while(|line| !line.starts_with('['));
        let is_given = |key: &str| own().any(|line| line.trim_start_matches(['#', ' ']).starts_with(key));
        let lines = defaults.iter().filter(|(key, _)| !is_given(key)).map(|(key, value)| format!("{key} = {value}\n"));
        self.set_file(format!("[jobs.j]\n{}{keys}\n", String::from_iter(lines)));
    }

    pub fn set_file(&self, text: impl AsRef<[u8]>) {
        self.write("jobs.toml", text);
        self.ok("chmod 600 jobs.toml");
    }

    /// A script in which `jobs` is `sis` with this user's job file.
    pub fn sh(&self, script: &str) -> Outcome {
        self.run(&format!("{ENVIRONMENT}{script}"))
    }

    /// `sis ARGUMENTS` with the clock at this time.
    pub fn at(&self, time: &str, arguments: &str) -> Outcome {
        self.sh(&format!("NO_FAKE_STAT=1 faketime '{time}' sis {arguments} --config jobs.toml"))
    }

    pub fn status(&self) -> Value {
        self.sh("jobs status --json").json()["jobs"][0].take()
    }

    /// What the `failed` hook has been told since the last call.
    pub fn failures(&self) -> String {
        self.ok("touch failed.txt; cat failed.txt; rm failed.txt").stdout
    }

    #[track_caller]
    pub fn assert_failed_with(&self, step: &str, cause: &str) {
        let told = self.failures();
        assert!(told.starts_with(&format!("{step}: ")) && told.contains(cause) && told.lines().count() == 1, "{told}");
        let status = self.status();
        assert_eq!((&status["state"], &status["failure"]["step"]), (&"failed".into(), &step.into()));
    }
}

/// A script's way to wait for another process.
const AWAIT: &str = r#"await() { for _ in {1..3000}; do if "$@"; then return; fi; sleep 0.02; done; false; }; "#;
