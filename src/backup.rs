//! Backup: a directory source poured into a set sink. What has not changed since the last set is taken over unread.

mod stream;

use std::ffi::OsString;
use std::path::PathBuf;

use crate::archive::{Access, Added, Archive, Location, Origin, Settings, StandIn, Unlock, cache_directory};
use crate::error::{Error, Result};
use crate::monitor::{Monitor, Watchful};
use crate::sink::set::{Counts, Intake, SetSink, Trust, Versions, previous_set};
use crate::source::directory::snapshot::Snapshots;
use crate::source::directory::{DirectorySource, Rules, SourceTree, Sources};
use crate::source::namesakes::likely_predecessor;
use crate::source::stream::Stream;
use crate::stream::pour;

#[derive(Debug, Clone, Default)]
pub struct Request {
    pub sources: Sources,
    /// Is saved in place of the sources.
    pub stream: Option<Stream>,
    pub name: Option<String>,
    /// In place of this machine's name.
    pub host: Option<OsString>,
    /// Each may be a list such as `a,b`.
    pub tags: Vec<String>,
    /// Read every file, changed or not.
    pub rehash: bool,
    /// Take a file for unchanged if its size and mtime are.
    pub ignore_inode: bool,
    /// What the set records as its root, in place of where the sources are.
    pub as_path: Option<PathBuf>,
    /// Read the sources from btrfs snapshots.
    pub snapshot: bool,
    /// Write no set if it would equal the newest one of its series.
    pub skip_if_unchanged: bool,
    /// What would be a warning that a disk may not be mounted is [`Error::EmptySource`], and no set is written.
    pub refuse_empty: bool,
    pub settings: Settings,
}

#[derive(Debug)]
pub struct Summary {
    pub added: Added,
    pub read: Counts,
}

pub fn backup(request: &Request, location: &Location, unlock: &Unlock, monitor: &dyn Monitor) -> Result<Summary> {
    if let Some(stream) = &request.stream {
        return stream::backup(request, stream, location, unlock, monitor);
    }
    if request.snapshot && request.sources.read_special {
        return Err(Error::Usage(
            "--snapshot cannot be used with --read-special: a snapshot holds no device's data".into(),
        ));
    }
    let monitor = &Watchful::new(monitor);
    let mut tree = SourceTree::open_as(&request.sources, request.as_path.as_deref(), monitor)?;
    let root = tree.alias.as_ref().unwrap_or(&tree.path);
    let origin = Origin { volume: tree.volume(), ..Origin::now(request.name.clone(), root, tree.parts())? };
    let origin = origin.labelled(request.host.as_deref(), &request.tags)?;
    if location.landmark(Access::Write).is_some_and(|archive| tree.is_only(&archive)) {
        return Err(Error::Usage("the archive cannot be its own source".into()));
    }
    // After the set's time is taken, so that the next backup doubts whatever changed about the time of a snapshot.
    let take_snapshots =
        || Snapshots::take(&mut tree, location.landmark(Access::Write), request.settings.dry_run, monitor);
    let _snapshots = request.snapshot.then(take_snapshots).transpose()?;
    if request.refuse_empty && tree.is_plainly_empty() {
        return Err(no_files(&tree));
    }
    let mut archive = Archive::open_or_create(location, &request.settings, unlock, monitor)?;
    if request.skip_if_unchanged {
        archive = archive.without_cached_sets();
    }
    let sets = archive.sets()?;
    let stand_in = request.skip_if_unchanged.then(|| StandIn::among(&sets, &origin, monitor));
    let sets = sets.sound;
    let previous = previous_set(&sets, &origin).cloned();
    let predecessor = previous.clone().or_else(|| likely_predecessor(sets, &origin));
    tracing::debug!(previous = previous.as_ref().map(|set| set.number), "starting a backup");
    let snapshot_time = request.snapshot.then_some(origin.time);
    let trust = Trust { rehash: request.rehash, ignore_inode: request.ignore_inode, snapshot_time };
    let mut read = Counts::default();
    let added = archive.write_set_unless(
        stand_in,
        &request.settings,
        origin,
        || Some(tree.omissions()),
        |writer, list| {
            let rules = Rules::new(&tree, location.landmark(Access::Write), cache_directory(), monitor);
            let mut source = DirectorySource::new(&tree, &rules, monitor)?;
            let versions = Versions::new(&archive, predecessor.as_ref().filter(|_| writer.makes_deltas()))?;
            let intake = Intake::new(&archive, writer, &rules, previous.as_ref(), versions, trust)?;
            let mut sink = SetSink::new(list, intake);
            pour(&mut source, &mut sink)?;
            read = sink.intake.finish(&tree, request.refuse_empty)?;
            let owners = sink.local_owners();
            if request.refuse_empty && list.totals().files == 0 {
                return Err(no_files(&tree));
            }
            monitor.phase("finishing", None);
            Ok(owners)
        },
    )?;
    Ok(Summary { added, read })
}

fn no_files(tree: &SourceTree) -> Error {
    Error::EmptySource { paths: tree.parts().iter().map(|part| tree.display(part)).collect(), had_data_in: None }
}
