//! How a job stands, going by what its runs have remembered. No archive is opened.

use super::job::Job;
use super::state::{Probe, State, StateFile, Step};
use crate::error::Result;

/// How far the clock may be put back, in seconds, before the last success is from the future. Summer time that is kept
/// in the hardware clock accounts for an hour.
const CLOCK_SKEW: i64 = 2 * 60 * 60;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Ok,
    /// The last run that ended.
    Failed,
    Late,
    NeverRun,
}

impl Health {
    pub fn name(self) -> &'static str {
        match self {
            Health::Ok => "ok",
            Health::Failed => "failed",
            Health::Late => "late",
            Health::NeverRun => "never run",
        }
    }
}

pub struct Status<'a> {
    pub job: &'a Job,
    /// It has `started` only while a run is going on.
    pub state: State,
    pub is_late: bool,
}

impl<'a> Status<'a> {
    pub fn of(job: &'a Job, now: i64) -> Result<Self> {
        let file = StateFile::of(job)?;
        let probe = file.probe();
        let mut state = file.read().unwrap_or_else(|error| {
            let mut state = State::default();
            state.fail(now, Step::Run, error.to_string());
            state
        });
        if let Probe::Idle(_) = probe {
            state.give_up_unended();
        }
        if let Err(error) = file.require_current() {
            state.fail(now, Step::Run, error.to_string());
        }
        // A success that is dated in the future may be of any age.
        let age = state.last_success.as_ref().map(|success| now.saturating_sub(success.time));
        let is_recent = |longest| age.is_some_and(|age| (-CLOCK_SKEW..=longest).contains(&age));
        let is_late = job.every.as_ref().is_some_and(|every| !is_recent(every.longest_gap()));
        Ok(Self { job, state, is_late })
    }

    pub fn health(&self) -> Health {
        match &self.state {
            State { failure: Some(_), .. } => Health::Failed,
            State { last_success: None, .. } => Health::NeverRun,
            _ if self.is_late => Health::Late,
            _ => Health::Ok,
        }
    }
}
