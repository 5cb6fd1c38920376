//! The commands on volumes.

mod check;
mod cp;
mod dedupe;
mod expand;
mod stats;

use std::path::Path;

pub use check::check;
pub use stats::stats;

use super::{Exit, Terminal};
use crate::error::Result;
use crate::filter;
use crate::monitor::Monitor;
use crate::text::{quoted, shown};

#[derive(clap::Subcommand)]
pub enum Command {
    DedupeDir(dedupe::Args),
    Cp(cp::Args),
    Expand(expand::Args),
}

impl Command {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        match self {
            Command::DedupeDir(args) => args.run(terminal),
            Command::Cp(args) => args.run(terminal),
            Command::Expand(args) => args.run(terminal),
        }
    }
}

/// Says what a new stub volume means for its owner.
pub fn introduce_stubs(path: &Path, mounted: bool, terminal: &Terminal) {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
    let now = if mounted { "If it is your shell's directory, enter it again." } else { "It is not mounted now." };
    terminal.warn(&format!(
        "{} is now a stub volume: its files show only while it is mounted, and a sync or backup tool that runs while \
         it is not will take them for deleted. {now} Mount it with `sis mount {}`; to do that at boot, enable the \
         systemd unit sis-mount@.service for it. `sis expand {1}` undoes this.",
        shown(path),
        quoted(absolute),
    ));
}

/// Mounts a stub volume that is not mounted. The caller holds no lock on it.
pub fn ensure_mounted(path: &Path, terminal: &Terminal) -> Result<()> {
    if filter::is_mounted(path)? { Ok(()) } else { filter::mount_in_background(path, false, terminal) }
}
