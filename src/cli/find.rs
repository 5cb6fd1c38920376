//! `sis find`

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::choosing::Choosing;
use super::describe::{EntryInfo, SetInfo, has_several_places, history_of, local, name_of, size_or_type};
use super::secret::Passphrase;
use super::{Exit, Terminal};
use crate::archive::Access;
use crate::error::Result;
use crate::find::{self, Query, Version};
use crate::lists;
use crate::monitor::Monitor;
use crate::text::{count, operand, quoted};
use crate::tree::pattern_containing;

/// Search all sets for paths, and show each version that they have had
///
/// Patterns follow gitignore, from each set's root: `notes.txt` and `*.pdf` match at any depth, `/docs/*.pdf` only
/// there, and `docs/` a directory with all in it. A pattern may also be an absolute path that was backed up.
///
/// Each line is one content of a path, with its size, its mtime and the sets that have it. If the path then
/// vanished, the line names the first set that lacks it.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis find /mnt/backup/ report.odt
  sis find /mnt/backup/ -i '*invoice*' --vanished
  sis find s3://backups/fleet /etc/nginx/ --host web1 --json")]
pub struct Args {
    /// The archive
    archive: PathBuf,

    /// What to search for; quote it, so that the shell leaves * alone
    #[arg(value_name = "PATTERN", required = true)]
    patterns: Vec<OsString>,

    /// Take upper and lower case of ASCII letters for the same
    #[arg(long, short)]
    ignore_case: bool,

    /// Show only the versions that were there last when their paths vanished
    #[arg(long)]
    vanished: bool,

    #[command(flatten)]
    passphrase: Passphrase,

    #[command(flatten)]
    choosing: Choosing,
}

#[derive(Serialize, Default)]
struct Outcome {
    paths: u64,
    searched_sets: u64,
    /// Those that could not be searched, or only in part.
    damaged_sets: BTreeSet<u64>,
}

#[derive(Serialize)]
struct VersionInfo<'a> {
    #[serde(flatten)]
    entry: EntryInfo<'a>,
    sets: Vec<u64>,
    vanished: Option<SetInfo<'a>>,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let archive = self.passphrase.open(&self.archive, Access::Read, terminal)?;
        let mut sets = archive.sets_matching(&self.choosing.filter()?)?;
        sets.damaged.iter().for_each(|it| terminal.warn(&format!("set {it} is lost to damage, and is not searched")));
        find::sort_by_time(&mut sets.sound);
        let patterns = lists::as_patterns(&self.patterns);
        let query = Query::of_patterns(&sets.sound, &patterns, self.ignore_case)?;
        query.warnings.iter().for_each(|warning| terminal.warn(warning));

        let names_places = has_several_places(&sets.sound);
        let mut outcome = Outcome { searched_sets: sets.sound.len() as u64, ..Outcome::default() };
        let (mut total, mut last) = (0, None);
        terminal.begin_items("versions");
        let damaged = find::find(&archive, &sets.sound, &query, terminal, &mut |path, mut versions| {
            versions.retain(|version| !self.vanished || version.vanished.is_some());
            outcome.paths += u64::from(!versions.is_empty());
            total += versions.len() as u64;
            for version in &versions {
                let info = VersionInfo::new(&path, version);
                terminal.item(&info, |out| write_version(&path, version, names_places, out))?;
            }
            if let Some(version) = versions.last() {
                last = Some((path, version.last_set().number));
            }
            ControlFlow::Continue(())
        })?;
        outcome.damaged_sets = sets.damaged.iter().copied().chain(damaged).collect();

        let name = terminal.name_archive(&self.archive);
        let exit = terminal.summary(&outcome, |out| {
            let searched = count(outcome.searched_sets, "set");
            let Some((path, set)) = &last else {
                return self.write_miss(&patterns, &format!("{searched} of {name}"), out);
            };
            writeln!(
                out,
                "Found {} of {} in {searched} of {name}",
                count(total, "version"),
                count(outcome.paths, "path")
            )?;
            let (archive, path, flags) = (operand(&self.archive), operand(path), self.passphrase.as_words());
            writeln!(out, "To get the last one back: sis restore {archive} restored {path} --set {set}{flags}")
        })?;
        Ok(if outcome.damaged_sets.is_empty() && !archive.has_lost_objects() { exit } else { Exit::Damage })
    }

    fn write_miss(&self, patterns: &[String], searched: &str, out: &mut dyn Write) -> io::Result<()> {
        write!(out, "Nothing {}matches in {searched}", if self.vanished { "that vanished " } else { "" })?;
        match patterns {
            [word] if !word.contains(['*', '/']) => {
                writeln!(out, "; a pattern matches whole names, so try: -i {}", quoted(pattern_containing(word)))
            }
            [path] if path.trim_end_matches('/').contains('/') && !path.starts_with(['/', '.', '*', '!']) => {
                writeln!(out, "; a pattern with a / counts from the root, so try: {}", quoted(format!("**/{path}")))
            }
            _ => writeln!(out),
        }
    }
}

impl<'a> VersionInfo<'a> {
    fn new(path: &'a Path, version: &'a Version) -> Self {
        let entry = EntryInfo { path, entry: &version.entry, owners: &version.last_set().owners };
        Self {
            entry,
            sets: version.sets.iter().map(|set| set.number).collect(),
            vanished: version.vanished.map(SetInfo),
        }
    }
}

fn write_version(path: &Path, version: &Version, names_places: bool, out: &mut dyn Write) -> io::Result<()> {
    let entry = &version.entry;
    let (size, mtime, name) = (size_or_type(entry), local(entry.meta.mtime), name_of(path, entry));
    writeln!(out, "{size:>8}  {mtime}  {name}  ({})", history_of(version, names_places))
}
