//! One run of a job: its lock, its hooks around its steps, and the record of how it went.

use std::ffi::OsString;
use std::fs::File;
use std::time::Instant;

use jiff::tz::TimeZone;

use super::hooks::{Variables, named};
use super::job::Job;
use super::state::{State, StateFile, Step, Success};
use super::steps::{Done, Options, Passphrases, Steps};
use crate::error::{Error, JobError, Result};
use crate::monitor::{Monitor, Watchful};
use crate::text::shown;
use crate::tree::Time;

/// The most characters of a cause that are remembered and given to hooks. The environment has a limit.
const LONGEST_CAUSE: usize = 4000;

pub struct Run<'a> {
    pub options: Options,
    /// Leave alone a job that is not due, or is running.
    pub only_if_due: bool,
    /// Called after the `before` hook, which may have put a key in place.
    pub passphrases: &'a dyn Fn(&Job) -> Result<Passphrases>,
    pub monitor: &'a dyn Monitor,
}

impl Run<'_> {
    /// `None` if the job was left alone.
    pub fn run(&self, job: &Job) -> Option<Done> {
        if self.only_if_due && job.every.is_none() {
            return None;
        }
        let monitor = Watchful::named(&job.name, self.monitor);
        let failed = |error| Done { failures: vec![(Step::Run, error)], ..Done::default() };
        let (file, _lock) = match self.lock(job) {
            Ok(locked) => locked,
            // The run that is going on has not failed, and the hooks might pull its disk away.
            Err(error @ Error::Job(JobError::Running)) => return (!self.only_if_due).then(|| failed(error)),
            Err(error) => {
                let done = failed(error);
                self.tell_of_failure(job, &variables(job, &done, &State::default()), &monitor);
                return Some(done);
            }
        };
        let mut state = file.read().unwrap_or_else(|error| {
            monitor.warn(&format!("{error}; the job goes on without, and makes no new archive"));
            State::replacement(job)
        });
        let started = Time::now().seconds;
        let was_cut_off = !self.options.dry_run && state.give_up_unended();
        if was_cut_off {
            self.tell_of_cut_off_run(job, &state, &monitor);
        }
        if self.only_if_due && !was_cut_off && !is_due(job, &state, started) {
            return None;
        }
        state.started = Some(started);
        let mut steps =
            Steps { job, options: self.options, started, file, state, monitor: &monitor, done: Done::default() };
        self.go_through(&mut steps);
        Some(steps.done)
    }

    /// A dry run takes no lock.
    fn lock(&self, job: &Job) -> Result<(StateFile, Option<File>)> {
        let file = StateFile::of(job)?;
        let lock = if self.options.dry_run { None } else { Some(file.lock()?.ok_or(JobError::Running)?) };
        Ok((file, lock))
    }

    fn go_through(&self, steps: &mut Steps) {
        let (job, monitor, clock) = (steps.job, steps.monitor, Instant::now());
        steps.save_state();
        let told = variables(job, &Done::default(), &steps.state);
        let before = named("before", &job.hooks.before).try_for_each(|it| self.hook(job, it, &told, monitor));
        if steps.note(Step::Before, before).is_some()
            && let Some(passphrases) = steps.note(Step::Backup, (self.passphrases)(job))
        {
            steps.take_all(&passphrases);
        }
        // These undo what `before` did, so each runs whatever has happened.
        let told = variables(job, &steps.done, &steps.state);
        for command in named("after", &job.hooks.after) {
            steps.note(Step::After, self.hook(job, command, &told, &()));
        }
        conclude(steps, clock.elapsed().as_secs());
        steps.save_state();
        if !steps.done.failures.is_empty() {
            self.tell_of_failure(job, &variables(job, &steps.done, &steps.state), monitor);
        }
    }

    /// The command is cut short if `stop` is interrupted.
    fn hook(&self, job: &Job, (what, command): (String, &str), told: &Variables, stop: &dyn Monitor) -> Result<()> {
        if self.options.dry_run {
            self.monitor.note(&format!("{}: would run {what}", shown(&job.name)));
            return Ok(());
        }
        self.monitor.step_aside();
        job.hooks.run(what, command, told, stop)
    }

    fn tell_of_failure(&self, job: &Job, told: &Variables, monitor: &dyn Monitor) {
        for command in named("failed", &job.hooks.failed) {
            if let Err(error) = self.hook(job, command, told, &()) {
                monitor.warn(&error.to_string());
            }
        }
    }

    /// A run that was killed could not tell of it. One that is killed each time must not fail in silence.
    fn tell_of_cut_off_run(&self, job: &Job, state: &State, monitor: &dyn Monitor) {
        let Some(failure) = &state.failure else { return };
        monitor.warn(&failure.cause);
        let done = Done { failures: vec![(Step::Run, JobError::CutOff.into())], ..Done::default() };
        self.tell_of_failure(job, &variables(job, &done, state), monitor);
    }
}

fn is_due(job: &Job, state: &State, now: i64) -> bool {
    let zone = TimeZone::system();
    job.every.as_ref().is_some_and(|every| state.last_backup.is_none_or(|last| every.is_due(last, now, &zone)))
}

fn conclude(Steps { state, done, started, .. }: &mut Steps, seconds: u64) {
    state.started = None;
    if let Some((step, cause)) = cause_of(done) {
        state.fail(*started, step, cause);
    } else if let Some(backup) = &done.backup {
        let (set, stored_bytes) = (&backup.added.set, backup.added.stored_bytes);
        let (time, files, bytes) = (*started, set.files, set.bytes);
        state.last_success = Some(Success { time, seconds, set: set.number, files, bytes, stored_bytes });
        state.failure = None;
    }
}

/// The step that failed first, and the causes of all that failed.
fn cause_of(done: &Done) -> Option<(Step, String)> {
    let causes = Vec::from_iter(done.failures.iter().map(|(_, error)| error.to_string())).join("; ");
    Some((done.failures.first()?.0, causes.replace('\0', " ").chars().take(LONGEST_CAUSE).collect()))
}

/// All are always set, so that none is inherited. One that has no value yet is empty.
fn variables(job: &Job, done: &Done, state: &State) -> Variables {
    let (step, cause) = cause_of(done).unzip();
    let text = |text: Option<String>| OsString::from(text.unwrap_or_default());
    vec![
        ("SIS_JOB", job.name.clone().into()),
        ("SIS_ARCHIVE", job.archive.path().into()),
        ("SIS_SET", text(done.backup.as_ref().map(|backup| backup.added.set.number.to_string()))),
        ("SIS_STEP", text(step.map(|step| step.name().into()))),
        ("SIS_ERROR", text(cause)),
        ("SIS_FAILURES", state.failure.as_ref().map_or(0, |failure| failure.in_a_row).to_string().into()),
    ]
}
