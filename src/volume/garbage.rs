//! Deleting the store files that no link uses.

use super::catalog::Trust;
use super::scan::Scan;
use super::{Lock, Volume};
use crate::error::{Context, Result};

/// Deletes the store files that have no backpointer, if the catalog lists every link. Returns how many were deleted.
/// Whoever has one of them open can still read it.
pub fn collect(volume: &Volume, _: &Lock) -> Result<u64> {
    let unreferenced = volume.read_catalog(|catalog| match catalog.trust()? {
        Trust::Complete => catalog.unreferenced(),
        _ => Ok(Vec::new()),
    })?;
    if unreferenced.is_empty() {
        return Ok(0);
    }
    if !crate::tree::disk::is_native(&volume.tree) {
        // Two links with one inode number would have one backpointer between them. A walk fails on such a pair.
        Scan::whole(volume, &())?;
    }
    // The files are deleted first, because on a full disk that makes room to change the catalog.
    for id in unreferenced.iter().map(|stored| stored.digest.id) {
        volume.store.remove(id).context("remove", volume.store_path(id))?;
    }
    volume.write_catalog(|catalog| {
        unreferenced.iter().try_for_each(|stored| catalog.remove_content(stored.digest.id).map(drop))
    })?;
    volume.catalog.replenish_reserve();
    Ok(unreferenced.len() as u64)
}
