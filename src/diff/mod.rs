//! What differs between two trees, in every field that a set keeps. Both come in tree order, and are merged.

mod directory;
mod gaps;
mod merge;
mod side;

use std::path::Path;

pub use merge::{Change, Difference, Report};

use crate::archive::{Access, Archive, Set, cache_directory};
use crate::error::Result;
use crate::source::directory::Rules;
use directory::DirectorySide;
use gaps::Gaps;

pub fn between_sets(archive: &Archive, old: &Set, new: &Set, report: Report) -> Result<()> {
    merge::compare(archive.entries(old)?, archive.entries(new)?, report, archive.monitor())
}

/// Without a `directory`, the set's own sources. What cannot be read is reported, and is no difference.
pub fn with_directory(archive: &Archive, set: &Set, directory: Option<&Path>, report: Report) -> Result<()> {
    let monitor = archive.monitor();
    let tree = directory::open(archive, set, directory, monitor)?;
    let rules = Rules::new(&tree, archive.location().landmark(Access::Read), cache_directory(), monitor);
    let gaps = Gaps::new(&rules);
    merge::compare(archive.entries(set)?, DirectorySide::new(archive, set, &tree, &gaps)?, report, monitor)?;
    tree.report_lacking_xattrs("they are not compared", monitor);
    Ok(())
}
