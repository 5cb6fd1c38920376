//! Filling a volume: bringing the contents that it [awaits](crate::volume::fill) from their archives.
//!
//! Each content on its way is one [`Arrival`], which knows the pieces that its part file has. Pieces come two ways.
//! The `background` goes through all contents in the archive's order, and moves the whole ones to the store. A reader's
//! `demand` fetches single pieces, and the background gives way to it. Each fetch has a thread of its own, which is
//! left behind if its server hangs, so that every wait has an end.

mod archives;
mod arrival;
mod arrivals;
mod background;
mod batch;
mod demand;
mod origins;
mod pace;
mod recipe;
mod runs;

use std::sync::Arc;

pub use demand::Coming;
pub use origins::{origin, redirect};

use crate::archive::Secret;
use crate::monitor::{HeldWarnings, Monitor};
use crate::volume::fill::{FillState, FillStatus};
use crate::volume::{Volume, filling};
use archives::Archives;
use arrivals::Arrivals;
use pace::Pace;
use runs::Runs;

pub struct Filler {
    volume: Arc<Volume>,
    archives: Archives,
    arrivals: Arrivals,
    pace: Pace,
    runs: Runs,
    warnings: &'static HeldWarnings,
}

impl Filler {
    /// Nothing is fetched before a read or [`resume`](Self::resume) asks for it.
    pub fn new(volume: Arc<Volume>) -> Arc<Self> {
        let warnings = HeldWarnings::for_threads();
        Arc::new(Self {
            archives: Archives::new(warnings),
            arrivals: Arrivals::new(volume.clone()),
            pace: Pace::default(),
            runs: Runs::default(),
            volume,
            warnings,
        })
    }

    /// Starts the background anew, with these passphrases beside those that it has.
    pub fn resume(self: &Arc<Self>, passphrases: Vec<Secret>) {
        self.archives.learn(passphrases);
        self.arrivals.follow_table();
        let (filler, run) = (self.clone(), self.runs.begin());
        if let Err(error) = std::thread::Builder::new().spawn(move || background::fill(&filler, run)) {
            self.runs.report(run, FillState::Stalled(format!("cannot start a thread: {error}")));
        }
    }

    /// Starts a fill that is held up or has ended anew, since links have been made, healed or deleted.
    pub fn reconsider(self: &Arc<Self>) {
        let is_at_work = matches!(self.runs.state(), FillState::Starting | FillState::Running);
        if !is_at_work && filling::is_filling(&self.volume).unwrap_or(false) {
            self.resume(Vec::new());
        }
    }

    pub fn status(&self) -> FillStatus {
        let silence =
            || self.runs.silent_archive(&self.pace).map(|it| FillState::Stalled(format!("{it} does not answer")));
        let state = match self.runs.state() {
            FillState::Ended => FillState::Ended,
            own => self.archives.first_locked().or_else(silence).unwrap_or(own),
        };
        FillStatus { state, fetched: self.pace.fetched() }
    }

    /// Passes on the warnings of the fill's threads, and notes whether anything comes. A filter calls this several times
    /// a second.
    pub fn poll(&self, monitor: &dyn Monitor) {
        self.runs.silent_archive(&self.pace);
        self.warnings.pass_on(monitor);
    }
}
