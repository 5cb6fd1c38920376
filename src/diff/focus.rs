//! The part of two trees that a comparison is about.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::archive::{Archive, Set};
use crate::error::Result;
use crate::monitor::Exclusion;
use crate::source::coverage::{Coverage, Standing};
use crate::source::set::meanings;
use crate::tree::{Entry, Root, Status};

#[derive(Clone, Copy)]
pub struct Focus<'a> {
    pub paths: &'a Paths,
    pub by_old: &'a Excluded<'a>,
    pub by_new: &'a Excluded<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    Outside,
    /// A path that is wanted lies below it.
    Leads,
    Within,
}

/// A path as the user gave it.
struct Named {
    given: PathBuf,
    meanings: Vec<PathBuf>,
    is_met: AtomicBool,
}

/// The paths to compare; without any, all.
pub struct Paths(Vec<Named>);

impl Paths {
    /// Each path is from the top, or starts with one of the `roots`.
    pub fn new(paths: &[PathBuf], roots: [&Path; 2]) -> Self {
        let named = |given: &PathBuf| Named {
            given: given.clone(),
            meanings: roots.iter().flat_map(|root| meanings(root, given)).collect(),
            is_met: false.into(),
        };
        Self(paths.iter().map(named).collect())
    }

    /// For a path that one of the trees has.
    pub fn meet(&self, path: &Path) -> Reach {
        let mut reach = if self.0.is_empty() { Reach::Within } else { Reach::Outside };
        for Named { meanings, is_met, .. } in &self.0 {
            if meanings.iter().any(|wanted| path.starts_with(wanted)) {
                is_met.store(true, Ordering::Relaxed);
                reach = Reach::Within;
            } else if meanings.iter().any(|wanted| wanted.starts_with(path)) {
                reach = reach.max(Reach::Leads);
            }
        }
        reach
    }

    /// Whether one that has not been met may lie below this path.
    pub fn awaits_below(&self, path: &Path) -> bool {
        let mut awaited = self.0.iter().filter(|named| !named.is_met.load(Ordering::Relaxed));
        awaited.any(|named| named.meanings.iter().any(|wanted| wanted.starts_with(path)))
    }

    /// One that neither tree has, once they have been gone through.
    pub fn missing(&self) -> Option<&Path> {
        self.0.iter().find(|named| !named.is_met.load(Ordering::Relaxed)).map(|named| named.given.as_path())
    }
}

/// Tells what a set lacks only because its backup left that out.
#[derive(Default)]
pub struct Excluded<'a> {
    /// `None` hides nothing.
    coverage: Option<Coverage>,
    /// The directory that the set is compared with, in which markers count as they are now.
    pub live: Option<&'a Root>,
}

impl Excluded<'_> {
    pub fn by(archive: &Archive, set: &Set) -> Result<Self> {
        let omissions = archive.omissions(set)?.unwrap_or_else(|| {
            let number = set.number;
            archive.monitor().warn(&format!("set {number} has no record of what its backup left out, so that shows"));
            Default::default()
        });
        Ok(Self { coverage: Some(Coverage::new(archive, set, omissions)?), live: None })
    }

    /// For an entry of the other tree that the set lacks.
    pub fn hides(&self, path: &Path, entry: &Entry) -> bool {
        let Some(coverage) = &self.coverage else { return false };
        let is_marked = |root| path.ancestors().skip(1).any(|above| coverage.marker_in(above, root).is_some());
        coverage.standing(path, entry.is_directory(), entry.size()) != Standing::Inside
            || self.live.is_some_and(is_marked)
    }

    /// Whether a walk of the directory may pass a name over, as the set is sure to have nothing below it.
    pub fn prunes(&self, path: &Path, status: &Status) -> bool {
        let Some(coverage) = self.coverage.as_ref().filter(|_| status.file_type.is_dir()) else { return false };
        let is_excluded = match coverage.standing(path, true, 0) {
            Standing::Excluded(Exclusion::Pattern(_)) => true,
            _ => status.is_mount_point && coverage.is_recorded(path),
        };
        is_excluded && !coverage.leads_to_source(path)
    }
}
