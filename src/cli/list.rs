//! `sis list`

use std::path::PathBuf;

use serde::Serialize;

use super::choosing::{self, Choosing};
use super::describe::{EntryInfo, SetInfo, write_sets};
use super::secret::Passphrase;
use super::{Exit, Terminal, elsewhere};
use crate::archive::{Access, Archive, Choice, Filter, Set};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::source::set::SetSource;
use crate::source::sieve::Selected;
use crate::text::operand;
use crate::tree::Trail;

/// Show an archive's sets, or with --set or a PATH, the files of one
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis list releases.sis
  sis list releases.sis --set latest
  sis list /mnt/backup/ --host web --at yesterday etc/nginx
  sis list releases.sis --set 2 django-5.2/django --json")]
pub struct Args {
    /// The archive
    archive: PathBuf,

    /// Show these and all below them
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// The set whose files to show, by number or name, or `latest`
    #[arg(long)]
    set: Option<Choice>,

    #[command(flatten)]
    passphrase: Passphrase,

    #[command(flatten)]
    choosing: Choosing,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let archive = self.passphrase.open(&self.archive, Access::Read, terminal)?;
        let filter = self.choosing.filter()?;
        if self.set.is_none() && self.paths.is_empty() {
            return list_sets(&archive, &filter, terminal);
        }
        let set = choosing::one(&archive, &self.set.unwrap_or_default(), &filter)?;
        let command = |path: &str| format!("list {} {path}{}", operand(&self.archive), self.passphrase.as_words());
        list_files(&archive, &set, &self.paths, terminal)
            .map_err(|error| elsewhere::advise(error, &archive, &set, &filter, command))
    }
}

fn list_sets(archive: &Archive, filter: &Filter, terminal: &Terminal) -> Result<Exit> {
    #[derive(Serialize)]
    struct Outcome<'a> {
        sets: Vec<SetInfo<'a>>,
        lost_sets: &'a [u64],
    }
    let sets = filter.narrow(&archive.blobs, &archive.sets()?)?;
    sets.damaged.iter().for_each(|number| terminal.warn(&format!("set {number} is lost to damage")));
    let outcome = Outcome { sets: sets.sound.iter().map(SetInfo).collect(), lost_sets: &sets.damaged };
    let exit = terminal.listing(&outcome, |out| write_sets(out, sets.sound.iter()))?;
    Ok(if sets.damaged.is_empty() && !archive.has_lost_objects() { exit } else { Exit::Damage })
}

fn list_files(archive: &Archive, set: &Set, paths: &[PathBuf], terminal: &Terminal) -> Result<Exit> {
    #[derive(Serialize)]
    struct Outcome<'a> {
        set: SetInfo<'a>,
    }
    let mut source = SetSource::new(archive, set, paths)?;
    let mut trail = Trail::default();
    terminal.begin_items("entries");
    while let Some(Selected { listed, is_chosen, .. }) = source.next_entry()? {
        archive.monitor().proceed()?;
        let path = trail.step(listed.depth, &listed.entry.name);
        let info = EntryInfo { path, entry: &listed.entry, owners: &set.owners };
        if is_chosen && listed.depth > 0 && terminal.item(&info, |out| info.write(out)).is_break() {
            break;
        }
    }
    let damage = source.damage();
    damage.iter().for_each(|damage| terminal.warn(&damage.to_string()));
    let exit = terminal.listing(&Outcome { set: SetInfo(set) }, |_| Ok(()))?;
    Ok(if damage.is_some() { Exit::Damage } else { exit })
}
