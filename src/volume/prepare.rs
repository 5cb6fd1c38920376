//! Making a volume fit to be changed, whatever state the last command left it in.

use super::check::rebuild_catalog;
use super::moving::finish_moving;
use super::recover::recover;
use super::{Lock, Volume};
use crate::error::Result;
use crate::monitor::Monitor;

/// Locks a volume and puts it in order. Returns `None` if that finished an expansion, so that no volume is left.
pub fn prepare(volume: Volume, monitor: &dyn Monitor) -> Result<Option<(Volume, Lock)>> {
    let lock = volume.lock(monitor)?;
    let Some(volume) = finish_moving(volume, &lock, monitor)? else { return Ok(None) };
    put_in_order(&volume, &lock, monitor)?;
    Ok(Some((volume, lock)))
}

/// Finishes a killed command's work, and rebuilds the catalog if it may not list every link.
pub fn put_in_order(volume: &Volume, lock: &Lock, monitor: &dyn Monitor) -> Result<()> {
    if volume.catalog.is_trusted() { recover(volume, lock, monitor) } else { rebuild_catalog(volume, lock, monitor) }
}
