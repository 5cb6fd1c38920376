//! What a job does between its hooks: backup, transfer, forget and check. Nothing is forgotten once anything has failed.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use jiff::tz::TimeZone;

use super::job::Job;
use super::state::{self, Check, State, StateFile, Step};
use super::{disks, home};
use crate::archive::retention::{self, Policy};
use crate::archive::{Access, Archive, Location, Origin, Report, Set, Settings, Share, Unlock, forget};
use crate::backup::{self, Request};
use crate::error::{ArchiveError, Error, JobError, Result};
use crate::monitor::{Monitor, Watchful};
use crate::text::{quoted, shown, some};
use crate::tree::Time;
use crate::{lists, transfer};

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

    fn back_up(&mut self, unlock: &Unlock) -> Result<backup::Summary> {
        let (job, archive) = (self.job, &self.job.archive);
        let request = self.request()?;
        let sources = request.sources.named.iter().chain(&request.sources.listed);
        self.require_mounted(sources.cloned().collect())?;
        let request = Request { settings: self.prepare(archive)?, ..request };
        let outcome = backup::backup(&request, archive, unlock, self.monitor);
        if outcome.is_ok() || archive.is_directory_archive() || archive.is_file_of_archive() {
            self.state.remember(archive);
        }
        let summary = outcome.map_err(|error| match error {
            Error::EmptySource { .. } => JobError::Empty { cause: error.to_string(), job: quoted(&job.name) }.into(),
            other => self.explain(archive, other),
        })?;
        self.state.last_backup = Some(self.started);
        self.state.clock.note(self.started);
        self.note_lineage(&summary.added.set.origin);
        Ok(summary)
    }

    /// A list of files or a host name that changes each night would make a new series each night, and none be thinned.
    fn note_lineage(&mut self, Origin { host, root, selection, .. }: &Origin) {
        let lineage = blake3::hash(&[host.as_bytes(), root.as_os_str().as_bytes(), selection].join(&0)).to_string();
        if self.state.lineage.replace(lineage.clone()).is_some_and(|last| last != lineage) {
            self.monitor.warn(
                "the host or the sources are not those of the last run, so this is a new series; the job neither \
                 copies nor forgets the earlier sets",
            );
        }
    }

    /// The lists are read now, as the `before` hook may have written them.
    fn request(&self) -> Result<Request> {
        let mut request = Request { refuse_empty: !self.options.accept_missing, ..self.job.backup.clone() };
        let (sources, mut patterns) = (&mut request.sources, Vec::new());
        for file in &self.job.exclude_from {
            patterns.extend(lists::patterns(file)?);
        }
        sources.excludes = patterns.iter().chain(&sources.excludes).flat_map(|it| home::patterns(it)).collect();
        for file in &self.job.files_from {
            sources.listed.extend(lists::paths(file)?.into_iter().map(home::listed));
        }
        // A backup follows a symlink only where it is the one source, and nobody reads a job's warning of that.
        if sources.named.len() + sources.listed.len() > 1 {
            for source in sources.named.iter_mut().filter(|source| source.is_symlink() && source.is_dir()) {
                sources.listed.push(source.clone());
                source.push("");
            }
        }
        // Each run changes the state, so no backup that has it would ever be skipped.
        let own = state::directory()?;
        if request.skip_if_unchanged && sources.named.iter().any(|source| own.starts_with(source)) {
            sources.excludes.extend(home::patterns_of(&own).into_iter().map(|it| it + "/"));
        }
        Ok(request)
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

    /// Copies the job's own series: other machines copy theirs.
    fn transfer(&mut self, to: &Location, own: &Origin, passphrases: &Passphrases) -> Result<()> {
        let job = self.job;
        transfer::require_apart(&job.archive, to)?;
        let settings = Settings { encrypt: passphrases.copies.is_some(), ..self.prepare(to)? };
        let from = Archive::open(&job.archive, Access::Read, &passphrases.archive, self.monitor)?.without_cached_sets();
        let mut chosen = transfer::choose(&from, &[])?;
        let copy = transfer::open_to(to, &settings, &from, job.decrypt, &passphrases.of_copies(), self.monitor);
        let copy = copy.map_err(|error| self.explain(to, error))?;
        if !(self.options.dry_run && copy.is_new()) {
            self.state.remember(to);
        }
        chosen.sound.retain(|set| job.keep.group_by.is_own(own, &set.origin));
        if !job.transfer_keep.is_empty() {
            drop_unwanted(&mut chosen.sound, copy.sets()?.sound, own, &job.transfer_keep);
        }
        let mut summary = transfer::Summary::default();
        let outcome = transfer::transfer(&from, chosen, &copy, &settings, &mut summary);
        let damaged = some(summary.damaged.iter().map(u64::to_string));
        self.done.transfers.push((to.clone(), summary));
        outcome?;
        match self.monitor.take_left_out() {
            _ if !damaged.is_empty() => Err(from.blobs.objects.damaged(format!("set {damaged} cannot be copied"))),
            Some((_, first)) => Err(JobError::NotCopied(first).into()),
            None => Ok(()),
        }
    }

    fn thin_out(&mut self, archive: &Location, policy: &Policy, own: &Origin, unlock: &Unlock) {
        if policy.is_empty() {
            return;
        }
        if let Some(why) = self.reason_to_keep_all(policy) {
            return self.monitor.warn(&format!("nothing is forgotten in {}, as {why}", shown(archive.path())));
        }
        self.take(Step::Forget, |steps| {
            let dry_run = steps.options.dry_run;
            let opened =
                Archive::open(archive, if dry_run { Access::Read } else { Access::Write }, unlock, steps.monitor)?;
            let (policy, only, grace) = (policy.clone(), Some(own.clone()), steps.job.grace);
            let mut summary = opened.forget(&forget::Request { policy, only, grace, dry_run, ..Default::default() })?;
            let error = summary.failure.take().or(summary.damage.take());
            steps.done.forgets.push((archive.clone(), summary));
            error.map_or(Ok(()), Err)
        });
    }

    fn reason_to_keep_all(&self, policy: &Policy) -> Option<&'static str> {
        if self.state.knows_of_damage() {
            // An old set may be the only one that still has a file.
            Some("the last check found damage")
        } else if !self.done.failures.is_empty() {
            Some("the run is not whole")
        } else if policy.within.is_some_and(|within| self.state.clock.may_misjudge(within, self.started)) {
            Some("the clock has leapt ahead by more than a year, and `within` goes by it")
        } else {
            None
        }
    }

    /// Damage that one share has shown the next would miss, so from then on all is read, until it is mended.
    fn share(&self) -> Option<Share> {
        let last_part = self.state.last_check.as_ref().and_then(|check| check.part);
        match (self.job.share, last_part) {
            _ if self.state.knows_of_damage() => Some(Share::All),
            (Some(Share::Part { of, .. }), Some(last)) => Some(Share::Part { number: last % of + 1, of }),
            (share, _) => share,
        }
    }

    fn check(&mut self, share: Share, unlock: &Unlock) -> Result<()> {
        let archive = Archive::open_to_check(&self.job.archive, Access::Read, unlock, self.monitor)?;
        let report = archive.check(share)?;
        let part = if let Share::Part { number, .. } = share { Some(number) } else { None };
        self.state.last_check = Some(Check { time: Time::now().seconds, is_sound: report.is_sound(), part });
        let found = some(report.problems.iter().map(|it| format!("{}: {}", it.object, it.problem)));
        let what = if found.is_empty() { "sets or files are lost".into() } else { found };
        let outcome = if report.is_sound() { Ok(()) } else { Err(archive.blobs.objects.damaged(what)) };
        self.done.check = Some(report);
        outcome
    }
}

/// Drops the sets that the copy's rules would forget at once, beside those that it has. They would be sent each night.
fn drop_unwanted(offered: &mut Vec<Set>, there: Vec<Set>, own: &Origin, policy: &Policy) {
    let mut seen = HashSet::new();
    let mut all = Vec::from_iter(there.into_iter().chain(offered.iter().cloned()));
    all.retain(|set| policy.group_by.is_own(own, &set.origin) && seen.insert(set.identity()));
    // The two archives' numbers mean nothing to each other, so these are as if all had come in order.
    all.sort_by_key(|set| set.origin.time);
    (0..).zip(&mut all).for_each(|(number, set)| set.number = number);
    let expired = retention::judge(&all, policy, Time::now(), &TimeZone::system()).expired;
    let unwanted = HashSet::<_>::from_iter(expired.into_iter().map(|number| all[number as usize].identity()));
    // Tonight's set goes whatever the clock says.
    offered.retain(|set| !unwanted.contains(&set.identity()) || set.origin.time == own.time);
}
