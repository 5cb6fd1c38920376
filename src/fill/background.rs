//! The fill that nobody waits for. It passes over all that is awaited, again and again while anything fails, and then
//! makes the volume an ordinary one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Filler;
use super::arrival::Arrival;
use super::batch;
use super::runs::Run;
use crate::error::{ArchiveError, Error, Result};
use crate::monitor::Monitor;
use crate::text::{count, shown};
use crate::tree::disk::free_space;
use crate::volume::fill::{FillState, Origin};
use crate::volume::filling;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// Between tries to reach an archive, which cost little.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// Between tries that download something in vain, or try a wrong passphrase.
const LONGEST_COSTLY_PAUSE: Duration = Duration::from_secs(600);
const TICK: Duration = Duration::from_millis(100);

/// What a pass could not do.
#[derive(Default)]
struct Shortfall {
    /// The archives that could not be used. The rest of the pass leaves them alone.
    failures: BTreeMap<Origin, Error>,
    /// How many contents each archive has lost.
    lost: BTreeMap<Origin, u64>,
    damaged_records: u64,
}

impl Shortfall {
    fn state(&self) -> Option<FillState> {
        if let Some((origin, failure)) = self.failures.first_key_value() {
            let archive = shown(&origin.location);
            return Some(match failure {
                Error::Archive { problem: ArchiveError::NeedsPassphrase, .. } => FillState::NeedsPassphrase(archive),
                Error::Archive { problem: ArchiveError::WrongPassphrase, .. } => FillState::WrongPassphrase(archive),
                other => FillState::Stalled(other.to_string()),
            });
        } else if let Some((origin, &lost)) = self.lost.first_key_value() {
            return Some(FillState::Stalled(format!(
                "{} has lost {}",
                shown(&origin.location),
                count(lost, "content")
            )));
        }
        let damaged = count(self.damaged_records, "content");
        (self.damaged_records > 0).then(|| FillState::Stalled(format!("the fill's record of {damaged} is damaged")))
    }
}

pub fn fill(filler: &Filler, run: Run) {
    let mut pause = FIRST_PAUSE;
    let mut last_trouble = None;
    while filler.runs.proceed(run).is_ok() {
        let outcome = pass(filler, run).and_then(|shortfall| match shortfall.state() {
            None => end(filler, run).map(|has_ended| has_ended.then_some((FillState::Ended, Shortfall::default()))),
            Some(state) => Ok(Some((state, shortfall))),
        });
        let (state, shortfall) = match outcome {
            Ok(Some(result)) => result,
            Ok(None) => continue,
            Err(Error::Interrupted) => return,
            Err(error) => (FillState::Stalled(error.to_string()), Shortfall::default()),
        };
        filler.runs.report(run, state.clone());
        let Some(trouble) = state.trouble() else { return };
        // The command that starts a filter gives it the passphrases a moment later, or says that it has none.
        if matches!(state, FillState::Stalled(_))
            && last_trouble.replace(trouble.clone()).is_none_or(|last| last != trouble)
        {
            filler.warnings.warn(&format!("the fill of {} is held up: {trouble}", shown(filler.volume.path())));
        }
        let is_full = shortfall.failures.values().any(Error::is_disk_full);
        let is_away = matches!(state, FillState::Stalled(_)) && !shortfall.failures.is_empty() && !is_full;
        pause = (2 * pause).min(if is_away { LONGEST_PAUSE } else { LONGEST_COSTLY_PAUSE });
        let (start, free) = (Instant::now(), free_space(&filler.volume.private));
        let has_more_room = || is_full && free_space(&filler.volume.private) > free;
        while start.elapsed() < pause && filler.runs.proceed(run).is_ok() && !has_more_room() {
            std::thread::sleep(TICK);
        }
    }
}

/// Tries once to bring each content that a link needs.
fn pass(filler: &Filler, run: Run) -> Result<Shortfall> {
    let mut shortfall = Shortfall::default();
    let mut damaged_records = 0;
    let mut batches = BTreeMap::<Origin, Vec<Arc<Arrival>>>::new();
    let mut pieces = 0;
    let mut fetch = |batches: BTreeMap<Origin, Vec<Arc<Arrival>>>| {
        for (origin, arrivals) in batches {
            if shortfall.failures.contains_key(&origin) {
                continue;
            }
            match batch::fetch(filler, run, &origin, arrivals) {
                Ok(0) => {}
                Ok(lost) => *shortfall.lost.entry(origin).or_default() += lost,
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(error) => drop(shortfall.failures.insert(origin, error)),
            }
        }
        Ok(())
    };
    filling::each_absent(&filler.volume, |awaited, is_needed| {
        filler.runs.proceed(run)?;
        if !is_needed {
            return filler.arrivals.give_up(awaited.stored.digest.id);
        }
        let Some(arrival) = filler.arrivals.get(&awaited)? else {
            damaged_records += 1;
            return filler.volume.fill.set_lost(&awaited.origin.location, &[awaited.stored.digest.id]);
        };
        pieces += arrival.recipe().data.chunks().len().max(1);
        batches.entry(awaited.origin).or_default().push(arrival);
        if pieces >= crate::memory::batch_entries() {
            pieces = 0;
            fetch(std::mem::take(&mut batches))?;
        }
        Ok(())
    })?;
    fetch(batches)?;
    Ok(Shortfall { damaged_records, ..shortfall })
}

/// Ends the fill as soon as no other command has the volume. Returns false if there is more to fetch by then.
fn end(filler: &Filler, run: Run) -> Result<bool> {
    let volume = &filler.volume;
    while filling::is_filling(volume)? {
        filler.runs.proceed(run)?;
        filler.runs.report(run, FillState::Running);
        match volume.try_lock()? {
            Some(held) if filling::end_if_done(volume, &held)? => {
                // Under the lock, so that this cannot take a passphrase from a later restore.
                filler.archives.close();
                filler.arrivals.close();
            }
            Some(_) => return Ok(false),
            None => std::thread::sleep(TICK),
        }
    }
    Ok(true)
}
