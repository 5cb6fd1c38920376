//! The volume check. A survey reads the store and the tree; a repair then acts on it; the report says what was found
//! and what became of it. Without a repair nothing is changed.

mod classify;
mod depth;
mod donor;
mod examine;
mod fill;
mod heal;
mod lost;
mod repair;
mod report;
mod store;
mod survey;

use std::path::Path;

pub(super) use depth::Depth;
pub use donor::{Contents, Donor};
pub(super) use examine::take_survey;
pub use fill::FillReport;
pub use report::{CheckReport, Finding, FindingKind};
pub(super) use survey::Survey;

use super::catalog::{self, Trust};
use super::marker::{self, Marker, TreeState};
use super::moving::finish_moving;
use super::recover::{leftovers, recover};
use super::{Lock, Method, Volume, filling};
use crate::error::{Context, Error, Result, VolumeError};
use crate::monitor::Monitor;
use crate::text::shown;
use crate::tree::Status;
use crate::tree::create::Existing;

#[derive(Clone, Copy)]
pub struct CheckOptions<'a> {
    pub repair: bool,
    /// A quick check hashes nothing, visits only known links, and deletes nothing.
    pub quick: bool,
    /// Where to find contents that the volume has lost.
    pub from: Option<&'a dyn Contents>,
}

pub fn check(path: &Path, options: CheckOptions<'_>, monitor: &dyn Monitor) -> Result<CheckReport> {
    let unmarked = Volume::with_lost_marker(path);
    let mut report = CheckReport::new(unmarked.as_ref().map_or(Method::Stub, |(method, _)| *method));
    if let Some((method, private)) = unmarked {
        let marker = private.display(marker::NAME.as_ref());
        report.add(FindingKind::Marker, marker.clone(), "the marker is lost or damaged", options.repair);
        if !options.repair {
            return Ok(report);
        }
        let owner = Status::of(&private).context("read", &marker)?.meta.uid;
        if owner != rustix::process::geteuid().as_raw() {
            return Err(VolumeError::NotOwner(owner).at(path));
        }
        let is_filling = private.directory(super::fill::NAME.as_ref()).is_ok() && method == Method::Stub;
        let state = if is_filling { TreeState::Filling } else { TreeState::Ready };
        Marker { method, state }.write(&private, Existing::Replace).context("write", marker)?;
    }
    let volume = Volume::open_in_any_state(path)?.ok_or_else(|| Volume::why_absent(path))?;
    let depth = if options.quick { Depth::KnownLinks } else { Depth::Full };
    report.method = volume.method;
    if volume.method == Method::Stub && !volume.is_half_moved() {
        for name in volume.stray_files()? {
            let cause = "it lies beside the tree, and the volume cannot be mounted until it is moved away";
            report.add(FindingKind::StrayFile, path.join(name), cause, false);
        }
    }
    if volume.is_half_moved() {
        report.add(
            FindingKind::HalfMoved,
            path.into(),
            "a command was stopped while it moved the tree",
            options.repair,
        );
    }
    if options.repair {
        let lock = volume.lock(monitor)?;
        if let Some(volume) = finish_moving(volume, &lock, monitor)? {
            let mut survey = survey_and_repair(&volume, &lock, depth, options.from, &mut report, monitor)?;
            survey.awaited.retain(|stored, _| !volume.store.has(stored.digest.id));
            // Only a filter knows whether a deleted file that is still open awaits anything, so it ends its fill itself.
            if volume.mounted.is_none()
                && let Err(error) = filling::end_if_done(&volume, &lock)
            {
                monitor.warn(&error.to_string());
            }
            report.fill = FillReport::of(&survey)?;
        }
    } else if !volume.is_half_moved() {
        let _lock = volume.lock_shared(monitor)?;
        let usable = examine_catalog(&volume, &mut report, false)?;
        let survey = take_survey(&volume, usable, depth, monitor)?;
        report.describe(&survey, None);
        report.fill = FillReport::of(&survey)?;
    }
    Ok(report)
}

/// Finds every link and its backpointer again. Nothing is hashed or deleted.
pub(super) fn rebuild_catalog(volume: &Volume, lock: &Lock, monitor: &dyn Monitor) -> Result<()> {
    let mut report = CheckReport::new(volume.method);
    survey_and_repair(volume, lock, Depth::Walk, None, &mut report, monitor)?;
    if report.findings.iter().any(|finding| finding.kind == FindingKind::Catalog) {
        monitor.warn(&format!("rebuilt the catalog of {}", shown(volume.path())));
    }
    if report.damage_count > 0 {
        let damaged = VolumeError::Damaged { cause: "it is damaged".into(), volume: volume.path() };
        monitor.warn(&volume.error(damaged).to_string());
    }
    Ok(())
}

pub(super) fn survey_and_repair<'a>(
    volume: &'a Volume,
    lock: &Lock,
    depth: Depth,
    from: Option<&dyn Contents>,
    report: &mut CheckReport,
    monitor: &dyn Monitor,
) -> Result<Survey<'a>> {
    if !examine_catalog(volume, report, true)? {
        volume.catalog.reset()?;
    }
    recover(volume, lock, monitor)?;
    let survey = take_survey(volume, true, depth, monitor)?;
    let repairs = repair::repair(&survey, from, monitor)?;
    report.describe(&survey, Some(&repairs));
    Ok(survey)
}

/// Reports a catalog that is faulty or not this volume's, and what killed commands left. Returns whether the catalog
/// can be read.
fn examine_catalog(volume: &Volume, report: &mut CheckReport, repairing: bool) -> Result<bool> {
    for name in leftovers(volume)? {
        report.add(FindingKind::Leftover, volume.private.display(name.as_ref()), "a killed command left it", repairing);
    }
    let path = volume.private.display(catalog::NAME.as_ref());
    let read = volume.read_catalog(|catalog| Ok((catalog.fault()?, catalog.trust()?, catalog.saved_metadata().all()?)));
    let (trust, saved) = match read {
        Ok((None, trust, saved)) => (trust, saved),
        Ok((Some(cause), ..)) | Err(Error::Volume { problem: VolumeError::Catalog { cause, .. }, .. }) => {
            report.add(FindingKind::Catalog, path, &format!("the catalog is unusable: {cause}"), repairing);
            return Ok(false);
        }
        Err(error) => return Err(error),
    };
    let mut add = |kind, path, cause| report.add(kind, path, cause, repairing);
    match trust {
        Trust::Complete => {}
        Trust::Linking => add(FindingKind::Leftover, path, "it may lack backpointers"),
        Trust::Behind => add(FindingKind::Catalog, path, "it is older than the volume, and has missing backpointers"),
        Trust::Foreign => add(FindingKind::Catalog, path, "it is not for these files: the volume is a copy"),
    }
    for record in saved.iter().filter(|_| trust != Trust::Foreign) {
        add(FindingKind::Leftover, volume.tree.display(&record.path), "work on it was cut short");
    }
    Ok(true)
}
