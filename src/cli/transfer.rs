//! `sis transfer`

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;

use serde::Serialize;

use super::choosing::Choosing;
use super::describe::{SetInfo, write_sets};
use super::secret::{self, Passphrase};
use super::storing::{Packing, destination};
use super::{Exit, Terminal};
use crate::archive::{Access, Archive, Choice, Location, Settings, Unlock};
use crate::error::{ArchiveError, Error, Result};
use crate::text::{bytes, count, shown, some};
use crate::transfer::{self, Copied, Summary};

/// Copy the sets that another archive lacks
///
/// The two may differ in back end, format and key. Only data that TO lacks is sent, and all of that is verified. Each
/// set keeps its time, host, source, name and tags, and gets the next number of TO; the oldest goes first. A run that
/// is stopped is finished by the next. A damaged set is named and passed over, and the exit is then 4.
///
/// A new TO is encrypted if FROM is, with a key of its own under the same passphrase.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis transfer /mnt/backup/ s3://offsite/home
  sis transfer releases.sis shipped.sis v1.0 v1.1
  sis transfer private.sis ssh://nas/backups/home --password-file own.txt --to-password-file nas.txt")]
pub struct Args {
    /// The archive to copy from; - is standard input
    from: PathBuf,

    /// The archive to copy to, which is made if it is new; - is standard output, for one set
    to: PathBuf,

    /// Copy only these sets, by number or name
    #[arg(value_name = "SET")]
    sets: Vec<Choice>,

    /// Name the sets that would be copied, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    packing: Packing,

    /// Let an encrypted FROM be copied to a TO that is not encrypted, and make a new TO so
    #[arg(long, conflicts_with_all = ["encrypt", "to_password_file", "to_password_command"])]
    decrypt: bool,

    #[command(flatten)]
    passphrase: Passphrase,

    /// Read the passphrase of TO from this file, if it has one of its own; a new TO is encrypted with it
    #[arg(long, value_name = "FILE")]
    to_password_file: Option<PathBuf>,

    /// Take that passphrase from the output of this shell command
    #[arg(long, value_name = "COMMAND", conflicts_with = "to_password_file")]
    to_password_command: Option<OsString>,

    #[command(flatten)]
    choosing: Choosing,
}

#[derive(Serialize)]
struct Transferred<'a> {
    dry_run: bool,
    new_archive: bool,
    copied: Vec<CopiedInfo<'a>>,
    already_there: &'a [u64],
    damaged: &'a [u64],
    read_bytes: u64,
    new_bytes: u64,
    stored_bytes: u64,
}

#[derive(Serialize)]
struct CopiedInfo<'a> {
    #[serde(flatten)]
    set: SetInfo<'a>,
    new_number: Option<u64>,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let (source, target) = (Location::new(&self.from), destination(&self.to, terminal)?);
        transfer::require_apart(&source, &target)?;
        let unlock = self.passphrase.unlock()?;
        let own = secret::given(self.to_password_file.as_deref(), self.to_password_command.as_deref())?;
        let from = Archive::open(&source, Access::Read, &unlock.if_needed(), terminal)?.without_cached_sets();
        let chosen = transfer::choose(&from, &self.sets, &self.choosing.filter()?)?;
        if target.is_stream() && chosen.sound.len() != 1 {
            return Err(Error::Usage("a pipe takes one set; name it, or give TO as a file".into()));
        }
        let settings = self.packing.settings(self.dry_run);
        let to = self.open_to(&target, settings, &from, unlock, own, terminal)?;

        let mut summary = Summary::default();
        let outcome = transfer::transfer(&from, chosen, &to, &settings, &mut summary);
        let archive = terminal.name_archive(&self.to);
        let result = Transferred::new(&summary, &to, self.dry_run);
        match outcome {
            Err(error) if summary.copied.is_empty() || matches!(error, Error::Interrupted) => Err(error),
            Err(error) => Ok(terminal.fail_after(serde_json::json!(result), |out| result.write(&archive, out), &error)),
            Ok(()) => {
                let exit = terminal.summary(&result, |out| result.write(&archive, out))?;
                Ok(if summary.damaged.is_empty() { exit } else { Exit::Damage })
            }
        }
    }

    /// `unlock` is what the user gave for either archive, and `own` what they gave for this one.
    fn open_to<'t>(
        &self,
        target: &Location,
        settings: Settings,
        from: &Archive,
        unlock: Unlock,
        own: Option<Unlock>,
        terminal: &'t Terminal,
    ) -> Result<Archive<'t>> {
        let settings = Settings { encrypt: settings.encrypt || own.is_some(), ..settings };
        let open = |unlock: &Unlock| transfer::open_to(target, &settings, from, self.decrypt, unlock, terminal);
        let ask = || secret::prompt(Some(&self.to));
        match (own, from.passphrase()) {
            (Some(own), _) => open(&own),
            (None, None) => open(&if unlock.is_given { unlock } else { ask() }),
            (None, Some(passphrase)) => match open(&Unlock::with(passphrase).if_needed()) {
                // A passphrase that is not given has been typed, so there is someone to ask.
                Err(Error::Archive { problem: ArchiveError::WrongPassphrase, .. }) if !unlock.is_given => open(&ask()),
                other => other.map_err(|error| secret::suggest("--to-password-file", error)),
            },
        }
    }
}

impl<'a> Transferred<'a> {
    fn new(summary: &'a Summary, to: &Archive, dry_run: bool) -> Self {
        let Summary { copied, already_there, damaged } = summary;
        let info = |copied: &'a Copied| CopiedInfo { set: SetInfo(&copied.set), new_number: copied.number };
        Self {
            dry_run,
            new_archive: to.is_new(),
            copied: copied.iter().map(info).collect(),
            already_there,
            damaged,
            read_bytes: copied.iter().map(|it| it.read_bytes).sum(),
            new_bytes: copied.iter().map(|it| it.new_bytes).sum(),
            stored_bytes: if dry_run { 0 } else { to.blobs.objects.written() },
        }
    }

    fn write(&self, archive: &str, out: &mut dyn Write) -> io::Result<()> {
        if self.dry_run && !self.copied.is_empty() {
            write_sets(out, self.copied.iter().map(|copied| copied.set.0))?;
        }
        for CopiedInfo { set: SetInfo(set), new_number } in &self.copied {
            let Some(new_number) = new_number else { continue };
            let name = set.origin.name.as_ref().map(|name| format!(" ({})", shown(name))).unwrap_or_default();
            let (files, size) = (count(set.files, "file"), bytes(set.bytes));
            writeln!(out, "Set {}{name} is set {new_number} there: {files}, {size}", set.number)?;
        }
        let (sets, had) = (count(self.copied.len() as u64, "set"), self.already_there.len());
        let had = if had == 0 { String::new() } else { format!(", which had {had} already") };
        if self.dry_run {
            writeln!(
                out,
                "Would copy {sets} to {archive}{had}{}",
                if self.new_archive { ", a new archive" } else { "" }
            )?;
        } else {
            let (new, stored) = (bytes(self.new_bytes), bytes(self.stored_bytes));
            writeln!(out, "Copied {sets} to {archive}{had}; {new} was new to it, {stored} stored")?;
        }
        if !self.damaged.is_empty() {
            writeln!(out, "Damaged, and not copied: set {}", some(self.damaged.iter().map(u64::to_string)))?;
        }
        Ok(())
    }
}
