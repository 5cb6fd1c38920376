//! A real terminal with a shell in it, to type into and to look at.

use std::process::Command;
use std::time::{Duration, Instant};

use super::{Outcome, Scratch};

const PATIENCE: Duration = Duration::from_secs(60);

/// Its server is the test's own, and ends when this goes.
pub struct Tmux<'a>(&'a Scratch);

impl<'a> Tmux<'a> {
    pub fn start(scratch: &'a Scratch, width: u16, height: u16) -> Self {
        let tmux = Self(scratch);
        let (width, height) = (width.to_string(), height.to_string());
        tmux.call(&["new-session", "-d", "-x", &width, "-y", &height, "env", "PS1=$ ", "HISTFILE=", "bash", "--norc"]);
        tmux.shows("$");
        tmux
    }

    fn command(&self) -> Command {
        let mut command = self.0.command("tmux");
        command.env("LC_ALL", "C.UTF-8").args(["-f", "/dev/null", "-S"]).arg(self.0.path("../tmux"));
        command
    }

    #[track_caller]
    pub fn call(&self, arguments: &[&str]) -> String {
        Outcome::of(self.command().args(arguments)).exits(0).stdout
    }

    /// Each is the name of a key, as tmux has it, or else text.
    pub fn press(&self, keys: &[&str]) -> &Self {
        self.call(&[&["send-keys", "--"], keys].concat());
        self
    }

    /// Types a line for the shell.
    pub fn enter(&self, line: &str) -> &Self {
        self.call(&["send-keys", "-l", "--", line]);
        self.press(&["Enter"])
    }

    pub fn resize(&self, width: u16, height: u16) -> &Self {
        self.call(&["resize-window", "-x", &width.to_string(), "-y", &height.to_string()]);
        self
    }

    /// Waits for this text, and returns the screen that has it.
    #[track_caller]
    pub fn shows(&self, text: &str) -> String {
        self.until(text, |screen| screen.contains(text))
    }

    #[track_caller]
    pub fn until(&self, what: &str, holds: impl Fn(&str) -> bool) -> String {
        let start = Instant::now();
        loop {
            let screen = self.call(&["capture-pane", "-p", "-J"]);
            if holds(&screen) {
                return screen;
            }
            assert!(start.elapsed() < PATIENCE, "no {what:?} on:\n{screen}");
            std::thread::sleep(Duration::from_millis(30));
        }
    }
}

impl Drop for Tmux<'_> {
    fn drop(&mut self) {
        Outcome::of(self.command().arg("kill-server"));
    }
}
