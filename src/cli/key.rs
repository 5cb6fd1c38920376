//! `sis key`

use std::path::{Path, PathBuf};

use serde_json::json;

use super::secret::{NewPassphrase, Passphrase};
use super::{Exit, Terminal};
use crate::archive::{Access, Archive, Location};
use crate::error::Result;
use crate::text::shown;

/// Add, list and remove the passphrases of an encrypted archive
///
/// An archive has up to 16, such as one for the machine and one in a safe. Each opens all of it.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis key add private.sis --password-file machine.txt --new-password-file safe.txt
  sis key list private.sis
  sis key remove private.sis 5f3a09c1")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Let one more passphrase open the archive
    #[command(after_long_help = "\
Examples:
  sis key add private.sis --password-file machine.txt --new-password-file safe.txt")]
    Add {
        #[command(flatten)]
        change: Change,

        #[command(flatten)]
        new: NewPassphrase,
    },

    /// Show the id of each key, and which one the passphrase belongs to
    #[command(after_long_help = "\
Examples:
  sis key list private.sis --password-file machine.txt")]
    List {
        /// The archive
        archive: PathBuf,

        #[command(flatten)]
        passphrase: Passphrase,
    },

    /// Stop a passphrase from opening the archive
    ///
    /// This takes the passphrase of another key, so the last one cannot be removed. Nothing is encrypted anew: whoever
    /// has the removed passphrase and an older copy of the archive can still read all of it, later sets too. To shut
    /// them out, `sis transfer` the sets to a new archive with --to-password-file.
    #[command(after_long_help = "\
Examples:
  sis key remove private.sis 5f3a09c1 --password-file safe.txt")]
    Remove {
        #[command(flatten)]
        change: Change,

        /// The key, as `sis key list` shows it
        id: String,
    },
}

#[derive(clap::Args)]
struct Change {
    /// The archive
    archive: PathBuf,

    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    passphrase: Passphrase,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        match self.action {
            Action::Add { change, new } => change.add(&new, terminal),
            Action::List { archive, passphrase } => list(&archive, &passphrase, terminal),
            Action::Remove { change, id } => change.remove(&id, terminal),
        }
    }
}

impl Change {
    fn open<'t>(&self, terminal: &'t Terminal) -> Result<Archive<'t>> {
        self.passphrase.open_to_change(&self.archive, self.dry_run, terminal)
    }

    fn add(&self, new: &NewPassphrase, terminal: &Terminal) -> Result<Exit> {
        let new = new.unlock()?;
        let (id, is_new) = self.open(terminal)?.keys(self.dry_run)?.add(&new)?;
        let archive = terminal.name_archive(&self.archive);
        // The id is random, so a dry run cannot tell it.
        let known_id = Some(&id).filter(|_| !(is_new && self.dry_run));
        terminal.summary(&json!({ "id": known_id, "added": is_new, "dry_run": self.dry_run }), |out| {
            if !is_new {
                writeln!(out, "{archive} has this passphrase already, as key {id}")
            } else if self.dry_run {
                writeln!(out, "Would add a key to {archive}")
            } else {
                writeln!(out, "Added key {id} to {archive}")
            }
        })
    }

    fn remove(&self, id: &str, terminal: &Terminal) -> Result<Exit> {
        self.open(terminal)?.keys(self.dry_run)?.remove(id)?;
        let archive = terminal.name_archive(&self.archive);
        terminal.summary(&json!({ "id": id, "dry_run": self.dry_run }), |out| {
            if self.dry_run {
                return writeln!(out, "Would remove key {} from {archive}", shown(id));
            }
            writeln!(out, "Removed key {} from {archive}", shown(id))?;
            writeln!(out, "Nothing was encrypted anew: with an older copy of the archive, its passphrase still works.")
        })
    }
}

/// The ids are no secret, so they show without a passphrase too.
fn list(path: &Path, passphrase: &Passphrase, terminal: &Terminal) -> Result<Exit> {
    let keys = Archive::open_to_check(&Location::new(path), Access::Read, &passphrase.unlock()?, terminal)?.key_ids();
    let archive = terminal.name_archive(path);
    let described = Vec::from_iter(keys.iter().map(|(id, is_in_use)| json!({ "id": id, "in_use": is_in_use })));
    terminal.listing(&json!({ "keys": described }), |out| {
        if keys.is_empty() {
            writeln!(out, "{archive} is not encrypted, and has no keys")?;
        }
        keys.iter().try_for_each(|(id, is_in_use)| writeln!(out, "{id}{}", if *is_in_use { "  in use" } else { "" }))
    })
}
