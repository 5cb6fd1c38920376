//! `restore --delete`: [`scope`] says what may go, [`extras`] finds what the set lacks, and [`remover`] removes it.

mod extras;
mod remover;
mod scope;

use std::path::{Path, PathBuf};

use super::destination::Destination;
use super::request::{Delete, Request};
use super::summary::Summary;
use crate::archive::{Access, Archive, Set, cache_directory};
use crate::error::{ArchiveError, Context, Result};
use crate::monitor::{Exclusion, Monitor};
use crate::source::coverage::Coverage;
use crate::source::set::SetSource;
use crate::source::sieve::PathFilter;
use crate::stream::Why;
use crate::tree::Entry;
use crate::tree::identity::Landmark;
use crate::volume::Linking;
use remover::Remover;
use scope::Scope;

pub struct Deletion<'a> {
    archive: &'a Archive<'a>,
    set: &'a Set,
    request: &'a Request,
    password_file: Option<&'a Path>,
    filter: &'a PathFilter,
    coverage: Coverage,
    monitor: &'a dyn Monitor,
}

impl<'a> Deletion<'a> {
    /// Fails for a set that does not say what its backup left out, unless that is to be ignored.
    pub fn new(
        archive: &'a Archive<'a>,
        set: &'a Set,
        request: &'a Request,
        delete: &'a Delete,
        filter: &'a PathFilter,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        let omissions = match archive.omissions(set) {
            Ok(Some(omissions)) => omissions,
            Ok(None) if delete.force => Default::default(),
            Ok(None) => return Err(archive.location().error(ArchiveError::NoOmissions { set: set.number })),
            Err(damage) if damage.is_damage() && delete.force => {
                monitor.warn(&damage.to_string());
                Default::default()
            }
            Err(error) => return Err(error),
        };
        let coverage = Coverage::new(archive, set, omissions)?;
        Ok(Self { archive, set, request, password_file: delete.password_file.as_deref(), filter, coverage, monitor })
    }

    pub fn delete_extras(&self, summary: &mut Summary) -> Result<()> {
        self.with_remover(summary, extras::remove_extras).map(drop)
    }

    /// Empties the directories that stand where the set has these other entries: all of them, and only if each can be
    /// emptied and each entry's content can be read. Says whether they are empty.
    pub fn clear_the_way(&self, obstructed: &[(PathBuf, Entry)], summary: &mut Summary) -> Result<bool> {
        let lost = if self.request.dry_run { Vec::new() } else { self.lost_among(obstructed)? };
        if !lost.is_empty() {
            summary.lost += lost.len() as u64;
            summary.damaged = true;
            for (path, _) in obstructed {
                self.leave_out(path, &if lost.contains(&path) { Why::Lost.to_string() } else { IN_THE_WAY.into() });
            }
            return Ok(false);
        }
        let cleared = self.with_remover(summary, |_, remover| {
            let mut trial = Remover {
                scope: remover.scope,
                linking: None,
                dry_run: true,
                monitor: &(),
                summary: &mut Summary::default(),
            };
            let mut stubborn = Vec::new();
            for (path, _) in obstructed {
                if !empty(&mut trial, path)? {
                    stubborn.push(path);
                }
            }
            if stubborn.is_empty() {
                return obstructed.iter().try_fold(true, |all, (path, _)| Ok(empty(remover, path)? && all));
            }
            for (path, _) in obstructed {
                self.leave_out(path, if stubborn.contains(&path) { MUST_STAY } else { IN_THE_WAY });
            }
            Ok(false)
        })?;
        Ok(cleared == Some(true))
    }

    /// Names the entries that were to have a directory cleared out of their way, and will not.
    pub fn give_up(&self, obstructed: &[(PathBuf, Entry)]) {
        obstructed.iter().for_each(|(path, _)| self.leave_out(path, IN_THE_WAY));
    }

    fn leave_out(&self, path: &Path, why: &str) {
        self.monitor.left_out(&self.request.dest.join(path), why);
    }

    fn lost_among<'e>(&self, entries: &'e [(PathBuf, Entry)]) -> Result<Vec<&'e PathBuf>> {
        let files = Vec::from_iter(entries.iter().filter_map(|(path, entry)| Some((path, entry.file()?))));
        // Nothing is kept of what is read, so no size is given, and the stage stays in memory.
        let (mut stage, mut lost) = (self.archive.stage(0)?, Vec::new());
        for (at, &(path, file)) in files.iter().enumerate() {
            if !stage.verify(file, || files[at + 1..].iter().map(|&(_, later)| later))? {
                lost.push(path);
            }
        }
        Ok(lost)
    }

    /// `None` in a dry run, if DEST does not exist.
    fn with_remover<T>(
        &self,
        summary: &mut Summary,
        work: impl FnOnce(SetSource, &mut Remover) -> Result<T>,
    ) -> Result<Option<T>> {
        let Self { archive, request, monitor, .. } = *self;
        let destination = Destination::find(request, false, None, monitor)?;
        let Some(root) = &destination.existing else { return Ok(None) };
        monitor.phase("deleting", None);
        let landmarks = [
            (archive.location().landmark(Access::Read), Exclusion::Archive),
            (self.password_file.and_then(Landmark::at), Exclusion::PasswordFile),
            (cache_directory().filter(|it| !it.is_symlink()).and_then(|it| Landmark::at(&it)), Exclusion::Cache),
        ];
        let landmarks = landmarks.into_iter().filter_map(|(it, why)| Some((destination.as_seen(it?), why))).collect();
        let source = SetSource::new(archive, self.set, &request.paths)?;
        let scope =
            Scope { root, coverage: &self.coverage, filter: self.filter, chosen: source.chosen().collect(), landmarks };
        let enclosing = destination.enclosing.as_ref();
        let linking = enclosing.and_then(|it| Some(Linking::begin(&it.volume, it.lock.as_ref()?))).transpose()?;
        let dry_run = request.dry_run;
        let outcome =
            work(source, &mut Remover { scope: &scope, linking: linking.as_ref(), dry_run, monitor, summary })?;
        linking.map(Linking::finish).transpose()?;
        Ok(Some(outcome))
    }
}

const IN_THE_WAY: &str = "a directory with files in it is there, and only a restore that is whole deletes those";
const MUST_STAY: &str = "a directory is there, with something in it that --delete does not remove";

/// Says whether a directory that the set lacks is now empty.
fn empty(remover: &mut Remover, path: &Path) -> Result<bool> {
    let scope = remover.scope;
    let list = || {
        let above = scope.reach(path.parent().unwrap_or(path))?;
        let mut ruling = scope.of_extra(above, path, &scope.root.status(path)?);
        scope.list(&mut ruling, path).map(|names| (ruling, names))
    };
    let (ruling, names) = list().context("read the directory", scope.root.display(path))?;
    Ok(ruling.is_open() && remover.remove(path, ruling, names)?)
}
