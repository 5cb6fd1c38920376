//! `sis browse`. Keys change a [`session`], whose [`page`]s are filled by a [`worker`] and shown by [`draw`].

mod draw;
mod events;
mod page;
mod preview;
mod rows;
mod screen;
mod session;
mod worker;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::choosing::{self, Choosing};
use super::describe::{SetInfo, WithSet};
use super::restore::conclude;
use super::secret::Passphrase;
use super::{Exit, Terminal, signals};
use crate::archive::{Access, Archive, Choice, Set};
use crate::error::{ArchiveError, Error, Result};
use crate::find::sort_by_time;
use crate::monitor::Monitor;
use crate::restore::{Request, Summary, restore};
use crate::source::set::meanings;
use crate::text::quoted;
use session::{Ending, Marks, Session};

/// Look through an archive in the terminal, and restore what you mark
///
/// It shows the sets on a time line, directories by size or by what they added, and a file's versions with a preview.
/// / searches all sets, Space marks, r restores, and ? lists all keys. It reads only what it shows, changes no archive,
/// and overwrites no file.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis browse /mnt/backup/
  sis browse ssh://nas/backups/home Documents --set latest
  sis browse s3://backups/fleet --host web1")]
pub struct Args {
    /// The archive
    archive: PathBuf,

    /// Start in this directory, and not at the list of sets
    path: Option<PathBuf>,

    /// Start in this set, by number or name, or `latest`
    #[arg(long)]
    set: Option<Choice>,

    #[command(flatten)]
    passphrase: Passphrase,

    #[command(flatten)]
    choosing: Choosing,
}

#[derive(Serialize)]
struct Outcome<'a> {
    restored: Vec<WithSet<'a, Summary>>,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        self.require_terminal()?;
        let archive = self.passphrase.open(&self.archive, Access::Read, terminal)?;
        let (filter, all) = (self.choosing.filter()?, archive.sets()?);
        let mut sets = archive.narrow(&all, &filter)?;
        if sets.numbers().is_empty() {
            return Err(archive.location().error(ArchiveError::NoSets));
        }
        let is_chosen = self.set.is_some() || self.path.is_some();
        let start = is_chosen
            .then(|| choosing::one_among(&archive, &all, &self.set.clone().unwrap_or_default(), &filter))
            .transpose()?;
        sets.damaged.iter().for_each(|number| terminal.warn(&format!("set {number} is lost to damage")));
        sort_by_time(&mut sets.sound);
        let mut session = Session::new(&sets.sound, &sets.damaged);
        if let Some(set) = start.and_then(|start| sets.sound.iter().find(|set| set.number == start.number)) {
            let meanings = meanings(&set.origin.root, self.path.as_deref().unwrap_or(Path::new("")));
            session.show_directory(set, &meanings.into_iter().next().unwrap_or_default(), None);
        }

        signals::heed_all();
        terminal.cover();
        let ending = events::run(&archive, session, terminal);
        terminal.uncover();
        match ending? {
            Ending::Restore { marks, dest } => self.restore(&archive, &sets.sound, marks, &dest, terminal),
            Ending::Quit => {
                let exit = terminal.summary(&Outcome { restored: Vec::new() }, |_| Ok(()))?;
                Ok(if sets.damaged.is_empty() { exit } else { Exit::Damage })
            }
        }
    }

    fn require_terminal(&self) -> Result<()> {
        if io::stdin().is_terminal()
            && io::stdout().is_terminal()
            && std::env::var_os("TERM").is_none_or(|it| it != "dumb")
        {
            return Ok(());
        }
        let archive = quoted(&self.archive);
        Err(Error::Usage(format!(
            "the browser needs a terminal that can move its cursor, on standard input and output (ssh gives one \
             with -t); without one, try `sis list {archive}` and `sis find {archive} PATTERN`"
        )))
    }

    /// Marks of several sets could have the same paths, so each set then gets a directory of its own.
    fn restore(&self, archive: &Archive, sets: &[Set], marks: Marks, dest: &Path, terminal: &Terminal) -> Result<Exit> {
        // No shell has seen what was typed.
        let home = dest.strip_prefix("~").ok().zip(std::env::home_dir());
        let dest = home.map_or(dest.to_owned(), |(below, home)| home.join(below));
        let mut done = Vec::new();
        for (set, paths) in sets.iter().filter_map(|set| Some((set, marks.get(&set.number)?))) {
            let dest = if marks.len() > 1 { dest.join(format!("set-{}", set.number)) } else { dest.clone() };
            let paths = if paths.contains(Path::new("")) { Vec::new() } else { paths.iter().cloned().collect() };
            let request = Request { dest, paths, ..Request::default() };
            let summary =
                restore(archive, set, &request).inspect_err(|_| terminal.note(&self.as_command(set, &request)))?;
            done.push((set, request.dest, summary));
        }
        let name = terminal.name_archive(&self.archive);
        let restored = done.iter().map(|(set, _, result)| WithSet { result, set_info: SetInfo(set) }).collect();
        let exit = terminal.summary(&Outcome { restored }, |out| {
            done.iter().try_for_each(|(set, dest, summary)| conclude(summary, set, &name, dest, out))
        })?;
        Ok(if done.iter().any(|(.., summary)| summary.damaged) { Exit::Damage } else { exit })
    }

    /// So that the marks need not be made again.
    fn as_command(&self, set: &Set, request: &Request) -> String {
        let words = [&self.archive, &request.dest].into_iter().chain(&request.paths).map(quoted);
        let (words, flags) = (Vec::from_iter(words).join(" "), self.passphrase.as_words());
        format!("the same as a command: sis restore --set {}{flags} -- {words}", set.number)
    }
}
