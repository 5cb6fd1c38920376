//! The fill that nobody waits for. It passes over all that is awaited, again and again while anything fails, and then
//! makes the volume an ordinary one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Filler;
use super::arrival::Arrival;
use super::runs::Run;
use super::{archives, batch};
use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::text::{count, shown};
use crate::tree::disk::free_space;
use crate::volume::fill::{FillState, Origin};
use crate::volume::filling::{self, Left};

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
        if let Some(failure) = self.failures.values().next() {
            return Some(stalled_by(failure));
        } else if let Some((origin, &lost)) = self.lost.first_key_value() {
            let (archive, lost) = (shown(&origin.location), count(lost, "content"));
            return Some(FillState::Stalled(format!("{archive} has lost {lost}")));
        }
        let damaged = count(self.damaged_records, "content");
        (self.damaged_records > 0).then(|| FillState::Stalled(format!("the fill's record of {damaged} is damaged")))
    }
}

fn stalled_by(failure: &Error) -> FillState {
    match archives::as_locked(failure) {
        Some(locked) => locked,
        None if failure.is_disk_full() => FillState::DiskFull(failure.to_string()),
        None => FillState::Stalled(failure.to_string()),
    }
}

pub fn fill(filler: &Filler, run: Run) {
    let mut pause = FIRST_PAUSE;
    let mut last_state = FillState::Starting;
    loop {
        let (state, is_away) = match try_to_end(filler, run) {
            Ok(shortfall) => (shortfall.state().unwrap_or(FillState::Ended), !shortfall.failures.is_empty()),
            Err(Error::Interrupted) => return,
            Err(error) => (stalled_by(&error), false),
        };
        filler.runs.report(run, state.clone());
        let Some(trouble) = state.trouble() else { return };
        // The command that starts a filter gives it the passphrases a moment later, or says that it has none.
        if state != last_state && !matches!(state, FillState::NeedsPassphrase(_)) {
            filler.warnings.warn(&format!("the fill of {} is held up: {trouble}", shown(filler.volume.path())));
        }
        let is_cheap = is_away && matches!(state, FillState::Stalled(_));
        pause = (2 * pause).min(if is_cheap { LONGEST_PAUSE } else { LONGEST_COSTLY_PAUSE });
        let (start, free) = (Instant::now(), free_space(&filler.volume.private));
        let has_more_room = || matches!(state, FillState::DiskFull(_)) && free_space(&filler.volume.private) > free;
        while start.elapsed() < pause && !has_more_room() {
            if filler.runs.proceed(run).is_err() {
                return;
            }
            std::thread::sleep(TICK);
        }
        last_state = state;
    }
}

/// Goes on until the fill has ended or something is in its way.
fn try_to_end(filler: &Filler, run: Run) -> Result<Shortfall> {
    loop {
        let shortfall = match try_passphrases(filler).and_then(|()| pass(filler, run)) {
            Ok(shortfall) => shortfall,
            // A table that cannot be read does not matter if a repair has brought all the contents.
            Err(_) if end(filler, run).unwrap_or(false) => return Ok(Shortfall::default()),
            Err(error) => return Err(error),
        };
        if shortfall.state().is_some() || end(filler, run)? {
            return Ok(shortfall);
        }
    }
}

/// With several archives, the user must not hear only hours later that one of them is locked.
fn try_passphrases(filler: &Filler) -> Result<()> {
    filler.archives.forget_locks();
    if filler.volume.fill.archive_count()? > 1 {
        for origin in Left::of(&filler.volume)?.origins.iter().filter(|origin| origin.is_encrypted) {
            // The pass meets any other failure again.
            let _ = filler.archives.get(origin);
        }
    }
    Ok(())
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
        if !is_needed && !filler.arrivals.is_being_read(awaited.stored.digest.id) {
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
            Some(_) if filler.arrivals.any_is_being_read() => return Ok(false),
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
