//! `sis check`

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::secret::{self, Passphrase};
use super::{Exit, Terminal};
use crate::archive::repair::Donor;
use crate::archive::{Access, Archive, Location, Report, Share, Unlock};
use crate::donor;
use crate::error::{ArchiveError, Error, Result};
use crate::monitor::Monitor;
use crate::text::{bytes, count, quoted, shown};
use crate::volume::{self, Volume};

/// Verify an archive or a volume, name what damage affects, and repair it
///
/// Without --repair nothing is changed. The exit is 4 while any damage remains, even damage that parity makes
/// harmless. Without its passphrase, an encrypted archive is checked and mended as far as checksums and parity go,
/// which does not show that its sets can be restored.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis check releases.sis
  sis check releases.sis --repair --from releases
  sis check /mnt/backup/ --read-data-subset 5%
  sis check /srv/images --quick")]
pub struct Args {
    /// The archive or the volume
    #[arg(value_name = "ARCHIVE|VOLUME")]
    path: PathBuf,

    /// Mend what can be mended
    #[arg(long)]
    repair: bool,

    /// Get lost contents back from this directory, volume or archive, whatever their names are there
    #[arg(long, value_name = "ARCHIVE|DIR", requires = "repair")]
    from: Option<PathBuf>,

    /// Read the passphrase of the archive in --from from this file, if it has one of its own
    #[arg(long, value_name = "FILE", requires = "from")]
    from_password_file: Option<PathBuf>,

    /// Take that passphrase from the output of this shell command
    #[arg(long, value_name = "COMMAND", requires = "from", conflicts_with = "from_password_file")]
    from_password_command: Option<OsString>,

    /// Check the structure only, and read no file data; the repair of an archive reads all of it regardless
    #[arg(long)]
    quick: bool,

    /// Check an archive's structure, and read only some of its packs: 5% chosen by chance, or part N of M
    ///
    /// A pack is always in the same part, so 1/7 to 7/7 on the days of a week read all of them.
    #[arg(long, value_name = "5%|N/M", conflicts_with_all = ["quick", "repair"])]
    read_data_subset: Option<Share>,

    #[command(flatten)]
    passphrase: Passphrase,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let unlock = self.passphrase.unlock()?;
        let other = self.from.as_deref().map(|from| self.open_donor(from, &unlock, terminal)).transpose()?.flatten();
        let directory = self.from.as_deref().filter(|_| other.is_none());
        if Volume::exists(&self.path) {
            if self.read_data_subset.is_some() {
                return Err(Error::Usage("--read-data-subset is for archives, and this is a volume".into()));
            }
            let other = other.as_ref().map(donor::ById::new);
            let directory = directory.map(|it| volume::Donor::open(it, terminal)).transpose()?;
            let from = other.as_ref().map(|it| it as &dyn volume::Contents).or(directory.as_ref().map(|it| it as _));
            return super::volume::check(&self.path, self.repair, self.quick, from, terminal);
        }
        let directory = directory.map(|from| donor::Directory::open(from, terminal)).transpose()?;
        let donor = other.as_ref().map(|it| it as &dyn Donor).or(directory.as_ref().map(|it| it as &dyn Donor));
        let (location, access) = (Location::new(&self.path), if self.repair { Access::Write } else { Access::Read });
        // The passphrase may be meant for the other archive.
        let unlock = if other.as_ref().is_some_and(Archive::is_encrypted) { unlock.if_needed() } else { unlock };
        let archive = Archive::open_to_check(&location, access, &unlock, terminal)
            .map_err(|error| super::volume::explain(&self.path, error))?;
        if !self.repair {
            let report =
                archive.check(self.read_data_subset.unwrap_or(if self.quick { Share::Nothing } else { Share::All }))?;
            return self.show(&report, &report, terminal, |_| Ok(()));
        }
        let done = archive.repair(donor)?;
        self.show(&done, &done.report, terminal, |out| {
            done.repaired.iter().try_for_each(|it| writeln!(out, "repaired: {}: {}", it.object, it.problem))?;
            if done.healed_files > 0 {
                writeln!(out, "healed: {}", count(done.healed_files, "file"))?;
            }
            Ok(())
        })
    }

    /// `None` if `from` is a directory that is no archive. A passphrase that was given is for whichever needs one.
    fn open_donor<'t>(&self, from: &Path, unlock: &Unlock, terminal: &'t Terminal) -> Result<Option<Archive<'t>>> {
        let unlock = match secret::given(self.from_password_file.as_deref(), self.from_password_command.as_deref())? {
            Some(own) => own,
            None if unlock.is_given => unlock.if_needed(),
            None => secret::prompt(Some(from)),
        };
        match Archive::open(&Location::new(from), Access::Read, &unlock, terminal) {
            Err(Error::Archive { problem: ArchiveError::NotAnArchive(_) | ArchiveError::Missing, .. })
                if !Location::new(from).is_shared() =>
            {
                Ok(None)
            }
            other => other.map(Some).map_err(|error| secret::suggest("--from-password-file", error)),
        }
    }

    /// Damage is shown even with `--quiet`.
    fn show(
        &self,
        result: &impl serde::Serialize,
        report: &Report,
        terminal: &Terminal,
        repairs: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<Exit> {
        if !report.unlocked {
            terminal
                .warn("without the passphrase only checksums and parity are checked, not the sets and their contents");
        }
        let archive = terminal.name_archive(&self.path);
        terminal.listing(result, |out| {
            report.problems.iter().try_for_each(|it| writeln!(out, "damage: {}: {}", it.object, it.problem))?;
            report.lost_sets.iter().try_for_each(|set| writeln!(out, "lost: set {set}, in whole or in part"))?;
            report.lost_files.iter().try_for_each(|it| writeln!(out, "lost: set {}: {}", it.set, shown(&it.path.0)))?;
            if terminal.style.quiet { Ok(()) } else { repairs(out).and_then(|()| self.conclude(report, &archive, out)) }
        })?;
        Ok(if report.is_sound() { Exit::Done } else { Exit::Damage })
    }

    fn conclude(&self, report: &Report, archive: &str, out: &mut dyn Write) -> io::Result<()> {
        let what = if self.quick && !self.repair || report.subset.is_some() { "the structure of " } else { "" };
        let (sets, objects) = (count(report.sets, "set"), count(report.objects, "object"));
        write!(out, "Checked {what}{sets} in {objects}, {}", bytes(report.bytes))?;
        if let Some(read) = &report.subset {
            write!(out, ", and read {} of {}, {}", read.packs, count(read.of_packs, "pack"), bytes(read.bytes))?;
        }
        write!(out, ": ")?;
        let command = format!("sis check --repair {}", quoted(&self.path));
        if report.is_sound() && !report.unlocked {
            writeln!(out, "the checksums of {archive} are right; its sets and their contents could not be verified")
        } else if report.is_sound() && report.subset.is_some() {
            writeln!(out, "no damage in what was read of {archive}")
        } else if report.is_sound() {
            writeln!(out, "no damage in {archive}")
        } else if report.has_loss() {
            let (files, sets) = (report.lost_files.len() as u64, report.lost_sets.len() as u64);
            writeln!(out, "damaged; lost: {}, {}", count(files, "file"), count(sets, "set"))?;
            writeln!(out, "If a copy of the data exists: {command} --from DIR")?;
            writeln!(out, "After a repair, the next backup stores lost contents again; `sis forget` drops a lost set.")
        } else if self.repair {
            writeln!(out, "damage remains in {archive}")
        } else {
            writeln!(out, "damaged{}\nTry: {command}", if report.unlocked { ", but nothing is lost" } else { "" })
        }
    }
}
