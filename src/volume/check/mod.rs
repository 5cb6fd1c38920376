//! The volume check. A survey reads the store and the tree; a repair then acts on it; the report says what was found
//! and what became of it. Without a repair nothing is changed.

mod classify;
mod donor;
mod heal;
mod lost;
mod repair;
mod report;
mod store;
mod survey;

use std::path::Path;

pub use donor::{Contents, Donor};
pub use report::{Finding, Kind, Report};
pub(super) use survey::{Depth, Survey};

use super::catalog::{self, Trust};
use super::marker::{self, Marker, State};
use super::{Lock, Method, Volume};
use crate::error::{Context, Error, Result, VolumeError};
use crate::monitor::Monitor;
use crate::text::shown;
use crate::tree::Status;
use crate::tree::create::Existing;

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub repair: bool,
    /// Hash nothing, visit only known links, and delete nothing.
    pub quick: bool,
    /// Where to find contents that the volume has lost.
    pub from: Option<&'a dyn Contents>,
}

pub fn check(path: &Path, options: Options<'_>, monitor: &dyn Monitor) -> Result<Report> {
    let unmarked = Volume::unmarked(path);
    let mut report = Report::new(unmarked.as_ref().map_or(Method::Stub, |(method, _)| *method));
    if let Some((method, private)) = unmarked {
        let marker = private.display(marker::NAME.as_ref());
        report.add(Kind::Marker, marker.clone(), "the marker is lost or damaged", options.repair);
        if !options.repair {
            return Ok(report);
        }
        let owner = Status::of(&private).context("read", &marker)?.meta.uid;
        if owner != rustix::process::geteuid().as_raw() {
            return Err(VolumeError::NotOwner(owner).at(path));
        }
        Marker { method, state: State::Ready }.write(&private, Existing::Replace).context("write", marker)?;
    }
    let volume = Volume::find(path)?.ok_or_else(|| Volume::absent(path))?;
    let depth = if options.quick { Depth::KnownLinks } else { Depth::Full };
    report.method = volume.method;
    if volume.method == Method::Stub && !volume.is_half_moved() {
        for name in volume.stray_files()? {
            let cause = "it lies beside the tree, and the volume cannot be mounted until it is moved away";
            report.add(Kind::StrayFile, path.join(name), cause, false);
        }
    }
    if volume.is_half_moved() {
        report.add(Kind::HalfMoved, path.into(), "a command was stopped while it moved the tree", options.repair);
    }
    if options.repair {
        let lock = volume.lock(monitor)?;
        if let Some(volume) = volume.finish_moving(&lock, monitor)? {
            volume.repair(&lock, depth, options.from, &mut report, monitor)?;
        }
    } else if !volume.is_half_moved() {
        let _lock = volume.lock_shared(monitor)?;
        let usable = volume.examine_catalog(&mut report, false)?;
        report.describe(&Survey::take(&volume, usable, depth, monitor)?, None);
    }
    Ok(report)
}

impl Volume {
    /// Finds every link and its backpointer again. Nothing is hashed or deleted.
    pub(super) fn rebuild_catalog(&self, lock: &Lock, monitor: &dyn Monitor) -> Result<()> {
        let mut report = Report::new(self.method);
        self.repair(lock, Depth::Walk, None, &mut report, monitor)?;
        if report.findings.iter().any(|finding| finding.kind == Kind::Catalog) {
            monitor.warn(&format!("rebuilt the catalog of {}", shown(self.path())));
        }
        if report.damage_count > 0 {
            let damaged = VolumeError::Damaged { cause: "it is damaged".into(), volume: self.path() };
            monitor.warn(&self.error(damaged).to_string());
        }
        Ok(())
    }

    pub(super) fn repair(
        &self,
        lock: &Lock,
        depth: Depth,
        from: Option<&dyn Contents>,
        report: &mut Report,
        monitor: &dyn Monitor,
    ) -> Result<Survey<'_>> {
        if !self.examine_catalog(report, true)? {
            self.reset_catalog()?;
        }
        self.recover(lock, monitor)?;
        let survey = Survey::take(self, true, depth, monitor)?;
        let mended = repair::repair(&survey, from, monitor)?;
        report.describe(&survey, Some(&mended));
        Ok(survey)
    }

    /// Reports a catalog that is faulty or not this volume's, and what killed commands left. Says whether the
    /// catalog can be read.
    fn examine_catalog(&self, report: &mut Report, repairing: bool) -> Result<bool> {
        for name in self.leftovers()? {
            report.add(Kind::Leftover, self.private.display(name.as_ref()), "a killed command left it", repairing);
        }
        let path = self.private.display(catalog::NAME.as_ref());
        let read = self.read_catalog(|catalog| Ok((catalog.fault()?, catalog.trust()?, catalog.disturbed()?)));
        let (trust, disturbed) = match read {
            Ok((None, trust, disturbed)) => (trust, disturbed),
            Ok((Some(cause), ..)) | Err(Error::Volume { problem: VolumeError::Catalog { cause, .. }, .. }) => {
                report.add(Kind::Catalog, path, &format!("the catalog is unusable: {cause}"), repairing);
                return Ok(false);
            }
            Err(error) => return Err(error),
        };
        let mut add = |kind, path, cause| report.add(kind, path, cause, repairing);
        match trust {
            Trust::Complete => {}
            Trust::Linking => add(Kind::Leftover, path, "it may lack backpointers"),
            Trust::Behind => add(Kind::Catalog, path, "it is older than the volume, and has missing backpointers"),
            Trust::Foreign => add(Kind::Catalog, path, "it is not for these files: the volume is a copy"),
        }
        for record in disturbed.iter().filter(|_| trust != Trust::Foreign) {
            add(Kind::Leftover, self.tree.display(&record.path), "work on it was cut short");
        }
        Ok(true)
    }
}
