//! The runs of the background, of which only the newest counts.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::pace::Pace;
use crate::archive::backend::remote::Timeout;
use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::volume::fill::FillState;

/// One run of the background. When a newer one begins it ends, as soon as its server lets it.
#[derive(Clone, Copy, PartialEq)]
pub struct Run(u64);

struct Newest {
    run: Run,
    state: FillState,
    /// What messages call the archive that it is reading.
    archive: Option<String>,
    /// The last [`Pace::pulse`] that was seen, and since when.
    pulse: (Option<u64>, Instant),
}

impl Newest {
    fn new(run: Run, state: FillState) -> Self {
        Self { run, state, archive: None, pulse: (None, Instant::now()) }
    }
}

pub struct Runs(Mutex<Newest>);

impl Default for Runs {
    fn default() -> Self {
        Self(Mutex::new(Newest::new(Run(0), FillState::Stopped)))
    }
}

impl Runs {
    pub fn begin(&self) -> Run {
        let mut newest = lock(&self.0);
        *newest = Newest::new(Run(newest.run.0 + 1), FillState::Starting);
        newest.run
    }

    pub fn state(&self) -> FillState {
        lock(&self.0).state.clone()
    }

    pub fn report(&self, run: Run, state: FillState) {
        let mut newest = lock(&self.0);
        if newest.run == run {
            newest.state = state;
        }
    }

    /// Notes which archive a run depends on from now on, if any.
    pub fn report_archive(&self, run: Run, archive: Option<String>) {
        let mut newest = lock(&self.0);
        if newest.run == run {
            newest.archive = archive;
            newest.pulse = (None, Instant::now());
        }
    }

    /// Returns the archive that is being read, if nothing has come from it for as long as a server may be silent.
    pub fn silent_archive(&self, pace: &Pace) -> Option<String> {
        let mut newest = lock(&self.0);
        let pulse = Some(pace.pulse());
        if newest.pulse.0 != pulse || pace.is_at_work() {
            newest.pulse = (pulse, Instant::now());
        }
        let longest = || Timeout::from_environment().map_or(Duration::MAX, |timeout| timeout.0);
        newest.archive.clone().filter(|_| newest.pulse.1.elapsed() > longest())
    }

    /// Fails once a newer run has begun.
    pub fn proceed(&self, run: Run) -> Result<()> {
        if lock(&self.0).run == run { Ok(()) } else { Err(Error::Interrupted) }
    }
}
