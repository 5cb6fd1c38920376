//! `--include` and `--exclude` on a set's entries as they come.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use crate::archive::Listed;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::tree::{Patterns, Purpose, Trail};

/// An entry passes if it is included and not excluded. Without any pattern to include, all are.
pub struct PathFilter {
    include: Patterns,
    pub exclude: Patterns,
}

impl PathFilter {
    /// A pattern may start with the set's `root`, or with the `dest` that takes its place.
    pub fn new(
        root: &Path,
        dest: &Path,
        include: &[String],
        exclude: &[String],
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let others = [std::path::absolute(dest), dest.canonicalize()];
        let spellings = std::iter::once(dest).chain(others.iter().flatten().map(PathBuf::as_path));
        let typed = Vec::from_iter(spellings.map(|spelling| (spelling, Path::new(""))));
        let include = Patterns::new(Purpose::Include, root, &typed, include)?;
        let exclude = Patterns::new(Purpose::Exclude, root, &typed, exclude)?;
        include.warnings.iter().chain(&exclude.warnings).for_each(|warning| monitor.warn(warning));
        Ok(Self { include, exclude })
    }

    pub fn is_empty(&self) -> bool {
        self.include.is_empty() && self.exclude.is_empty()
    }

    pub fn includes_root(&self) -> bool {
        self.include.is_empty()
    }

    /// For a path below the root.
    pub fn includes(&self, path: &Path, is_directory: bool, includes_directory: bool) -> bool {
        self.include.includes(path, is_directory, includes_directory)
    }
}

/// An entry of a set, and how it stands to the paths that were asked for.
pub struct Selected {
    pub listed: Listed,
    /// False for a directory that only leads to such a path.
    pub is_chosen: bool,
    /// Whether it is one of those paths or leads to one. No pattern excludes it then.
    pub is_exempt: bool,
}

/// Holds back a directory that is not included until something in it is.
pub struct Sieve<'a> {
    pub filter: &'a PathFilter,
    trail: Trail,
    /// For each open directory, from the root down.
    are_included: Vec<bool>,
    held: Vec<Selected>,
    passed: VecDeque<Selected>,
}

impl<'a> Sieve<'a> {
    pub fn new(filter: &'a PathFilter) -> Self {
        Self { filter, trail: Trail::default(), are_included: Vec::new(), held: Vec::new(), passed: VecDeque::new() }
    }

    /// Takes the next entry in tree order. False if it is excluded, and nothing below it may then be offered.
    pub fn offer(&mut self, selected: Selected) -> bool {
        let (depth, is_directory) = (selected.listed.depth, selected.listed.entry.is_directory());
        let path = self.trail.step(depth, &selected.listed.entry.name);
        self.are_included.truncate(depth);
        while self.held.pop_if(|held| held.listed.depth >= depth).is_some() {}
        if !selected.is_exempt && self.filter.exclude.matching_path(path, is_directory).is_some() {
            return false;
        }
        let is_included = match self.are_included.last() {
            None => self.filter.includes_root(),
            Some(&above) => self.filter.includes(path, is_directory, above),
        };
        self.are_included.push(is_included);
        if depth == 0 || is_included && selected.is_chosen {
            self.passed.extend(self.held.drain(..));
            self.passed.push_back(selected);
        } else if is_directory {
            self.held.push(selected);
        }
        true
    }

    pub fn take(&mut self) -> Option<Selected> {
        self.passed.pop_front()
    }
}
