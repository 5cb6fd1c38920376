//! `ssh://` without ssh: a script takes its place, and starts `sis serve` or something worse.

use std::process::Command;

use crate::common::{Outcome, Scratch, noise};

/// Has a tree `src` and an empty directory `root`. Scripts find the address of that in `$U`.
pub struct FarEnd(pub Scratch);

impl FarEnd {
    /// As with a forced command that serves `root`.
    pub fn new() -> Self {
        let far = Self(Scratch::new());
        far.0.write("src/small", "small");
        far.0.write("src/deep/long", noise(1, 300_000));
        far.0.ok("mkdir root");
        far.answer_with("exec sis serve root");
        far
    }

    /// What the next connections run, in the scratch directory.
    pub fn answer_with(&self, script: &str) {
        self.0.write("../ssh", script);
    }

    pub fn script(&self, script: &str) -> Command {
        let mut command = self.0.script(script);
        command.env("SIS_SSH", format!("exec bash {}", self.0.path("../ssh").display()));
        command.env("U", format!("ssh://nas{}", self.0.path("root").display()));
        command
    }

    pub fn run(&self, script: &str) -> Outcome {
        Outcome::of(&mut self.script(script))
    }

    #[track_caller]
    pub fn ok(&self, script: &str) -> Outcome {
        self.run(script).exits(0)
    }

    #[track_caller]
    pub fn refuses(&self, script: &str, cause: &str) {
        self.run(script).exits(1).says(cause);
    }

    /// Every name but those of the source, with its length.
    pub fn names(&self) -> String {
        self.0.ok("find . -path ./src -prune -o -printf '%p %s\\n' | sort").stdout
    }
}
