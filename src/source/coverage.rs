//! Which paths a set speaks for. Only of those does it follow, where the set lacks one, that it was not there.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::directory::Marker;
use crate::archive::{Archive, Omissions, Set};
use crate::error::Result;
use crate::monitor::Exclusion;
use crate::tree::{Patterns, Root, leads_to_any};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing<'a> {
    /// It lies in no source.
    Outside,
    Inside,
    /// The backup left it out, or would have.
    Excluded(Exclusion<'a>),
}

pub struct Coverage {
    /// From the root, which is the empty path.
    sources: BTreeSet<PathBuf>,
    patterns: Patterns,
    markers: Vec<Marker>,
    largest_file: u64,
    recorded: BTreeSet<PathBuf>,
}

impl Coverage {
    /// Sources that a set does not name, as one of format 1 may not, count as outside.
    pub fn new(archive: &Archive, set: &Set, omissions: Omissions) -> Result<Self> {
        let mut sources = BTreeSet::from_iter(archive.sources(set)?);
        if sources.is_empty() {
            sources.insert(PathBuf::new());
        }
        Ok(Self {
            sources,
            patterns: Patterns::of_lines(&omissions.patterns)?,
            markers: Marker::all(&omissions.markers, false)?,
            largest_file: omissions.largest_file.unwrap_or(u64::MAX),
            recorded: omissions.paths,
        })
    }

    pub fn root(&self) -> Standing<'_> {
        self.step(Standing::Outside, Path::new(""), true, 0)
    }

    /// For a path whose directory has the standing `above`. `size` is 0 for all but a regular file.
    pub fn step<'a>(&'a self, above: Standing<'a>, path: &Path, is_directory: bool, size: u64) -> Standing<'a> {
        const RECORDED: Standing = Standing::Excluded(Exclusion::Recorded);
        let pattern = || self.patterns.matching_path(path, is_directory).map(Exclusion::Pattern);
        let too_large = (size > self.largest_file).then_some(Exclusion::LargerThan(self.largest_file));
        if above == RECORDED || self.recorded.contains(path) {
            too_large.map_or(RECORDED, Standing::Excluded)
        } else if self.sources.contains(path) {
            Standing::Inside
        } else if above != Standing::Inside {
            above
        } else {
            pattern().or(too_large).map_or(Standing::Inside, Standing::Excluded)
        }
    }

    /// As [`step`](Self::step), all the way from the root.
    pub fn standing(&self, path: &Path, is_directory: bool, size: u64) -> Standing<'_> {
        let (mut standing, mut reached) = (self.root(), PathBuf::new());
        for name in path {
            reached.push(name);
            standing = match reached.as_os_str().len() < path.as_os_str().len() {
                true => self.step(standing, &reached, true, 0),
                false => self.step(standing, &reached, is_directory, size),
            };
        }
        standing
    }

    /// Whether the record of omissions has this very path.
    pub fn is_recorded(&self, path: &Path) -> bool {
        self.recorded.contains(path)
    }

    pub fn leads_to_source(&self, path: &Path) -> bool {
        leads_to_any(path, &self.sources)
    }

    /// A marker for which the backup would have left out what a directory of a live tree now holds.
    pub fn marker_in(&self, directory: &Path, root: &Root) -> Option<&OsStr> {
        self.markers.iter().find(|marker| marker.may_be_in(directory, root)).map(|marker| marker.name.as_os_str())
    }
}
