//! `restore --delete`: [`scope`] says what may go, [`extras`] finds what the set lacks, and [`remover`] removes it.
//! [`obstacles`] are directories that must go for another entry to come.

mod extras;
pub mod obstacles;
mod remover;
mod scope;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::destination::Destination;
use super::request::{Delete, Request};
use super::summary::Summary;
use crate::archive::{Access, Archive, Set, cache_directory};
use crate::error::{ArchiveError, Error, Result};
use crate::monitor::{Exclusion, Monitor};
use crate::source::coverage::Coverage;
use crate::source::set::SetSource;
use crate::source::sieve::PathFilter;
use crate::text::operand;
use crate::tree::identity::Landmark;
use crate::volume::Linking;
use remover::Remover;
use scope::Scope;

pub struct Deletion<'a> {
    archive: &'a Archive<'a>,
    /// Unfiltered, and never read itself: it has the restore's paths, resolved.
    source: SetSource<'a>,
    request: &'a Request,
    password_file: Option<&'a Path>,
    filter: &'a PathFilter,
    coverage: Coverage,
    monitor: &'a dyn Monitor,
}

impl<'a> Deletion<'a> {
    /// Unless forced, fails for a DEST that looks mistaken, and for a set that does not say what its backup left out.
    pub fn new(
        archive: &'a Archive<'a>,
        set: &'a Set,
        request: &'a Request,
        delete: &'a Delete,
        filter: &'a PathFilter,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        if !delete.force
            && let Some(part) = as_part_of(archive, set, &request.dest)?
        {
            let (root, part) = (operand(&set.origin.root), operand(part));
            return Err(archive.location().error(ArchiveError::DestIsPart { set: set.number, root, part }));
        }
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
        let source = SetSource::new(archive, set, &request.paths)?;
        Ok(Self { archive, source, request, password_file: delete.password_file.as_deref(), filter, coverage, monitor })
    }

    pub fn delete_extras(&self, summary: &mut Summary) -> Result<()> {
        self.with_remover(summary, |remover| extras::remove_extras(self.source.again()?, remover)).map(drop)
    }

    /// `None` in a dry run, if DEST does not exist.
    fn with_remover<T>(
        &self,
        summary: &mut Summary,
        work: impl FnOnce(&mut Remover) -> Result<T>,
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
        let needed =
            [(Some(archive.location().path()), Exclusion::Archive), (self.password_file, Exclusion::PasswordFile)];
        let needed_symlinks =
            needed.into_iter().filter_map(|(path, why)| Some(symlinks_on(path?).map(move |it| (it, why))));
        let scope = Scope {
            root,
            coverage: &self.coverage,
            filter: self.filter,
            chosen: self.source.chosen().collect(),
            landmarks,
            needed_symlinks: needed_symlinks.flatten().collect(),
        };
        let enclosing = destination.enclosing.as_ref();
        let linking = enclosing.and_then(|it| Some(Linking::begin(&it.volume, it.lock.as_ref()?))).transpose()?;
        let dry_run = request.dry_run;
        let outcome = work(&mut Remover { scope: &scope, linking: linking.as_ref(), dry_run, monitor, summary })?;
        linking.map(Linking::finish).transpose()?;
        Ok(Some(outcome))
    }
}

/// The path of `dest` from the set's root, if the backup saved it as a directory with something in it.
fn as_part_of(archive: &Archive, set: &Set, dest: &Path) -> Result<Option<PathBuf>> {
    let below_root = dest.canonicalize().ok().and_then(|it| Some(it.strip_prefix(&set.origin.root).ok()?.to_owned()));
    let Some(part) = below_root.filter(|part| !part.as_os_str().is_empty()) else { return Ok(None) };
    let mut source = match SetSource::new(archive, set, std::slice::from_ref(&part)) {
        Err(Error::Archive { problem: ArchiveError::NoSuchPath { .. }, .. }) => return Ok(None),
        other => other?,
    };
    let depth = part.iter().count();
    while let Some(selected) = source.next_entry()? {
        if selected.listed.depth > depth {
            return Ok(Some(part));
        }
    }
    Ok(None)
}

/// The symlinks that a path goes through, by device and inode.
fn symlinks_on(path: &Path) -> impl Iterator<Item = (u64, u64)> {
    let found = path.ancestors().filter_map(|part| part.components().as_path().symlink_metadata().ok());
    found.filter(|found| found.is_symlink()).map(|found| (found.dev(), found.ino()))
}
