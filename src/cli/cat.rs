//! `sis cat`

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::choosing::{self, Choosing};
use super::describe::{SetInfo, WithSet};
use super::secret::Passphrase;
use super::{Exit, Terminal, elsewhere};
use crate::archive::{Access, Archive, Choice};
use crate::cat;
use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::text::{JsonPath, is_text, operand, shown};
use crate::tree::{FileData, Status};

const STDOUT: &str = "standard output";
/// How much of a file is looked at before it goes to a terminal.
const SAMPLE: u64 = 64 << 10;

/// Write one file of a set to standard output
///
/// Every byte is verified. A file of up to 64 MiB is written whole or not at all; of a larger one, a part may have
/// been written when the exit says that the rest is damaged. If the set lacks the path, the error has the command for
/// the last set that has it.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis cat /mnt/backup/ Documents/report.txt
  sis cat /mnt/backup/ /etc/fstab --host web --at yesterday | diff - /etc/fstab
  sis cat ssh://vault/backups/db1 shop.sql --set 12 | psql restored")]
pub struct Args {
    /// The archive
    archive: PathBuf,

    /// The file, as `sis list` and `sis find` show it, or by the absolute path that was backed up
    path: PathBuf,

    /// The set, by number or name
    #[arg(long, default_value = "latest")]
    set: Choice,

    #[command(flatten)]
    passphrase: Passphrase,

    #[command(flatten)]
    choosing: Choosing,
}

#[derive(Serialize)]
struct Outcome {
    set: u64,
    #[serde(flatten)]
    path: JsonPath,
    bytes: u64,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        terminal.send_results_to_stderr();
        let archive = self.passphrase.open(&self.archive, Access::Read, terminal)?;
        let filter = self.choosing.filter()?;
        let set = choosing::one(&archive, &self.set, &filter)?;
        let command = |path: &str| format!("cat {} {path}{}", operand(&self.archive), self.passphrase.as_words());
        let file = cat::file_at(&archive, &set, &self.path)
            .map_err(|error| elsewhere::advise(error, &archive, &set, &filter, command))?;
        if io::stdout().is_terminal() {
            self.require_text(&archive, &file)?;
        } else if Status::of(io::stdout()).is_ok_and(|it| it.file_type.is_file()) {
            // At the end of a pipe there may be a pager, which the bar would draw over.
            terminal.phase("writing", Some(file.size));
        }
        match self.write(&archive, &file) {
            // The reader, such as `head`, has what it wanted.
            Err(Error::Io { source, .. }) if source.kind() == io::ErrorKind::BrokenPipe => {}
            other => other?,
        }
        terminal.name_archive(&self.archive);
        let outcome = Outcome { set: set.number, path: (&self.path).into(), bytes: file.size };
        terminal.summary(&WithSet { result: &outcome, set_info: SetInfo(&set) }, |_| Ok(()))
    }

    fn require_text(&self, archive: &Archive, file: &FileData) -> Result<()> {
        let start = archive.start_of(file, SAMPLE)?;
        if is_text(&start) && !start.contains(&0x1b) {
            return Ok(());
        }
        Err(Error::Usage(format!(
            "{} is binary or has escape codes, and could garble the terminal; redirect it, or pipe it into less",
            shown(&self.path)
        )))
    }

    fn write(&self, archive: &Archive, file: &FileData) -> Result<()> {
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned().context("write to", STDOUT)?);
        cat::write(archive, &self.path, file, &mut &stdout, Path::new(STDOUT))?;
        crate::sys::close(stdout).context("write to", STDOUT)
    }
}
