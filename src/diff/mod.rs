//! What differs between two trees, in every field that a set keeps. Both come in tree order, and are merged.

mod directory;
mod focus;
mod gaps;
mod merge;
mod side;

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

pub use merge::{Change, Difference, Report};

use crate::archive::{Access, Archive, Set, cache_directory};
use crate::error::{ArchiveError, Result};
use crate::source::directory::Rules;
use directory::DirectorySide;
use focus::{Excluded, Focus, Paths};
use gaps::Gaps;

#[derive(Default)]
pub struct Request {
    /// All if empty. It is an error if neither tree has one of them.
    pub paths: Vec<PathBuf>,
    /// Pass over what a set lacks because its backup left that out.
    pub hide_excluded: bool,
}

impl Request {
    fn excluded_by<'a>(&self, archive: &Archive, set: &Set) -> Result<Excluded<'a>> {
        if self.hide_excluded { Excluded::by(archive, set) } else { Ok(Excluded::default()) }
    }
}

pub fn between_sets(archive: &Archive, old: &Set, new: &Set, request: &Request, report: Report) -> Result<()> {
    let paths = Paths::new(&request.paths, [&old.origin.root, &new.origin.root]);
    let (by_old, by_new) = (request.excluded_by(archive, old)?, request.excluded_by(archive, new)?);
    let focus = Focus { paths: &paths, by_old: &by_old, by_new: &by_new };
    let ended = merge::compare(archive.entries(old)?, archive.entries(new)?, focus, report, archive.monitor())?;
    require_met(archive, old, &paths, ended)
}

/// Without a `directory`, the set's own sources. What cannot be read is reported, and is no difference.
pub fn with_directory(
    archive: &Archive,
    set: &Set,
    directory: Option<&Path>,
    request: &Request,
    report: Report,
) -> Result<()> {
    let monitor = archive.monitor();
    let tree = directory::open(archive, set, directory, monitor)?;
    let paths = Paths::new(&request.paths, [&set.origin.root, &tree.path]);
    let mut by_old = request.excluded_by(archive, set)?;
    by_old.live = Some(&tree.root);
    let focus = Focus { paths: &paths, by_old: &by_old, by_new: &Excluded::default() };
    let rules = Rules::new(&tree, archive.location().landmark(Access::Read), cache_directory(), monitor);
    let gaps = Gaps::new(&rules, focus);
    let new = DirectorySide::new(archive, set, &tree, &gaps)?;
    let ended = merge::compare(archive.entries(set)?, new, focus, report, monitor)?;
    tree.report_lacking_xattrs("they are not compared", monitor);
    require_met(archive, set, &paths, ended)
}

/// A misspelt path must not pass for one without differences.
fn require_met(archive: &Archive, set: &Set, paths: &Paths, ended: ControlFlow<()>) -> Result<()> {
    match paths.missing().filter(|_| ended.is_continue()) {
        Some(path) => Err(archive.location().error(ArchiveError::InNeitherTree { path: path.into(), set: set.number })),
        None => Ok(()),
    }
}
