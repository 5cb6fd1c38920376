//! `sis import`

use std::path::PathBuf;

use super::secret::Passphrase;
use super::storing::{NewSet, Storing, destination};
use super::{Exit, Terminal};
use crate::error::Result;
use crate::import::{Request, import};

/// Save the files of a tar as a new set, without unpacking it
///
/// The set is the tree that extracting the tar would leave, and shares its contents with all other sets. The tar may
/// be v7, ustar, GNU or PAX, and plain or compressed with gzip, xz or zstd. One that is cut short or damaged, or has
/// members that point outside its tree, makes no set.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis import release-1.0.tar.gz releases.sis --name v1.0
  bzip2 -dc old.tar.bz2 | sis import - s3://backups/old")]
pub struct Args {
    /// The tar; - is standard input
    tar: PathBuf,

    /// The archive, which is made if it is new; - is standard output
    archive: PathBuf,

    #[command(flatten)]
    storing: Storing,

    #[command(flatten)]
    passphrase: Passphrase,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let location = destination(&self.archive, terminal)?;
        let Storing { name, host, tags, packing } = self.storing;
        let request = Request { tar: self.tar, name, host, tags, settings: packing.settings(false) };
        terminal.begin_verdicts();
        let added = import(&request, &location, &self.passphrase.unlock()?, terminal)?;
        let set = NewSet::new(&added, false);
        let archive = terminal.name_archive(&self.archive);
        terminal.summary(&set, |out| set.write(&archive, out))
    }
}
