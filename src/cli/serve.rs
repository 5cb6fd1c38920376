//! `sis serve`

use std::fs::{self, File};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::PathBuf;

use super::Exit;
use crate::archive::backend::remote::Timeout;
use crate::archive::backend::ssh::{Policy, serve};
use crate::error::{Context, Error, Result};
use crate::text::quoted;

/// Be the far end of ssh://; ssh starts this
///
/// It serves one client on standard input and output, and needs no passphrase. The archives are directories, which also
/// work locally. Several clients may back up to one at the same time.
///
/// A client runs `sis serve /` by itself. To confine a key, give it this command in authorized_keys:
/// restrict,command="sis serve --append-only /srv/backups" ssh-ed25519 AAAA...
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis serve /srv/backups
  sis serve --append-only /srv/backups/laptop")]
pub struct Args {
    /// Only archives in or below this directory can be reached; clients still give the whole path
    root: PathBuf,

    /// Let the client add sets and read them, but not delete or change anything
    #[arg(long)]
    append_only: bool,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        if io::stdin().is_terminal() || io::stdout().is_terminal() {
            let example =
                format!("ssh://HOST{}", std::path::absolute(&self.root).unwrap_or_default().join("NAME").display());
            return Err(Error::Usage(format!(
                "`sis serve` talks to another sis through ssh, which starts it, and not to a terminal; \
                 on the other machine, try: sis backup DIR {}",
                quoted(example)
            )));
        }
        let root = fs::canonicalize(&self.root).context("serve", &self.root)?;
        if !root.is_dir() {
            return Err(io::ErrorKind::NotADirectory).context("serve", &self.root);
        }
        // Past the buffers of the standard streams.
        let input = File::from(io::stdin().as_fd().try_clone_to_owned().context("read", "standard input")?);
        let output = File::from(io::stdout().as_fd().try_clone_to_owned().context("write to", "standard output")?);
        let policy = Policy { root, append_only: self.append_only };
        serve(policy, Timeout::from_environment()?, input, output).context("serve", &self.root)?;
        Ok(Exit::Done)
    }
}
