//! Making a volume a plain tree again. Each stub is filled in place, as a partial link that reads right at any
//! moment, and a store file goes only when all its links have read their own bytes back from the disk.

use std::io;
use std::path::Path;

use serde::Serialize;

use super::check::{CheckReport, Depth, Finding, FindingKind, Survey, survey_and_repair};
use super::recover::recover;
use super::saved_metadata::SavedMetadata;
use super::{Content, LinkId, Method, Partial, Stub, Volume, filling, guard, moving};
use crate::content::ContentId;
use crate::error::{Context, Error, MountError, Result, VolumeError};
use crate::monitor::Monitor;
use crate::text::{count, shown};
use crate::tree::disk::SpaceCheck;
use crate::tree::{EntryId, Root, Status};

const BATCH_FILES: usize = 4096;
const BATCH_BYTES: u64 = 32 << 20;
/// Filling a stub takes this much extra space, for the catalog and for the stub's larger xattr.
const ROOM_FOR_A_FILE: u64 = 4608;

#[derive(Default, Serialize)]
pub struct Expansion {
    /// Stubs that got their bytes back.
    pub filled: u64,
    pub bytes: u64,
}

/// A stub to fill.
struct Task {
    id: EntryId,
    link: LinkId,
    content: ContentId,
    /// The space that its store file takes.
    space: u64,
    /// No later task needs that store file.
    is_last: bool,
}

/// Makes a volume a plain tree. Fails if the volume is mounted, here or elsewhere.
pub fn expand(path: &Path, space: SpaceCheck, monitor: &dyn Monitor) -> Result<Expansion> {
    let Some(volume) = Volume::open_in_any_state(path)? else {
        // An empty `.sis` is all that is left when the last run was killed at its last step.
        let absent = Volume::why_absent(path);
        return moving::remove_empty_private(&Root::open(path)?).map(|()| Expansion::default()).or(Err(absent));
    };
    let lock = volume.lock(monitor)?;
    if volume.mounted.is_some() || volume.has_new_filter() {
        return Err(MountError::ServedElsewhere.at(path));
    }
    let Some(volume) = moving::finish_moving(volume, &lock, monitor)? else { return Ok(Expansion::default()) };
    moving::ensure_movable(&volume)?;
    let mut expansion = Expansion::default();
    if volume.method == Method::Stub {
        let mut report = CheckReport::new(volume.method);
        let survey = survey_and_repair(&volume, &lock, Depth::Full, None, &mut report, monitor)?;
        if !filling::end_if_done(&volume, &lock)? {
            return Err(volume.error(VolumeError::Unfilled("more contents are awaited by now; try again".into())));
        }
        let tasks = plan(&volume, &survey, &report)?;
        space.require(&volume.private, space_needed(&tasks), path, monitor)?;
        monitor.phase("expanding", Some(tasks.iter().map(|task| task.space).sum()));
        for batch in batches(&tasks) {
            fill(&volume, &survey, batch, monitor)?;
            expansion.filled += batch.len() as u64;
            expansion.bytes += batch.iter().map(|task| task.space).sum::<u64>();
        }
        unmark_zeros(&volume, &survey);
    } else if volume.catalog.is_trusted() {
        recover(&volume, &lock, monitor)?;
    }
    moving::remove_volume(&volume, &lock).map(|()| expansion)
}

/// Lists the stubs to fill. Fails unless every stub was found and can be filled.
fn plan(volume: &Volume, survey: &Survey<'_>, report: &CheckReport) -> Result<Vec<Task>> {
    let refuse = |cause| Err(volume.error(VolumeError::Damaged { cause, volume: volume.path() }));
    let is_lost = |finding: &&Finding| matches!(finding.kind, FindingKind::DamagedFile | FindingKind::LostXattr);
    let lost: Vec<_> = report.findings.iter().filter(is_lost).filter(|finding| !finding.repaired).collect();
    if let Some(first) = lost.first() {
        let files = count(lost.len() as u64, "file");
        let path = shown(&first.path.0);
        return refuse(format!("{files} would be lost, as {path}: {}; heal or delete them first", first.cause));
    } else if !survey.complete {
        return refuse("not every file could be read, so stubs could be left behind".into());
    }
    let mut tasks = Vec::new();
    for found in &survey.links {
        let content = found.stored.digest.id;
        let space = match survey.store.get(content) {
            Some(file) if file.sound => file.allocated,
            _ => {
                let healed = volume.store.open_unchecked(content).and_then(Status::of);
                healed.context("read", volume.store_path(content))?.allocated
            }
        };
        tasks.push(Task { id: found.id, link: found.link, content, space, is_last: false });
    }
    tasks.sort_unstable_by_key(|task| (task.content, task.id));
    tasks.chunk_by_mut(|a, b| a.content == b.content).for_each(|same| same[same.len() - 1].is_last = true);
    Ok(tasks)
}

fn fill(volume: &Volume, survey: &Survey<'_>, batch: &[Task], monitor: &dyn Monitor) -> Result<()> {
    let failed = |path: &Path, error: io::Error| {
        let source = io::Error::new(error.kind(), guard::cause(&error));
        Error::Io { action: "expand", path: volume.tree.display(path), source }
    };
    let record = |task: &Task| {
        let path = survey.tree.path(task.id);
        let record = volume.tree.read(&path).and_then(|file| {
            let status = Status::of(&file)?;
            SavedMetadata::of(volume.key(&file, &status), &file, &status, &path)
        });
        record.map_err(|error| failed(&path, error))
    };
    let records: Vec<SavedMetadata> = batch.iter().map(record).collect::<Result<_>>()?;
    volume.write_catalog(|catalog| records.iter().try_for_each(|record| catalog.saved_metadata().add(record)))?;
    let paths = || records.iter().map(|record| record.path.as_path());

    crate::parallel::for_each(records.iter().zip(batch), |(): &mut (), (record, task)| {
        monitor.proceed()?;
        fill_one(volume, record).map_err(|error| failed(&record.path, error))?;
        monitor.advance(task.space);
        Ok(())
    })?;
    volume.sync_tree(paths())?;
    crate::parallel::for_each(&records, |(): &mut (), record| {
        read_back(volume, &record.path).map_err(|error| failed(&record.path, error))
    })?;
    for path in paths() {
        let unmark = |file| guard::with_write_permission(&file, || Stub::remove(&file));
        volume.tree.read(path).and_then(unmark).map_err(|error| failed(path, error))?;
    }
    volume.sync_tree(paths())?;
    for task in batch.iter().filter(|task| task.is_last) {
        volume.store.remove(task.content).context("remove", volume.store_path(task.content))?;
    }
    volume.write_catalog(|catalog| {
        for Task { link, .. } in batch {
            catalog.drop_backpointer(*link)?;
            catalog.saved_metadata().remove(link.file)?;
        }
        Ok(())
    })
}

/// Removes the xattr that marks a user's own zeros. It means nothing outside a volume, so a failure is ignored.
fn unmark_zeros(volume: &Volume, survey: &Survey<'_>) {
    let files = survey.files().filter_map(|id| volume.tree.read(&survey.tree.path(id)).ok());
    for file in files.filter(Stub::has_own_zeros) {
        let _ = guard::with_write_permission(&file, || Stub::remove(&file));
    }
}

fn fill_one(volume: &Volume, record: &SavedMetadata) -> io::Result<()> {
    let (file, status) = guard::open_to_write(&volume.tree, &record.path)?;
    let Content::Link(link) = volume.content(&file, &status)? else { return Ok(()) };
    if link.stub.partial.is_none() {
        let partial = Stub { partial: Some(Partial::whole(link.stub.size)), ..link.stub.clone() };
        guard::with_write_permission(&file, || partial.write(&file))?;
    }
    link.fill(&file).and_then(|()| crate::sys::check_close(&file)).and(record.restore(&file))
}

fn read_back(volume: &Volume, path: &Path) -> io::Result<()> {
    let file = volume.tree.read(path)?;
    match volume.content(&file, &Status::of(&file)?)? {
        Content::Link(link) => link.read_back(&file),
        Content::Plain => Ok(()),
    }
}

/// Returns the most that the volume grows by on the way. Store files are deleted while others are still to be copied.
fn space_needed(tasks: &[Task]) -> u64 {
    let mut used = 0_u64;
    let mut needed = 0;
    for batch in batches(tasks) {
        used = batch.iter().fold(used, |used, task| used.saturating_add(task.space));
        needed = needed.max(used.saturating_add(ROOM_FOR_A_FILE * batch.len() as u64));
        used -= batch.iter().filter(|task| task.is_last).map(|task| task.space).sum::<u64>();
    }
    needed
}

fn batches(mut tasks: &[Task]) -> impl Iterator<Item = &[Task]> {
    std::iter::from_fn(move || {
        let mut bytes = 0_u64;
        let fits = |task: &&Task| {
            let before = bytes;
            bytes = before.saturating_add(task.space);
            before < BATCH_BYTES
        };
        let length = tasks.iter().take(BATCH_FILES).take_while(fits).count();
        tasks.split_off(..length).filter(|batch| !batch.is_empty())
    })
}
