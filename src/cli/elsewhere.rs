//! A path that the chosen set lacks is often in another. The error then has the command for that one.

use std::path::Path;

use super::describe::SetInfo;
use crate::archive::sets::Sets;
use crate::archive::{Archive, Filter, Set};
use crate::error::{ArchiveError, Error, Result};
use crate::find;
use crate::text::{operand, quoted};
use crate::tree::pattern_containing;

/// `command` gives the words after `sis` for a path, which is quoted; `--set` follows them. Any other error, and any
/// trouble in searching, leaves the error as it is.
pub fn advise(error: Error, archive: &Archive, set: &Set, filter: &Filter, command: impl Fn(&str) -> String) -> Error {
    let Error::Archive { problem: ArchiveError::NoSuchPath { path, archive: name, .. }, .. } = &error else {
        return error;
    };
    let advice = match last_with(archive, set, filter, path) {
        Ok(Some((last, any_lost))) => format!(
            "the last {}that has it is set {}; try: sis {} --set {}",
            if any_lost { "sound one " } else { "" },
            SetInfo(&last),
            command(&operand(path)),
            last.number
        ),
        Ok(None) => {
            let pattern = pattern_containing(&path.file_name().unwrap_or_default().to_string_lossy());
            format!(
                "no other was found to have it. Paths are from the set's root; try: sis find {name} -i {}",
                quoted(pattern)
            )
        }
        Err(Error::Interrupted) => return Error::Interrupted,
        Err(_) => return error,
    };
    archive.location().error(ArchiveError::NotInThisSet { path: path.clone(), set: set.number, advice })
}

/// A set of the same host and root goes before any other. Also says whether a later set is lost to damage.
fn last_with(archive: &Archive, chosen: &Set, filter: &Filter, path: &Path) -> Result<Option<(Set, bool)>> {
    let Sets { sound: mut sets, damaged } = archive.sets_matching(&Filter { until: None, ..filter.clone() })?;
    find::sort_by_time(&mut sets);
    let versions = find::versions_of(archive, &sets, path, archive.monitor())?;
    let rank = |set: &&Set| {
        let origin = &set.origin;
        ((&origin.host, &origin.root) == (&chosen.origin.host, &chosen.origin.root), origin.time, set.number)
    };
    let last = versions.into_iter().flat_map(|version| version.sets).max_by_key(rank);
    Ok(last.map(|set| (set.clone(), damaged.iter().any(|&lost| lost > set.number))))
}
