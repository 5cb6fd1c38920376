//! `sis expand`

use std::path::PathBuf;

use rustix::fs::StatVfsMountFlags;

use super::fill::Fill;
use super::{Exit, Terminal};
use crate::cli::secret::Passphrase;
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
///
/// A volume that is still filling first gets the rest of its contents, which may need the archive's passphrase.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis expand vol")]
pub struct Args {
    /// The volume's directory
    volume: PathBuf,

    /// For a volume that is filling: fetch what it awaits from this archive, as far as that has it
    #[arg(long, value_name = "ARCHIVE")]
    from: Option<PathBuf>,

    #[command(flatten)]
    space: Space,

    #[command(flatten)]
    passphrase: Passphrase,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let mount = rustix::fs::statvfs(&self.volume).ok();
        // A mounted archive is no volume, and stays. A dead mount cannot say what it is.
        let was_mounted = filter::is_mounted(&self.volume)? && (mount.is_none() || Volume::exists(&self.volume));
        let was_read_only = mount.is_some_and(|mount| mount.f_flag.contains(StatVfsMountFlags::RDONLY));
        // A filter may have the passphrase, so the fill ends before the mount does.
        self.finish_fill(terminal)?;
        if was_mounted {
            filter::unmount(&self.volume, terminal)?;
        }
        // A dead mount has hidden the volume until now.
        let expand =
            || self.finish_fill(terminal).and_then(|()| volume::expand(&self.volume, self.space.check(), terminal));
        let expansion = expand().inspect_err(|_| {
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

    fn finish_fill(&self, terminal: &Terminal) -> Result<()> {
        let Some(mut fill) = Fill::of(&self.volume) else { return Ok(()) };
        if let Some(archive) = &self.from {
            fill.redirect(archive, &self.passphrase, terminal)?;
        }
        fill.ask(&self.passphrase)?;
        fill.finish(terminal)
    }
}
