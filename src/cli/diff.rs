//! `sis diff`

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::choosing::{self, Choosing};
use super::describe::SetInfo;
use super::secret::Passphrase;
use super::{Exit, Terminal};
use crate::archive::{Access, Archive, Choice, Filter, Set};
use crate::diff::{self, Change, Difference, Request};
use crate::error::{ArchiveError, Error, Result};
use crate::source::set::SetSource;
use crate::text::{bytes, quoted, shown};

/// Show what differs between two sets, or between a set and a directory
///
/// Each line has + for a path that was added, - for one that was removed, or M for one that changed, with how: type,
/// content, holes, target, device, mode, owner, mtime, xattrs or hard_links. Then come the sizes, where they say
/// anything. Files in a directory are compared by their bytes, whatever their times say.
///
/// --at chooses the older side only.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis diff releases.sis 1 2
  sis diff home.sis --at yesterday --hide-excluded --path Documents
  sis diff home.sis before-upgrade /mnt/restored etc/ssh --exit-code")]
pub struct Args {
    /// The archive
    archive: PathBuf,

    /// The older side: a set, by number or name [default: latest]
    set: Option<Choice>,

    /// The newer side: another set, or a directory [default: what the set was made from]
    #[arg(value_name = "SET|DIR")]
    other: Option<OsString>,

    /// Compare only these and all below them, as `sis list` shows them
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// The same as a PATH, for where a side is left to its default; may be repeated
    #[arg(long = "path", value_name = "PATH")]
    more_paths: Vec<PathBuf>,

    /// Do not show what a set lacks because its backup left that out, by a pattern, a size, a marker or an error
    #[arg(long)]
    hide_excluded: bool,

    /// Exit with 1 if anything differs
    #[arg(long)]
    exit_code: bool,

    #[command(flatten)]
    passphrase: Passphrase,

    #[command(flatten)]
    choosing: Choosing,
}

/// The newer side.
enum Other {
    Sources,
    Directory(PathBuf),
    Set(Box<Set>),
}

#[derive(Serialize, Default)]
struct Totals {
    added: u64,
    removed: u64,
    changed: u64,
    /// By which the files that differ have grown, and shrunk.
    added_bytes: u64,
    removed_bytes: u64,
}

#[derive(Serialize)]
struct Outcome<'a> {
    #[serde(flatten)]
    totals: &'a Totals,
    set_info: SetInfo<'a>,
    other_set_info: Option<SetInfo<'a>>,
}

impl Args {
    pub fn run(mut self, terminal: &Terminal) -> Result<Exit> {
        let archive = self.passphrase.open(&self.archive, Access::Read, terminal)?;
        let (set, other) = self.sides(&archive)?;
        let request = Request { paths: self.paths, hide_excluded: self.hide_excluded };
        let mut totals = Totals::default();
        terminal.begin_items("differences");
        let report = &mut |difference: Difference| {
            totals.add(&difference);
            terminal.item(&difference, |out| write_difference(&difference, out))
        };
        match &other {
            Other::Sources => diff::with_directory(&archive, &set, None, &request, report),
            Other::Directory(path) => diff::with_directory(&archive, &set, Some(path), &request, report),
            Other::Set(other) => diff::between_sets(&archive, &set, other, &request, report),
        }?;
        let other_set_info = if let Other::Set(other) = &other { Some(SetInfo(other)) } else { None };
        let outcome = Outcome { totals: &totals, set_info: SetInfo(&set), other_set_info };
        let exit = terminal.summary(&outcome, |out| {
            writeln!(out, "From set {}", outcome.set_info)?;
            match &other {
                Other::Sources => writeln!(out, "To the files that are there now")?,
                Other::Directory(path) => writeln!(out, "To the directory {}", shown(path))?,
                Other::Set(other) => writeln!(out, "To set {}", SetInfo(other))?,
            }
            totals.write(out)
        })?;
        Ok(if exit == Exit::Done && self.exit_code && totals.any() { Exit::Failed } else { exit })
    }

    /// Also gathers all the paths in `paths`.
    fn sides(&mut self, archive: &Archive) -> Result<(Set, Other)> {
        let filter = self.choosing.filter()?;
        self.paths.append(&mut self.more_paths);
        let set = match choosing::one(archive, &self.set.take().unwrap_or_default(), &filter) {
            Err(Error::Archive { problem: ArchiveError::NoSuchSet { set, archive: name }, .. })
                if Path::new(&set).is_dir() =>
            {
                return Err(archive
                    .location()
                    .error(ArchiveError::DirectoryForSet { directory: quoted(set), archive: name }));
            }
            other => other?,
        };
        let Some(word) = self.other.take().map(PathBuf::from) else { return Ok((set, Other::Sources)) };
        let Some(Ok(choice)) = word.to_str().map(str::parse::<Choice>) else {
            return Ok((set, Other::Directory(word)));
        };
        let filter =
            if matches!(choice, Choice::Number(_)) { Filter::default() } else { Filter { until: None, ..filter } };
        let other = match choosing::one(archive, &choice, &filter) {
            Ok(other) if matches!(choice, Choice::Name(_)) && word.is_dir() => {
                let (directory, word) = (quoted(Path::new(".").join(&word)), quoted(&word));
                let number = other.number;
                return Err(Error::Usage(format!(
                    "{word} is both a set and a directory; write {number} or {directory}"
                )));
            }
            Err(error @ Error::Archive { problem: ArchiveError::NoSuchSet { .. }, .. }) => {
                let has_path = || SetSource::new(archive, &set, std::slice::from_ref(&word)).is_ok();
                if word.is_dir() {
                    Other::Directory(word)
                } else if matches!(choice, Choice::Name(_)) && set.origin.root.is_dir() && has_path() {
                    // It can only be the first of the paths.
                    self.paths.push(word);
                    Other::Sources
                } else {
                    return Err(error);
                }
            }
            other => Other::Set(other?.into()),
        };
        Ok((set, other))
    }
}

impl Totals {
    fn add(&mut self, difference: &Difference) {
        match difference.change {
            Change::Added => self.added += 1,
            Change::Removed => self.removed += 1,
            Change::Changed => self.changed += 1,
        }
        let (old, new) = (difference.old_size.unwrap_or(0), difference.new_size.unwrap_or(0));
        self.added_bytes = self.added_bytes.saturating_add(new.saturating_sub(old));
        self.removed_bytes = self.removed_bytes.saturating_add(old.saturating_sub(new));
    }

    fn any(&self) -> bool {
        self.added + self.removed + self.changed > 0
    }

    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self { added, removed, changed, added_bytes, removed_bytes } = *self;
        if !self.any() {
            return writeln!(out, "No differences");
        }
        writeln!(out, "{added} added, {removed} removed, {changed} changed")?;
        writeln!(out, "Size: +{}, -{}", bytes(added_bytes), bytes(removed_bytes))
    }
}

fn write_difference(difference: &Difference, out: &mut dyn Write) -> io::Result<()> {
    let Difference { path, change, directory, fields, old_size, new_size } = difference;
    let sign = match change {
        Change::Added => '+',
        Change::Removed => '-',
        Change::Changed => 'M',
    };
    write!(out, "{sign} {}{}", shown(&path.0), if *directory { "/" } else { "" })?;
    if !fields.is_empty() {
        write!(out, " ({})", fields.join(", "))?;
    }
    match (*old_size, *new_size) {
        (Some(old), Some(new)) if old != new => writeln!(out, "  {} -> {}", bytes(old), bytes(new)),
        (Some(size), Some(_)) if fields.contains(&"content") => writeln!(out, "  {}", bytes(size)),
        (Some(size @ 1..), None) | (None, Some(size @ 1..)) => writeln!(out, "  {}", bytes(size)),
        _ => writeln!(out),
    }
}
