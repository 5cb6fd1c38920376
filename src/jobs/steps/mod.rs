//! What a job does between its hooks: backup, transfer, forget and check. Nothing is forgotten once anything has failed.

mod check;
mod copy;
mod save;
mod thin_out;

use std::path::PathBuf;

use super::disks;
use super::job::Job;
use super::state::{State, StateFile, Step};
use crate::archive::{Location, Report, Settings, Unlock, forget};
use crate::error::{ArchiveError, Error, JobError, Result};
use crate::monitor::{Monitor, Watchful};
use crate::text::shown;
use crate::{backup, transfer};

#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// Run no hook, and write to neither an archive nor the state.
    pub dry_run: bool,
    /// Take an empty source, or a mount that is gone, for what the user wants.
    pub accept_missing: bool,
}

pub struct Passphrases {
    pub archive: Unlock,
    /// Where the copies have one of their own.
    pub copies: Option<Unlock>,
}

impl Passphrases {
    fn of_copies(&self) -> Unlock {
        self.copies.clone().unwrap_or_else(|| self.archive.if_needed())
    }
}

/// What a run did, and what failed, in the order of its steps.
#[derive(Default)]
pub struct Done {
    pub backup: Option<backup::Summary>,
    pub transfers: Vec<(Location, transfer::Summary)>,
    pub forgets: Vec<(Location, forget::Summary)>,
    pub check: Option<Report>,
    pub failures: Vec<(Step, Error)>,
}

/// A run that has its job's lock.
pub struct Steps<'a> {
    pub job: &'a Job,
    pub options: Options,
    pub started: i64,
    pub file: StateFile,
    pub state: State,
    pub monitor: &'a Watchful<'a>,
    pub done: Done,
}

impl Steps<'_> {
    /// Keeps the error of a step that has failed.
    pub fn note<T>(&mut self, step: Step, outcome: Result<T>) -> Option<T> {
        // Ctrl-C also ends the programs that a step relies on, which then fails in some other way.
        let error = |error| if self.monitor.interrupted() && step != Step::After { Error::Interrupted } else { error };
        outcome.map_err(|cause| self.done.failures.push((step, error(cause)))).ok()
    }

    /// A state that cannot be written fails the run, but does not stop it: a full disk is a good time for a backup.
    pub fn save_state(&mut self) {
        let has_failed = self.done.failures.iter().any(|(step, _)| *step == Step::Run);
        if !self.options.dry_run
            && let Err(error) = self.file.write(&self.state)
            && !has_failed
        {
            self.done.failures.push((Step::Run, error));
        }
    }

    pub fn take_all(&mut self, passphrases: &Passphrases) {
        let job = self.job;
        let saved = self.back_up(&passphrases.archive);
        self.save_state();
        let Some(summary) = self.note(Step::Backup, saved) else { return };
        let (own, has_archive) =
            (summary.added.set.origin.clone(), !self.options.dry_run || !summary.added.new_archive);
        self.done.backup = Some(summary);
        if let Some((files, first)) = self.monitor.take_left_out() {
            self.done.failures.push((Step::Backup, JobError::LeftOut { files, first }.into()));
        }
        if !has_archive {
            return;
        }
        for to in &job.transfer_to {
            self.take(Step::Transfer, |steps| steps.transfer(to, &own, passphrases));
            self.save_state();
        }
        self.thin_out(&job.archive, &job.keep, &own, &passphrases.archive);
        for to in &job.transfer_to {
            // In a dry run it may not be there yet.
            if self.state.has_had(to) {
                self.thin_out(to, &job.transfer_keep, &own, &passphrases.of_copies());
            }
        }
        if let Some(share) = self.share().filter(|_| !self.options.dry_run) {
            self.take(Step::Check, |steps| steps.check(share, &passphrases.archive));
        }
    }

    fn take(&mut self, step: Step, work: impl FnOnce(&mut Self) -> Result<()>) {
        if !self.done.failures.iter().any(|(_, error)| matches!(error, Error::Interrupted)) {
            let outcome = if self.monitor.interrupted() { Err(Error::Interrupted) } else { work(self) };
            self.note(step, outcome);
        }
    }

    fn require_mounted(&mut self, paths: Vec<PathBuf>) -> Result<()> {
        let known = &mut self.state.mounts;
        disks::require_mounted(&paths, known, self.options.accept_missing, &self.job.name)
    }

    /// The settings for adding to one of the job's archives, once its disk is seen to be there.
    fn prepare(&mut self, archive: &Location) -> Result<Settings> {
        if !archive.is_shared() {
            self.require_mounted(vec![archive.path().to_owned()])?;
        }
        let settings = self.job.backup.settings;
        let create = settings.create && !self.state.has_had(archive);
        Ok(Settings { create, dry_run: self.options.dry_run, ..settings })
    }

    fn explain(&self, archive: &Location, error: Error) -> Error {
        match error {
            Error::Archive { problem: ArchiveError::NotCreated, .. } if self.state.has_had(archive) => {
                JobError::ArchiveGone { archive: shown(archive.path()) }.into()
            }
            Error::Archive { problem: ArchiveError::NeedsPassphrase, .. } => {
                JobError::NoPassphrase { archive: shown(archive.path()) }.into()
            }
            other => other,
        }
    }
}
