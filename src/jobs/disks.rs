//! Whether the disks that a job's paths belong on are mounted. A bare mount point would pass for an empty source, or
//! take the archive onto the very disk that is being saved.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::error::{JobError, Result};
use crate::sys::mounts;
use crate::text::{quoted, shown};

/// Fails if one of the `paths` lies below a mount point that has nothing mounted. Mount points are those of `/etc/fstab`
/// and the `known` ones, which gain those that the paths are on now. With `accept_missing` they lose those that are gone.
pub fn require_mounted(paths: &[PathBuf], known: &mut BTreeSet<String>, accept_missing: bool, job: &str) -> Result<()> {
    // This comes first, as it wakes the disks that are mounted on demand.
    let places = Vec::from_iter(paths.iter().map(|path| resolved(path)));
    // A bare chroot has no table of mounts.
    let Ok(mounted) = mounts::of(mounts::OWN_PROCESS.as_ref()) else { return Ok(()) };
    let mounted = BTreeSet::from_iter(mounted.into_iter().map(|mount| mount.target));
    let listed = mounts::in_fstab();
    for (path, place) in paths.iter().zip(&places) {
        for directory in place.ancestors().filter(|directory| directory.parent().is_some()) {
            let point = shown(directory);
            if mounted.contains(directory) {
                known.insert(point);
                // What lies under this mount does not show.
                break;
            } else if listed.contains(directory) {
                return Err(JobError::NotMounted { path: shown(path), point }.into());
            } else if accept_missing {
                known.remove(&point);
            } else if known.contains(&point) {
                return Err(JobError::NoLongerMounted { path: shown(path), point, job: quoted(job) }.into());
            }
        }
    }
    Ok(())
}

/// Without symlinks, as far as it exists.
fn resolved(path: &Path) -> PathBuf {
    let resolve = |above: &Path| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?));
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.to_owned()).components().collect()
}
