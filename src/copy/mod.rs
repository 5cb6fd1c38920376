//! `sis cp`, the paper's COPYFILE: a directory as the source, and a directory as the sink. Within a volume the source
//! becomes a link, and the copy is one more. A file, or the top of a tree, gets its name only when it is complete.

mod contents;
mod convert;
mod end;
mod source;
mod staging;
mod steering;
mod supply;

use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{self, Mode};
use serde::Serialize;

use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::sink::directory::{DirectorySink, Plan, Planner, Sharing};
use crate::stream::{Batch, Failures, Progress, Sink, Source, pour};
use crate::tree::create::sync_directory;
use crate::tree::{Root, Selection, Status, Walk};
use crate::volume::{Linking, Method, PRIVATE, Volume};
use contents::CopiedFiles;
use convert::Converter;
use end::End;
use source::CopySource;
use staging::Staging;
use steering::Steering;

#[derive(Default, Serialize)]
pub struct Report {
    pub files: u64,
    pub bytes: u64,
    /// The files of the copy that are links in a volume.
    pub links: u64,
    /// The copy is in no volume that has a store.
    #[serde(skip)]
    pub outside_volume: bool,
}

/// Copies a file or a tree with all its metadata to `dest`, or into `dest` if that is a directory.
pub fn copy(source: &Path, dest: &Path, monitor: &dyn Monitor) -> Result<Report> {
    let changing = Volume::enclosing_to_change(dest, monitor)?;
    let reading = match source.parent().zip(source.file_name()).filter(|_| source.is_symlink()) {
        Some((parent, name)) => Volume::enclosing(parent)?.map(|(volume, inside)| (volume, inside.join(name))),
        None => Volume::enclosing(source)?,
    };
    if let Some((volume, _)) = reading.as_ref().filter(|(volume, path)| !volume.shows_tree && path == Path::new("")) {
        volume.name_strays(monitor)?;
    }
    let same_volume = (changing.as_ref().zip(reading.as_ref()))
        .is_some_and(|((ours, ..), (theirs, _))| ours.status.stamp.identity() == theirs.status.stamp.identity());
    // A store file that is open outlives its last link, so the source's volume needs no lock.
    let (source_root, dest_root);
    let from = match (&changing, &reading) {
        (Some((volume, ..)), Some((_, path))) if same_volume => End::inside(volume, path),
        (_, Some((volume, path))) => End::inside(volume, path),
        (_, None) => {
            let resolved =
                if source.is_symlink() { source.into() } else { source.canonicalize().context("read", source)? };
            let is_followed = !source.is_symlink() && source.components().as_path().is_symlink();
            let (root, path) = split(if is_followed { &resolved } else { source }, &resolved)?;
            source_root = root;
            End { volume: None, root: &source_root, path }
        }
    };
    let mut to = match &changing {
        Some((volume, _, path)) => End::inside(volume, path),
        None => {
            let (root, path) = if dest.is_dir() { (Root::open(dest)?, PathBuf::new()) } else { split(dest, dest)? };
            dest_root = root;
            End { volume: None, root: &dest_root, path }
        }
    };
    if to.root.directory(&to.path).is_ok() {
        let resolved = source.canonicalize().unwrap_or_default();
        to.path.push(source.file_name().or(resolved.file_name()).unwrap_or_default());
    }
    let dest = to.root.display(&to.path);
    if to.root.open_at(&to.path, fs::OFlags::PATH).is_ok() || to.volume.is_some() && to.path == Path::new(PRIVATE) {
        return Err(io::Error::from(rustix::io::Errno::EXIST)).context("create", dest);
    }
    to.root.directory(to.path.parent().unwrap_or(&to.path)).context("create", &dest)?;
    from.root.open_at(&from.path, fs::OFlags::PATH).context("read", source)?;

    let links = changing.as_ref().filter(|(volume, ..)| volume.method != Method::Hard);
    let begin_linking = || links.map(|(volume, lock, _)| Linking::begin(volume, lock)).transpose();
    copy_between(&from, &to, begin_linking, monitor)
}

fn copy_between<'a>(
    from: &End,
    to: &End,
    begin_linking: impl FnOnce() -> Result<Option<Linking<'a>>>,
    monitor: &dyn Monitor,
) -> Result<Report> {
    let mut selection = Selection::default();
    selection.add(&from.path);
    let staging_name = Staging::name(to);
    let steering = Steering { end: from, staging: &staging_name, monitor };
    let mut source = CopySource::new(Walk::new(from.root, &selection, &steering, monitor)?, from, to, monitor)?;
    // It is read before anything is made, since the copy may lie inside the source.
    let first = source.next_batch()?;

    let above = to.root.directory(to.above()).context("create", to.shown())?;
    let above = Root::new(above, &to.root.display(to.above()));
    source.undisturbed = Status::of(&above).ok();
    let linking = begin_linking()?;
    let staging = source.is_tree().then(|| Staging::make(&above, to)).transpose()?;
    let root = staging.as_ref().map_or(&above, |staging| &staging.root);
    let progress = Progress::new(monitor);
    let mut copier = Copier {
        sink: DirectorySink::new(root, Sharing::Copies, linking.as_ref(), &progress),
        planner: Planner::default(),
        converter: Converter::new(Steering { monitor: &(), ..steering }, &selection),
        progress: &progress,
        report: Report { outside_volume: linking.is_none(), ..Report::default() },
    };
    if let Some(first) = first {
        copier.take(first, &source)?;
    }
    pour(&mut source, &mut copier)?;

    let Copier { sink, report, .. } = copier;
    let unsynced = sink.finish();
    if let Some(staging) = staging {
        unsynced.sync()?;
        staging.publish()?;
    }
    sync_directory(&above).context("sync", to.shown())?;
    linking.map(Linking::finish).transpose().map(|_| report)
}

struct Copier<'a> {
    sink: DirectorySink<'a>,
    planner: Planner,
    converter: Converter<'a>,
    progress: &'a Progress<'a>,
    report: Report,
}

impl Sink<CopySource<'_>> for Copier<'_> {
    fn take(&mut self, batch: Batch, source: &CopySource) -> Result<()> {
        if batch.is_first() && !batch.is_last() {
            self.progress.span("copying", None);
        }
        self.progress.begin(&batch);
        let mut plan = if source.is_tree() { self.planner.plan(&batch, None)? } else { Plan::below_root(&batch.tree) };
        if let Some(volume) = self.sink.linking.map(|it| it.volume).filter(|volume| source.from.is_in(volume)) {
            self.converter.convert(&batch, &plan, source, volume, self.progress)?;
        }
        // An entry that fails is named by its source. If it is the only one, the command fails instead.
        let shown = source.from.shown();
        let failures = Failures::new(&batch.tree, &shown, if source.is_tree() { self.progress } else { &() });
        let mut contents = CopiedFiles::new(source, self.sink.linking);
        self.sink.write(&batch, &mut plan, &mut contents, &failures)?;
        if let Some(why) = failures.why(source.top(&batch.tree)) {
            return Err(Error::Io { action: "copy", path: shown, source: io::Error::other(why.to_string()) });
        }
        let copied = contents.finish();
        self.report.files += copied.files;
        self.report.links += copied.links;
        self.report.bytes = self.report.bytes.saturating_add(copied.bytes);
        self.planner.remember(&batch, &plan)
    }
}

/// The directory above `path` and the name in it. `resolved` has a name where `path`, such as `.`, has none.
fn split(path: &Path, resolved: &Path) -> Result<(Root, PathBuf)> {
    let path = if path.file_name().is_some() { path } else { resolved };
    let parent = path.parent().unwrap_or(path);
    let open = fs::open(
        Path::new(".").join(parent),
        fs::OFlags::PATH | fs::OFlags::DIRECTORY | fs::OFlags::CLOEXEC,
        Mode::empty(),
    );
    Ok((Root::new(open.context("open the directory", parent)?, parent), path.file_name().unwrap_or_default().into()))
}
