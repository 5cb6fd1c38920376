//! A volume's fill on the command line: its passphrases, going on with it, and waiting for its end.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Terminal;
use crate::archive::backend::limit::DOWNLOAD;
use crate::archive::{Access, Archive, Location, Secret};
use crate::cli::secret::{self, Passphrase};
use crate::error::{ArchiveError, Context, Error, MountError, Result, VolumeError};
use crate::fill::{self, Filler};
use crate::monitor::Monitor;
use crate::text::{bytes, count, quoted, shown};
use crate::volume::check::FillReport;
use crate::volume::fill::{FillState, FillStatus};
use crate::volume::filling::Left;
use crate::volume::{Mounted, Volume};

/// How long a command waits to hear whether the filter could open the archive.
const FIRST_WORD: Duration = Duration::from_secs(5);
const GLANCE: Duration = Duration::from_millis(10);

/// A volume that is filling, and the passphrases that this command has for it.
pub struct Fill {
    volume: Volume,
    pub passphrases: Vec<Secret>,
}

impl Fill {
    /// Returns `None` unless `path` is the caller's own volume, and that is filling.
    pub fn of(path: &Path) -> Option<Self> {
        let volume = Volume::open(path).ok().filter(|volume| volume.was_filling() && volume.is_own())?;
        Some(Self { volume, passphrases: Vec::new() })
    }

    /// Has the volume take all that it can from another archive.
    pub fn redirect(&mut self, archive: &Path, passphrase: &Passphrase, terminal: &Terminal) -> Result<()> {
        let unlock = passphrase.unlock()?.if_needed();
        let archive = Archive::open(&Location::new(archive), Access::Read, &unlock, terminal)?;
        let redirected = fill::redirect(&self.volume, &self.volume.lock(terminal)?, &archive)?;
        let (name, lacking) = (shown(archive.location().path()), count(redirected.lacking, "content"));
        match (redirected.found, redirected.lacking) {
            (_, 0) => {}
            (0, _) => return Err(Error::Usage(format!("{name} has none of the {lacking} that the volume awaits"))),
            _ => terminal.warn(&format!("{name} lacks {lacking} that the volume awaits")),
        }
        self.passphrases.extend(archive.passphrase());
        Ok(())
    }

    /// Gets the passphrases of the archives that are still needed. Nobody is asked for one that the filter has.
    pub fn ask(&mut self, passphrase: &Passphrase) -> Result<()> {
        let needed = Left::of(&self.volume).map(|left| left.origins).unwrap_or_default();
        let encrypted = Vec::from_iter(needed.into_iter().filter(|origin| origin.is_encrypted));
        let unlock = passphrase.unlock()?;
        if unlock.is_given && !encrypted.is_empty() && self.passphrases.is_empty() {
            self.passphrases.extend(unlock.passphrase(false)?);
        }
        let state = self.volume.mounted.as_ref().and_then(|filter| filter.fill_status().ok()).map(|it| it.state);
        let may_lack =
            state.is_none_or(|it| matches!(it, FillState::NeedsPassphrase(_) | FillState::WrongPassphrase(_)));
        if may_lack && self.passphrases.len() < encrypted.len() && !unlock.is_given {
            for origin in encrypted {
                self.passphrases.extend(secret::prompt(Some(&origin.location)).passphrase(false)?);
            }
        }
        Ok(())
    }

    /// Has the filter, which must be running by now, go on. Returns what it does then.
    pub fn resume(&self, terminal: &Terminal) -> Result<FillState> {
        let filter = self.filter()?;
        let path = self.volume.path();
        filter.resume_fill(&self.passphrases, DOWNLOAD.rate()).context("ask the filter of", &path)?;
        let start = Instant::now();
        loop {
            let state = filter.fill_status().context("ask the filter of", &path)?.state;
            if state != FillState::Starting || start.elapsed() > FIRST_WORD {
                return Ok(state);
            }
            pause(terminal)?;
        }
    }

    /// Waits for the filter to end the fill.
    pub fn wait(&self, terminal: &Terminal) -> Result<()> {
        let filter = self.filter()?;
        follow(&self.volume, || filter.fill_status().context("ask the filter of", self.volume.path()), terminal)
    }

    /// Ends the fill, through the filter if there is one.
    pub fn finish(self, terminal: &Terminal) -> Result<()> {
        if self.volume.mounted.is_some() {
            self.resume(terminal)?;
            return self.wait(terminal);
        }
        let volume = Arc::new(self.volume);
        let filler = Filler::new(volume.clone());
        filler.resume(self.passphrases);
        follow(&volume, || Ok(filler.status()), terminal)?;
        filler.poll(terminal);
        Ok(())
    }

    fn filter(&self) -> Result<Mounted> {
        let path = self.volume.path();
        match Volume::open(&path)?.mounted {
            Some(filter) if filter.can_fill() => Ok(filter),
            Some(_) => Err(VolumeError::OldFilter { volume: path.clone() }.at(&path)),
            None => Err(MountError::NotMounted.at(&path)),
        }
    }
}

/// Shows the progress of a fill until it ends, and fails if it is held up.
fn follow(volume: &Volume, status: impl Fn() -> Result<FillStatus>, terminal: &Terminal) -> Result<()> {
    let mut shown = status()?.fetched;
    terminal.phase("filling", Left::of(volume).ok().map(|left| left.bytes));
    loop {
        let FillStatus { state, fetched } = status()?;
        terminal.advance(fetched.saturating_sub(std::mem::replace(&mut shown, fetched)));
        match failure(&state, &volume.path()) {
            Some(error) => return Err(error),
            None if state == FillState::Ended => return Ok(()),
            None => pause(terminal)?,
        }
    }
}

fn pause(monitor: &dyn Monitor) -> Result<()> {
    std::thread::sleep(GLANCE);
    monitor.proceed()
}

/// Returns the error for a command that needs a fill to go on, if that is held up.
pub fn failure(state: &FillState, volume: &Path) -> Option<Error> {
    Some(match state {
        FillState::NeedsPassphrase(archive) => {
            Error::Archive { path: archive.into(), problem: ArchiveError::NeedsPassphrase }
        }
        FillState::WrongPassphrase(archive) => {
            Error::Archive { path: archive.into(), problem: ArchiveError::WrongPassphrase }
        }
        FillState::DiskFull(cause) => VolumeError::Unfilled(format!("{cause}; free some space")).at(volume),
        other => {
            let (trouble, path) = (other.trouble()?, quoted(volume));
            let advice = format!("`sis check {path}` lists what is missing, and --from ARCHIVE names another archive");
            VolumeError::Unfilled(format!("{trouble}; {advice}")).at(volume)
        }
    })
}

/// Says that a fill is held up, if it is.
pub fn warn_if_held_up(state: &FillState, volume: &Path, terminal: &Terminal) {
    if let Some(trouble) = state.trouble() {
        let advice = advice(state, volume);
        terminal.warn(&format!("files that have not arrived cannot be read for now: {trouble}; {advice}"));
    }
}

fn advice(state: &FillState, volume: &Path) -> String {
    let mount = format!("sis mount {}", quoted(volume));
    match state {
        FillState::Stalled(_) => format!("the fill keeps trying, and `{mount} --from ARCHIVE` names another archive"),
        FillState::DiskFull(_) => "it goes on when there is room".into(),
        FillState::Stopped => format!("`{mount}` goes on with the fill"),
        _ => format!("`{mount}` asks for it"),
    }
}

/// Writes what is left of a fill, in lines of their own.
pub fn describe(fill: &FillReport, volume: &Path, out: &mut dyn Write) -> io::Result<()> {
    let archives = Vec::from_iter(fill.archives.iter().map(|archive| shown(&archive.0))).join(", ");
    write!(out, "Still to arrive: {} for {}", bytes(fill.bytes), count(fill.files, "file"))?;
    if !archives.is_empty() {
        write!(out, ", from {archives}")?;
    }
    if fill.lost_files > 0 {
        write!(out, ", which has lost {} of them", fill.lost_files)?;
    }
    match fill.state.trouble() {
        Some(trouble) => writeln!(out, ".\nThe fill is held up: {trouble}; {}.", advice(&fill.state, volume)),
        None => writeln!(out, ". The fill is running."),
    }
}
