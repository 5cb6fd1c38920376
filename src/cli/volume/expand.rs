//! `sis expand`

use std::path::PathBuf;

use rustix::fs::StatVfsMountFlags;

use super::{Exit, Terminal};
use crate::cli::space::Space;
use crate::error::Result;
use crate::filter;
use crate::text::{bytes, count, shown};
use crate::volume::{self, Volume};

/// Make a volume a plain tree again
///
/// A stub volume is unmounted, checked, and its stubs get their bytes back; every file keeps its inode. Nothing is
/// changed if that is sure not to fit, or if a file is damaged. Clones and hard links are plain files already, so they
/// go on sharing their space, and only `.sis` is removed.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis expand vol")]
pub struct Args {
    /// The volume's directory
    volume: PathBuf,

    #[command(flatten)]
    space: Space,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let mount = rustix::fs::statvfs(&self.volume).ok();
        // A mounted archive is no volume, and stays. A dead mount cannot say what it is.
        let was_mounted = filter::is_mounted(&self.volume)? && (mount.is_none() || Volume::exists(&self.volume));
        let was_read_only = mount.is_some_and(|mount| mount.f_flag.contains(StatVfsMountFlags::RDONLY));
        if was_mounted {
            filter::unmount(&self.volume, terminal)?;
        }
        let expansion = volume::expand(&self.volume, self.space.check(), terminal).inspect_err(|_| {
            if was_mounted && Volume::open(&self.volume).is_ok() {
                // The first error is the one to report; an unmounted volume says how to mount it.
                let _ = filter::mount_in_background(&self.volume, was_read_only, &());
            }
        })?;
        terminal.summary(&expansion, |out| {
            write!(out, "{} is a plain tree again", shown(&self.volume))?;
            match expansion.filled {
                0 => writeln!(out, "."),
                filled => writeln!(out, ": filled {} with {}.", count(filled, "stub"), bytes(expansion.bytes)),
            }
        })
    }
}
