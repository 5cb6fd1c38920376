//! `sis passphrase`

use std::path::PathBuf;

use super::secret::{NewPassphrase, Passphrase};
use super::{Exit, Terminal};
use crate::archive::Access;
use crate::error::Result;

/// Change the passphrase of an encrypted archive
///
/// The data is not rewritten: the archive's key is wrapped anew, and the old wrapping is overwritten. So whoever has
/// the old passphrase and an old copy of the archive still has the key. Other passphrases, from `sis key add`, stay
/// as they are.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis passphrase private.sis
  sis passphrase private.sis --password-file old.txt --new-password-file new.txt")]
pub struct Args {
    /// The archive
    archive: PathBuf,

    #[command(flatten)]
    old: Passphrase,

    #[command(flatten)]
    new: NewPassphrase,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let new = self.new.unlock()?;
        self.old.open(&self.archive, Access::Write, terminal)?.keys(false)?.change(&new)?;
        let archive = terminal.name_archive(&self.archive);
        terminal.summary(&serde_json::json!({ "changed": true }), |out| {
            writeln!(out, "Changed the passphrase of {archive}")
        })
    }
}
