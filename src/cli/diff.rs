//! `sis diff`

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::secret::Passphrase;
use super::{Exit, Terminal};
use crate::archive::{Access, Archive, Choice, Set};
use crate::diff::{self, Change, Difference};
use crate::error::{ArchiveError, Error, Result};
use crate::text::{quoted, shown};

/// Show what differs between two sets, or between a set and a directory
///
/// Each line has + for a path that was added, - for one that was removed, or M for one that changed, with how: type,
/// content, holes, target, device, mode, owner, mtime, xattrs or hard_links. Files in a directory are compared by
/// their bytes, whatever their times say. The exit is 0 whether or not there are differences.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis diff releases.sis 1 2
  sis diff home.sis latest
  sis diff home.sis before-upgrade /mnt/restored --json")]
pub struct Args {
    /// The archive
    archive: PathBuf,

    /// The older side: a set, by number or name
    set: Choice,

    /// The newer side: another set, or a directory [default: what the set was made from]
    #[arg(value_name = "SET|DIR")]
    other: Option<OsString>,

    #[command(flatten)]
    passphrase: Passphrase,
}

#[derive(Serialize, Default)]
struct Outcome {
    added: u64,
    removed: u64,
    changed: u64,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let archive = self.passphrase.open(&self.archive, Access::Read, terminal)?;
        let set = archive.set(&self.set)?;
        let mut outcome = Outcome::default();
        terminal.begin_items("differences");
        let report = &mut |difference: Difference| {
            match difference.change {
                Change::Added => outcome.added += 1,
                Change::Removed => outcome.removed += 1,
                Change::Changed => outcome.changed += 1,
            }
            terminal.item(&difference, |out| write_difference(&difference, out))
        };
        match &self.other {
            None => diff::with_directory(&archive, &set, None, report)?,
            Some(other) => match as_set(&archive, Path::new(other))? {
                Some(other) => diff::between_sets(&archive, &set, &other, report)?,
                None => diff::with_directory(&archive, &set, Some(Path::new(other)), report)?,
            },
        }
        terminal.summary(&outcome, |out| match outcome {
            Outcome { added: 0, removed: 0, changed: 0 } => writeln!(out, "No differences"),
            Outcome { added, removed, changed } => writeln!(out, "{added} added, {removed} removed, {changed} changed"),
        })
    }
}

fn write_difference(difference: &Difference, out: &mut dyn Write) -> io::Result<()> {
    let Difference { path, change, directory, fields } = difference;
    let path = format!("{}{}", shown(&path.0), if *directory { "/" } else { "" });
    match change {
        Change::Added => writeln!(out, "+ {path}"),
        Change::Removed => writeln!(out, "- {path}"),
        Change::Changed => writeln!(out, "M {path} ({})", fields.join(", ")),
    }
}

/// The set that `word` means, or `None` if it means a directory.
fn as_set(archive: &Archive, word: &Path) -> Result<Option<Set>> {
    let Some(Ok(choice)) = word.to_str().map(str::parse::<Choice>) else { return Ok(None) };
    match archive.set(&choice) {
        Ok(set) if matches!(choice, Choice::Name(_)) && word.is_dir() => {
            let (word, directory) = (quoted(word), quoted(Path::new(".").join(word)));
            Err(Error::Usage(format!("{word} is both a set and a directory; write {} or {directory}", set.number)))
        }
        Err(Error::Archive { problem: ArchiveError::NoSuchSet { .. }, .. }) if word.exists() => Ok(None),
        other => other.map(Some),
    }
}
