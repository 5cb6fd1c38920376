//! The beginning and the end of a volume's [fill](super::fill), and what is left of it.

use std::collections::BTreeSet;

use super::catalog::Trust;
use super::fill::{Awaited, Origin, Parts};
use super::marker::{self, Marker, TreeState};
use super::{Lock, Method, Volume, fill};
use crate::error::{Context, Result, VolumeError};
use crate::tree::FileData;
use crate::tree::create::Existing;

/// The table is read this many rows at a time, so that nobody waits long for it.
const PAGE: i64 = 1024;

/// Makes a stub volume await these contents, so that links to them may be made. The caller holds the lock.
pub fn begin(volume: &Volume, origin: &Origin, contents: &[&FileData]) -> Result<()> {
    if volume.mounted.as_ref().is_some_and(|filter| !filter.can_fill()) {
        return Err(volume.error(VolumeError::OldFilter { volume: volume.path() }));
    }
    write_marker(volume, TreeState::Filling)?;
    volume.fill.add(origin, contents)
}

/// Returns whether the marker says, now, that the fill has not ended.
pub fn is_filling(volume: &Volume) -> Result<bool> {
    let text = Marker::read(&volume.private, "".as_ref()).context("read the volume", volume.path())?;
    Ok(matches!(Marker::parse(&text), Some(Ok(Marker { state: TreeState::Filling, .. }))))
}

/// Calls `visit` with each content that has not arrived, and with whether any link may still need it.
pub fn each_absent(volume: &Volume, mut visit: impl FnMut(Awaited, bool) -> Result<()>) -> Result<()> {
    let mut last = i64::MIN;
    loop {
        let mut rows = volume.fill.rows_after(last, PAGE)?;
        let Some(number) = rows.last().map(|row| row.number) else { return Ok(()) };
        last = number;
        rows.retain(|row| !volume.store.has(row.stored.digest.id));
        let linked = volume.read_catalog(|catalog| match catalog.trust()? {
            Trust::Complete => rows.iter().map(|row| catalog.is_linked(row.stored.digest.id)).collect(),
            _ => Ok(Vec::new()),
        });
        let linked: Vec<bool> = linked.unwrap_or_default();
        for (at, row) in rows.into_iter().enumerate() {
            visit(row, linked.get(at).copied().unwrap_or(true))?;
        }
    }
}

/// What is still to be fetched.
#[derive(Default)]
pub struct Left {
    pub contents: u64,
    pub bytes: u64,
    pub origins: BTreeSet<Origin>,
}

impl Left {
    pub fn of(volume: &Volume) -> Result<Self> {
        let mut left = Self::default();
        each_absent(volume, |awaited, is_needed| {
            if is_needed {
                left.add(volume, awaited);
            }
            Ok(())
        })?;
        Ok(left)
    }

    pub fn add(&mut self, volume: &Volume, awaited: Awaited) {
        let part = Parts::read(&volume.private, awaited.stored.digest.id).and_then(crate::tree::Status::of);
        self.contents += 1;
        self.bytes = self.bytes.saturating_add(awaited.dense_size.saturating_sub(part.map_or(0, |it| it.allocated)));
        self.origins.insert(awaited.origin);
    }
}

/// Makes the volume an ordinary one, if no link awaits anything. Returns whether it is one.
pub fn end_if_done(volume: &Volume, _: &Lock) -> Result<bool> {
    if !is_filling(volume)? {
        return Ok(true);
    }
    let is_done = match Left::of(volume) {
        Ok(left) => left.contents == 0,
        // A table that cannot be read is not needed once a repair has brought all the contents.
        Err(_) if has_all_contents(volume) => true,
        Err(error) => return Err(error),
    };
    if is_done {
        volume.sync_all()?;
        Parts::remove_all(&volume.private).context("remove", volume.private.display(fill::NAME.as_ref()))?;
        write_marker(volume, TreeState::Ready)?;
    }
    Ok(is_done)
}

fn has_all_contents(volume: &Volume) -> bool {
    let listed = volume.read_catalog(|catalog| Ok((catalog.trust()?, catalog.contents()?)));
    listed.is_ok_and(|(trust, all)| trust == Trust::Complete && all.iter().all(|it| volume.store.has(it.digest.id)))
}

fn write_marker(volume: &Volume, state: TreeState) -> Result<()> {
    let written = Marker { method: Method::Stub, state }.write(&volume.private, Existing::Replace);
    written.context("write", volume.private.display(marker::NAME.as_ref()))
}
