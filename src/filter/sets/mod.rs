//! An archive as a read-only file system.

mod attributes;
mod fuse;
mod inodes;
mod top;

use std::path::Path;

use fuser::MountOption;

use super::session::{self, Mount};
use super::table;
use crate::archive::{Access, Archive, Filter, Location, Unlock};
use crate::error::{Context, MountError, Result};
use crate::monitor::{HeldWarnings, Monitor};
use fuse::MountedSets;
use inodes::Inodes;

/// Mounts the matching sets that an archive has now on an empty directory, calls `ready`, and serves until it is
/// unmounted.
pub fn serve_archive(
    location: &Location,
    unlock: &Unlock,
    filter: &Filter,
    path: &Path,
    monitor: &dyn Monitor,
    ready: impl FnOnce(&Path),
) -> Result<()> {
    let path = table::vacate(path, monitor)?;
    let names = std::fs::read_dir(&path).and_then(|names| names.map(|name| Ok(name?.file_name().into())).collect());
    let names: Vec<_> = names.context("read the directory", &path)?;
    if !names.is_empty() {
        return Err(MountError::NotEmpty(names).at(&path));
    }
    session::available(&path)?;
    let warnings = HeldWarnings::for_threads();
    let pass_on = || warnings.pass_on(monitor);
    let sets = Archive::open(location, Access::Read, unlock, warnings)
        .and_then(|it| Inodes::new(it, filter))
        .map(MountedSets::new);
    pass_on();
    // Whoever can open the archive can read all of it, and nobody else may: so no permissions, and no other users.
    Mount::new(sets?, &path, vec![MountOption::RO], false)?.serve(monitor, || ready(&path), pass_on)
}
