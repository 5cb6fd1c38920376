//! `sis upgrade`

use std::path::PathBuf;

use super::secret::Passphrase;
use super::{Exit, Terminal};
use crate::error::Result;

/// Bring an archive from format 1 to format 2
///
/// An archive stays in format 1 until this is run, because other machines may use it with a sis that knows no other.
/// Afterwards such a sis refuses it. New sets then use deltas, may have tags, and take little memory however many files
/// they have. No data is rewritten, and the old sets stay as they are.
///
/// It is safe to stop at any moment, and is finished by running it again. There is no way back.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis upgrade releases.sis
  sis upgrade s3://backups/web --password-file key.txt")]
pub struct Args {
    /// The archive
    archive: PathBuf,

    /// Say which format the archive has, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    passphrase: Passphrase,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let done = self.passphrase.open_to_change(&self.archive, self.dry_run, terminal)?.upgrade(self.dry_run)?;
        let (archive, from, to) = (terminal.name_archive(&self.archive), done.from, done.to);
        terminal.summary(&done, |out| {
            if from == to {
                writeln!(out, "{archive} is in format {to} already")
            } else if self.dry_run {
                writeln!(out, "Would upgrade {archive} from format {from} to format {to}")
            } else {
                writeln!(out, "Upgraded {archive} from format {from} to format {to}")
            }
        })
    }
}
