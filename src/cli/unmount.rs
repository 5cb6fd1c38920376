//! `sis unmount`

use std::path::PathBuf;

use super::{Exit, Terminal};
use crate::error::Result;
use crate::filter;
use crate::text::{JsonPath, shown};

/// Unmount a volume or an archive
///
/// The command waits for the filter to finish copying the links that were written to. It refuses while the mount is
/// in use, and names the processes that use it. It also clears a dead mount that a killed filter left.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis unmount /srv/images")]
pub struct Args {
    /// Where it is mounted
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let path = filter::unmount(&self.directory, terminal)?;
        terminal.summary(&JsonPath::from(&path), |out| writeln!(out, "Unmounted {}.", shown(&path)))
    }
}
