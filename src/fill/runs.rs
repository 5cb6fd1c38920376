//! The runs of the background, of which only the newest counts.

use std::sync::Mutex;

use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::volume::fill::FillState;

/// One run of the background. When a newer one begins it ends, as soon as its server lets it.
#[derive(Clone, Copy, PartialEq)]
pub struct Run(u64);

/// The newest run, and what it is doing.
pub struct Runs(Mutex<(Run, FillState)>);

impl Default for Runs {
    fn default() -> Self {
        Self(Mutex::new((Run(0), FillState::Stopped)))
    }
}

impl Runs {
    pub fn begin(&self) -> Run {
        let mut newest = lock(&self.0);
        *newest = (Run(newest.0.0 + 1), FillState::Starting);
        newest.0
    }

    pub fn state(&self) -> FillState {
        lock(&self.0).1.clone()
    }

    pub fn report(&self, run: Run, state: FillState) {
        let mut newest = lock(&self.0);
        if newest.0 == run {
            newest.1 = state;
        }
    }

    /// Fails once a newer run has begun.
    pub fn proceed(&self, run: Run) -> Result<()> {
        if lock(&self.0).0 == run { Ok(()) } else { Err(Error::Interrupted) }
    }
}
