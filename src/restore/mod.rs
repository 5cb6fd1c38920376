//! Restore: a set as the source, and a directory as the sink. Each batch is compared with DEST to get a plan, and is
//! then written. A dry run stops at the plans.

mod contents;
mod destination;
mod lock;
mod overview;
mod repeats;
mod request;
mod space;
mod summary;

use std::path::Path;

pub use request::{LinkChoice, Request};
pub use summary::Summary;

use crate::archive::{Access, Archive, Location, Set};
use crate::error::{Error, Result};
use crate::sink::directory::{DirectorySink, Plan, Planner, Present, Sharing, is_archive_copy};
use crate::source::set::SetSource;
use crate::stream::{Batch, Failures, Progress, Sink, Source, pour};
use crate::text::shown;
use crate::tree::{FileData, PRIVATE, Root};
use crate::volume::{Linking, Method};
use contents::{EarlierFiles, Needs, PlainFiles, StoreHistory, VolumeFiles};
use destination::Destination;
use lock::DestLock;
use overview::Overview;
use space::Demand;

pub fn restore(archive: &Archive, set: &Set, request: &Request) -> Result<Summary> {
    let monitor = archive.monitor();
    monitor.phase("planning", None);
    let mut source = SetSource::new(archive, set, &request.paths)?;
    let Some(first) = source.next_batch()? else {
        return Err(source.damage().unwrap_or_else(|| Error::Usage(format!("set {} has no root", set.number))));
    };
    let finder = source.finder();
    let look_up = |path: &Path| finder.find(&first, path);
    require_outside_archives(archive, &request.dest, || is_archive_copy(&look_up, Path::new("")))?;
    let has_private = look_up(Path::new(PRIVATE))?.is_some();
    let was = set.origin.volume.filter(|_| request.paths.is_empty());
    let mut destination = Destination::find(request, has_private, was, monitor)?;

    let progress = Progress::new(monitor);
    let mut overview = Overview::empty();
    if !first.is_last() {
        let demand;
        (overview, demand) = Overview::of(source.again()?, &destination, request)?;
        demand.require(request, monitor)?;
        progress.span(if request.dry_run { "planning" } else { "restoring" }, Some(overview.bytes));
    }
    let mut planning = Planning {
        request,
        overview: &overview,
        progress: &progress,
        planner: Planner::default(),
        history: StoreHistory::default(),
    };
    let step = planning.plan(&first, &source, &destination, destination.existing.as_ref())?;

    // Nothing has been written up to here.
    let root = if request.dry_run { destination.existing.take() } else { Some(destination.make(monitor)?) };
    let enclosing = destination.enclosing.as_ref();
    let linking = enclosing.and_then(|it| Some(Linking::begin(&it.volume, it.lock.as_ref()?))).transpose()?;
    let sharing = match request.link {
        LinkChoice::None => Sharing::Forbidden,
        _ if destination.clones => Sharing::Clones,
        _ => Sharing::Copies,
    };
    let written_root = root.as_ref().filter(|_| !request.dry_run);
    let mut restorer = Restorer {
        planning,
        destination: &destination,
        root: root.as_ref(),
        sink: written_root.map(|root| DirectorySink::new(root, sharing, linking.as_ref(), &progress)),
        earlier: EarlierFiles::new(&overview.repeats),
        summary: Summary {
            set: set.number,
            dry_run: request.dry_run,
            method: destination.method,
            ..Summary::default()
        },
    };
    restorer.carry_out(first, step, archive)?;
    pour(&mut source, &mut restorer)?;

    let Restorer { sink, mut summary, .. } = restorer;
    let damage = source.damage().inspect(|damage| monitor.warn(&format!("{damage}; all that can be read is restored")));
    summary.damaged = damage.is_some() || summary.lost > 0;
    if let Some(sink) = sink {
        summary.cloned_bytes = sink.cloned_bytes;
        let unsynced = sink.finish();
        linking.map(Linking::finish).transpose()?;
        destination.finish();
        unsynced.sync()?;
        let stubs = enclosing.filter(|it| it.volume.method == Method::Stub);
        summary.stub_volume = stubs.map(|it| (it.volume.path(), destination.is_new));
    }
    Ok(summary)
}

/// Decides what is to be done with each batch. It changes nothing but to remove what killed restores have left.
struct Planning<'a> {
    request: &'a Request,
    overview: &'a Overview,
    progress: &'a Progress<'a>,
    planner: Planner,
    history: StoreHistory,
}

/// What is to be done with one batch.
struct Step {
    plan: Plan,
    /// If the files become links in a volume.
    needs: Option<Needs>,
    /// How much storage unfinished files may take at once.
    room: u64,
    lock: Option<DestLock>,
}

impl Planning<'_> {
    /// `root` is DEST, if that exists.
    fn plan(
        &mut self,
        batch: &Batch,
        source: &SetSource,
        destination: &Destination,
        root: Option<&Root>,
    ) -> Result<Step> {
        let (request, monitor) = (self.request, self.progress);
        monitor.begin(batch);
        let enclosing = destination.enclosing.as_ref();
        let volume = enclosing.map(|it| &it.volume);
        let mut archive = source.archive.location().landmark(Access::Read);
        if let Some((archive, volume)) = archive.as_mut().zip(volume) {
            archive.status.stamp.device = volume.beneath(archive.status.stamp.identity()).0;
        }
        let lock = root.map(DestLock::take);
        let finder = source.finder();
        let look_up = |path: &Path| finder.find(batch, path);
        let present = root.map(|root| Present {
            root,
            volume,
            is_volume_top: enclosing.is_some_and(|it| it.inside.as_os_str().is_empty()),
            overwrite: request.overwrite,
            archive: archive.as_ref(),
            linked: &self.overview.linked,
            look_up: &look_up,
            monitor,
        });
        let plan = self.planner.plan(batch, present.as_ref())?;
        if let Some((root, lock)) = root.zip(lock.as_ref()).filter(|_| !request.dry_run) {
            lock.remove_leftovers(root, &plan.leftovers);
        }
        let needs = destination.method.map(|_| Needs::survey(&batch.tree, &plan, volume, &self.history, monitor));
        let needs = needs.transpose()?;
        let is_in_store = |file: &FileData| needs.as_ref().is_some_and(|needs| needs.is_in_store(file));
        let demand = Demand::of_plan(&batch.tree, &plan, destination, request, is_in_store)?;
        // The overview has judged a set of several batches as a whole.
        if batch.is_whole() {
            demand.require(request, monitor)?;
        }
        Ok(Step { plan, needs, room: demand.room(), lock })
    }
}

struct Restorer<'a> {
    planning: Planning<'a>,
    destination: &'a Destination<'a>,
    /// DEST, unless this is a dry run and it does not exist.
    root: Option<&'a Root>,
    /// `None` in a dry run.
    sink: Option<DirectorySink<'a>>,
    earlier: EarlierFiles<'a>,
    summary: Summary,
}

impl Restorer<'_> {
    fn carry_out(&mut self, batch: Batch, step: Step, archive: &Archive) -> Result<()> {
        let Step { mut plan, needs, room, lock } = step;
        let Planning { request, overview, progress, .. } = self.planning;
        let enclosing = self.destination.enclosing.as_ref();
        // A volume that could not be made leaves the files plain.
        let mut needs = needs.filter(|_| self.destination.method.is_some());
        if let Some((sink, root)) = self.sink.as_mut().zip(self.root) {
            let _lock = lock.unwrap_or_else(|| DestLock::take(root)).share();
            let failures = Failures::new(&batch.tree, &request.dest, progress);
            if let (Some(needs), Some(linking), Some(enclosing)) = (&mut needs, sink.linking, enclosing) {
                let mut contents = VolumeFiles::new(archive, needs, linking, &enclosing.inside);
                sink.write(&batch, &mut plan, &mut contents, &failures)?;
                self.summary.links += contents.links();
            } else {
                let mut contents = PlainFiles::new(archive, &self.earlier, room);
                sink.write(&batch, &mut plan, &mut contents, &failures)?;
                if !self.destination.clones && enclosing.is_none() && request.link != LinkChoice::None {
                    self.summary.stub_would_save = self.summary.stub_would_save.saturating_add(contents.repeated_bytes);
                }
                drop(contents);
                self.earlier.remember(&batch, &plan, sink.sharing)?;
            }
            self.summary.lost += failures.lost();
        }
        self.summary.count(&batch.tree, &plan, |file| needs.as_ref().is_some_and(|needs| needs.was_in_store(file)));
        if let Some(needs) = needs.filter(|_| !batch.is_last()) {
            self.planning.history.remember(&needs, &overview.repeats)?;
        }
        self.planning.planner.remember(&batch, &plan)
    }
}

impl Sink<SetSource<'_>> for Restorer<'_> {
    fn take(&mut self, batch: Batch, source: &SetSource) -> Result<()> {
        let step = self.planning.plan(&batch, source, self.destination, self.root)?;
        self.carry_out(batch, step, source.archive)
    }
}

/// Files do not go into a directory archive, unless the set is a backup of one and is restored once more.
fn require_outside_archives(archive: &Archive, dest: &Path, is_of_an_archive: impl Fn() -> Result<bool>) -> Result<()> {
    let real = dest.ancestors().find_map(|it| Path::new(".").join(it).canonicalize().ok()).unwrap_or_default();
    let own = archive.location().landmark(Access::Read);
    for directory in real.ancestors().filter(|it| it.is_dir()) {
        let which = if own.as_ref().is_some_and(|own| own.is_at(directory)) {
            "the archive itself".to_owned()
        } else if Location::new(directory).is_directory_archive()
            && !(directory == real && dest.exists() && is_of_an_archive()?)
        {
            format!("the archive {}", shown(directory))
        } else {
            continue;
        };
        return Err(Error::Usage(format!("{} lies in {which}; restore to another place", shown(dest))));
    }
    Ok(())
}
