//! The commands on volumes.

mod check;
mod cp;
mod dedupe;
mod expand;
pub mod fill;
mod stats;

use std::path::Path;

pub use check::check;
pub use stats::stats;

use super::{Exit, Terminal};
use crate::error::{ArchiveError, Error, Result, VolumeError};
use crate::filter;
use crate::monitor::Monitor;
use crate::text::{quoted, shown};
use crate::volume::Volume;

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

/// Improves the error "not an archive" of a command that takes an archive or a volume. The path may be only a part of a
/// volume, or a volume that cannot be read.
pub fn explain(path: &Path, error: Error) -> Error {
    if !matches!(error, Error::Archive { problem: ArchiveError::NotAnArchive(_), .. }) || !path.is_dir() {
        return error;
    }
    match (Volume::open(path), Volume::enclosing(path)) {
        (Err(unreadable @ Error::Io { .. }), _) => unreadable,
        (_, Ok(Some((volume, _)))) => VolumeError::Inside { volume: volume.path() }.at(path),
        _ => error,
    }
}

/// Mounts a stub volume that a command has just filled, if `mount` is set, and tells its owner what they need to know.
/// The caller must hold no lock on the volume.
pub fn present_stubs(path: &Path, is_new: bool, mount: bool, terminal: &Terminal) -> Result<()> {
    let mounted =
        if mount && !filter::is_mounted(path)? { filter::mount_in_background(path, false, terminal) } else { Ok(()) };
    if is_new {
        let absolute = quoted(std::path::absolute(path).unwrap_or_else(|_| path.into()));
        let now = if mount && mounted.is_ok() {
            "It is mounted now; a shell that is in it must enter it again."
        } else {
            "It is not mounted now."
        };
        let (user, private) = if rustix::process::geteuid().is_root() {
            ("", "")
        } else {
            (" --user", " Your mount is closed to all other users, root and its backups too.")
        };
        terminal.warn(&format!(
            "{} is now a stub volume: its files show only while it is mounted, and a sync tool that runs while it is \
             not will take them for deleted. {now}{private}\n  \
             to mount it:      sis mount {absolute}\n  \
             to mount at boot: install the unit that docs/mounting.md describes, then\n    \
             systemctl{user} enable \"$(systemd-escape --path --template sis-mount@.service {absolute})\"\n  \
             to undo this:     sis expand {absolute}",
            shown(path),
        ));
    }
    mounted
}
