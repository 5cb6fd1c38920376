//! `sis restore`

use std::path::PathBuf;

use super::secret::Passphrase;
use super::{Exit, Terminal};
use crate::archive::{Access, Choice};
use crate::error::Result;
use crate::restore::{Request, restore};
use crate::text::{bytes, count, shown};

/// Put a set, or paths of it, into a directory
///
/// All content is verified. Where the file system has reflinks, equal files share their storage. What DEST already
/// has is left alone if it matches, and kept and reported if it differs. A restore that was cut off leaves no
/// half-written file under its name, and is finished by running it again.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis restore releases.sis out
  sis restore releases.sis out django-5.2/django --set 3
  sis restore --overwrite s3://backups/web /srv")]
pub struct Args {
    /// The archive; - is standard input, which is first copied to an unnamed file in TMPDIR or /var/tmp
    archive: PathBuf,

    /// The directory that takes the place of the set's root; it is made if it is new
    dest: PathBuf,

    /// Restore only these, as `sis list` shows them; each keeps its place below DEST
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// The set, by number or name
    #[arg(long, default_value = "latest")]
    set: Choice,

    /// Replace what differs; a name is replaced in one step, and never written through
    #[arg(long)]
    overwrite: bool,

    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    passphrase: Passphrase,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let archive = self.passphrase.open(&self.archive, Access::Read, terminal)?;
        let request = Request { dest: self.dest, paths: self.paths, overwrite: self.overwrite, dry_run: self.dry_run };
        let summary = restore(&archive, &archive.set(&self.set)?, &request)?;
        let exit = terminal.summary(&summary, |out| {
            let verb = if summary.dry_run { "Would restore" } else { "Restored" };
            let (files, directories) = (count(summary.files, "file"), count(summary.directories, "directory"));
            write!(
                out,
                "{verb} set {} to {}: {files} ({}), {directories}",
                summary.set,
                shown(&request.dest),
                bytes(summary.bytes)
            )?;
            writeln!(
                out,
                "{}",
                if summary.others > 0 { format!(", {}", count(summary.others, "other entry")) } else { String::new() }
            )?;
            let notes = [
                (summary.unchanged, format!("Already there: {}", count(summary.unchanged, "entry"))),
                (summary.replaced, format!("Replaced: {}", count(summary.replaced, "entry"))),
                (summary.cloned_bytes, format!("Saved by cloning equal files: {}", bytes(summary.cloned_bytes))),
                (summary.lost, format!("Lost to damage: {}", count(summary.lost, "file"))),
            ];
            notes.iter().filter(|(number, _)| *number > 0).try_for_each(|(_, note)| writeln!(out, "{note}"))
        })?;
        Ok(if summary.damaged { Exit::Damage } else { exit })
    }
}
