//! `sis check`

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::secret::Passphrase;
use super::{Exit, Terminal};
use crate::archive::check::Report;
use crate::archive::repair::Donor;
use crate::archive::{Access, Archive, Location, Unlock};
use crate::donor;
use crate::error::{ArchiveError, Error, Result};
use crate::monitor::Monitor;
use crate::text::{bytes, count, quoted, shown};
use crate::volume::{self, Volume};

/// Verify an archive or a volume, name what damage affects, and repair it
///
/// Without --repair nothing is changed. The exit is 4 while any damage remains, even damage that parity makes
/// harmless. Without its passphrase, an encrypted archive is checked and mended as far as checksums and parity go.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis check releases.sis
  sis check releases.sis --repair --from releases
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

    /// Check the structure only, and read no file data; the repair of an archive reads all of it regardless
    #[arg(long)]
    quick: bool,

    #[command(flatten)]
    passphrase: Passphrase,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let unlock = self.passphrase.unlock()?;
        let other = self.from.as_deref().map(|from| open_donor(from, &unlock, terminal)).transpose()?.flatten();
        let directory = self.from.as_deref().filter(|_| other.is_none());
        if Volume::exists(&self.path) {
            let other = other.as_ref().map(donor::ById::new);
            let directory = directory.map(|it| volume::Donor::open(it, terminal)).transpose()?;
            let from = other.as_ref().map(|it| it as &dyn volume::Contents).or(directory.as_ref().map(|it| it as _));
            return super::volume::check(&self.path, self.repair, self.quick, from, terminal);
        }
        let directory = directory.map(|from| donor::Directory::open(from, terminal)).transpose()?;
        let donor = other.as_ref().map(|it| it as &dyn Donor).or(directory.as_ref().map(|it| it as &dyn Donor));
        let (location, access) = (Location::new(&self.path), if self.repair { Access::Write } else { Access::Read });
        let archive = match Archive::open_to_check(&location, access, &unlock, terminal) {
            // The passphrase was meant for the other archive.
            Err(Error::Archive { problem: ArchiveError::NotEncrypted, .. })
                if other.as_ref().is_some_and(Archive::is_encrypted) =>
            {
                Archive::open_to_check(&location, access, &Unlock::default(), terminal)
            }
            opened => opened,
        }?;
        let report = if self.repair {
            let done = archive.repair(donor)?;
            warn_if_locked(&done.report, terminal);
            self.show(&done, &done.report, terminal, |out| {
                done.repaired.iter().try_for_each(|it| writeln!(out, "repaired: {} {}", it.object, it.problem))?;
                if done.healed_files > 0 {
                    writeln!(out, "healed: {}", count(done.healed_files, "file"))
                } else {
                    Ok(())
                }
            })?;
            done.report
        } else {
            let report = archive.check(self.quick)?;
            warn_if_locked(&report, terminal);
            self.show(&report, &report, terminal, |_| Ok(()))?;
            report
        };
        Ok(if report.is_sound() { Exit::Done } else { Exit::Damage })
    }

    /// Damage is shown even with `--quiet`.
    fn show(
        &self,
        result: &impl serde::Serialize,
        report: &Report,
        terminal: &Terminal,
        repairs: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<Exit> {
        terminal.listing(result, |out| {
            report.problems.iter().try_for_each(|it| writeln!(out, "damage: {} {}", it.object, it.problem))?;
            report.lost_sets.iter().try_for_each(|set| writeln!(out, "lost: set {set}, in whole or in part"))?;
            report.lost_files.iter().try_for_each(|it| writeln!(out, "lost: set {}: {}", it.set, shown(&it.path.0)))?;
            if terminal.style.quiet {
                return Ok(());
            }
            repairs(out)?;
            let what = if self.quick && !self.repair { "the structure of " } else { "" };
            write!(
                out,
                "Checked {what}{} in {}, {}: ",
                count(report.sets, "set"),
                count(report.objects, "object"),
                bytes(report.bytes)
            )?;
            let (path, lost) = (quoted(&self.path), count(report.lost_files.len() as u64, "file"));
            match (report.is_sound(), report.has_loss(), self.repair) {
                (true, ..) => writeln!(out, "no damage"),
                (_, false, false) if report.unlocked => {
                    writeln!(out, "damaged, but nothing is lost\nTry: sis check --repair {path}")
                }
                (_, false, false) => writeln!(out, "damaged\nTry: sis check --repair {path}"),
                (_, false, true) => writeln!(out, "damage remains"),
                (_, true, _) => {
                    writeln!(out, "damaged; lost: {lost}, {}", count(report.lost_sets.len() as u64, "set"))?;
                    writeln!(out, "If a copy of the data exists: sis check --repair {path} --from DIR")?;
                    writeln!(
                        out,
                        "After a repair, the next backup stores lost contents again; `sis forget` drops a lost set."
                    )
                }
            }
        })
    }
}

fn warn_if_locked(report: &Report, terminal: &Terminal) {
    if !report.unlocked {
        terminal.warn("without the passphrase only checksums and parity are checked, not the sets and their contents");
    }
}

/// `None` if `from` is a directory that is no archive. The passphrase is for whichever archive needs one.
fn open_donor<'t>(from: &Path, unlock: &Unlock, terminal: &'t Terminal) -> Result<Option<Archive<'t>>> {
    let open = |unlock| Archive::open(&Location::new(from), Access::Read, unlock, terminal);
    match open(unlock) {
        Err(Error::Archive { problem: ArchiveError::NotEncrypted, .. }) => open(&Unlock::default()).map(Some),
        Err(Error::Archive { problem: ArchiveError::NotAnArchive(_) | ArchiveError::Missing, .. })
            if !Location::new(from).is_shared() =>
        {
            Ok(None)
        }
        other => other.map(Some),
    }
}
