//! One pass of a restore, from a set's entries to DEST. Each batch is compared with DEST to get a plan, and is then
//! written. A dry run stops at the plans.

use std::path::Path;

use super::contents::EarlierFiles;
use super::destination::Destination;
use super::overview::Overview;
use super::planning::{Planning, Round};
use super::request::{LinkChoice, Request};
use super::restorer::{Obstructed, Restorer};
use super::summary::Summary;
use crate::archive::{Access, Archive, Location};
use crate::error::{ArchiveError, Error, Result};
use crate::fill;
use crate::monitor::Monitor;
use crate::sink::directory::{DirectorySink, Sharing, is_archive_copy};
use crate::source::set::SetSource;
use crate::stream::{Progress, Source, pour};
use crate::text::{quoted, shown};
use crate::tree::PRIVATE;
use crate::volume::{Linking, Method};

/// Also returns the entries that wait for a directory to be cleared out of their way. All else is then on the disk.
pub fn write(
    mut source: SetSource,
    request: &Request,
    round: Round,
    monitor: &dyn Monitor,
) -> Result<(Summary, Vec<Obstructed>)> {
    let (archive, set) = (source.archive, source.set);
    let Some(first) = source.next_batch()? else {
        return Err(source.damage().unwrap_or_else(|| Error::Usage(format!("set {} has no root", set.number))));
    };
    if !request.include.is_empty() && request.delete.is_none() && first.tree.capacity() == 1 && first.is_last() {
        let nothing = ArchiveError::NothingIncluded { set: set.number, archive: quoted(archive.location().path()) };
        return Err(source.damage().unwrap_or_else(|| archive.location().error(nothing)));
    }
    let finder = source.finder();
    let look_up = |path: &Path| finder.find(&first, path);
    require_outside_archives(archive, &request.dest, || is_archive_copy(&look_up, Path::new("")))?;
    let has_private = look_up(Path::new(PRIVATE))?.is_some();
    let was = set.origin.volume.filter(|_| request.paths.is_empty() && request.include.is_empty());
    let mut destination = Destination::find(request, has_private, was, monitor)?;

    let volume = destination.enclosing.as_ref().map_or_else(|| request.dest.clone(), |it| it.volume.path());
    let fill_from = request.lazy.then(|| fill::origin(archive, &volume)).transpose()?;

    let progress = Progress::new(monitor);
    let mut overview = Overview::empty();
    if !first.is_last() {
        let demand;
        (overview, demand) = Overview::of(source.again()?, &destination, request)?;
        demand.require(request, monitor)?;
        progress.span(if request.dry_run { "planning" } else { "restoring" }, Some(overview.bytes));
    }
    let mut planning = Planning::new(request, round, &overview, &progress);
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
        fill_from,
        obstructed: Vec::new(),
        summary: Summary {
            set: set.number,
            dry_run: request.dry_run,
            method: destination.method,
            ..Summary::default()
        },
    };
    restorer.carry_out(first, step, archive)?;
    pour(&mut source, &mut restorer)?;

    let Restorer { sink, mut summary, obstructed, .. } = restorer;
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
    Ok((summary, obstructed))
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
