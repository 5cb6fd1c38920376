//! A job's backup.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Steps;
use crate::archive::{Origin, Unlock};
use crate::backup::{self, Request};
use crate::error::{Error, JobError, Result};
use crate::jobs::{home, state};
use crate::lists;
use crate::monitor::Monitor;
use crate::text::quoted;

impl Steps<'_> {
    pub(super) fn back_up(&mut self, unlock: &Unlock) -> Result<backup::Summary> {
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
            for source in sources.named.iter_mut().filter(|source| leads_to_directory(source)) {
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
}

/// A symlink that leads nowhere counts, as it would lead to a disk that is not mounted.
fn leads_to_directory(path: &Path) -> bool {
    path.is_symlink() && (path.is_dir() || !path.exists())
}
