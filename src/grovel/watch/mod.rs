//! The groveler as a service. Events put paths on a work queue; once a path has settled, the files of its size are
//! groveled in a small batch. The volume's lock is held for a batch, never between two.

mod batch_monitor;
mod events;
mod index;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::throttle::{Spent, Stopwatch, Throttle};
use super::{Options, Report, history, merge, report_skipped};
use crate::error::{Context, Error, Result, VolumeError};
use crate::monitor::Monitor;
use crate::parallel::unshare;
use crate::tree::{Selection, Status, Time};
use crate::volume::merge::Target;
use crate::volume::scan::Scan;
use crate::volume::{FileKey, Volume, put_in_order};
use batch_monitor::BatchMonitor;
use events::{Event, Events};
use index::Index;

const TICK: Duration = Duration::from_millis(250);
/// How long a file is left alone after its last change.
const SETTLE: Duration = Duration::from_secs(3);
/// A file in use is tried again after this time. If not all of the tree can be watched, it is scanned again no sooner
/// than this.
const RETRY: Duration = Duration::from_secs(30);
const BATCH_FILES: usize = 512;
const BATCH_BYTES: u64 = 128 << 20;

struct Watcher<'a> {
    volume: &'a Volume,
    target: Target<'a>,
    options: &'a Options,
    monitor: &'a dyn Monitor,
    events: Events,
    index: Index,
    /// The work queue: when each path will have settled.
    queue: HashMap<PathBuf, Instant>,
    /// The paths that the catalog's copy of the queue has.
    saved: HashSet<PathBuf>,
    /// Sizes to grovel. Those of changed files go before those of a rescan.
    urgent: BTreeSet<u64>,
    backlog: BTreeSet<u64>,
    /// Inodes that lost a name.
    unnamed: Vec<FileKey>,
}

/// Runs until it is interrupted, and then returns the totals. `on_batch` hears of each batch that changed something.
pub fn watch(volume: &Volume, options: &Options, monitor: &dyn Monitor, on_batch: impl Fn(&Report)) -> Result<Report> {
    // The throttle spares the disk, and this spares the processor. Threads that start from here inherit it.
    let _ = rustix::process::nice(19);
    let target = Target::real(volume);
    let saved: HashSet<PathBuf> = volume.read_catalog(|catalog| catalog.queue().all())?.into_iter().collect();
    let queue = saved.iter().map(|path| (path.clone(), Instant::now())).collect();
    let mut watcher = Watcher {
        volume,
        target,
        options,
        monitor,
        events: Events::new(),
        index: Index::default(),
        queue,
        saved,
        urgent: BTreeSet::new(),
        backlog: BTreeSet::new(),
        unnamed: Vec::new(),
    };
    let mut total = Report::default();
    let outcome = watcher.run(&mut |batch| {
        total.merged += batch.merged;
        total.freed_bytes += batch.freed_bytes;
        total.store_files_removed += batch.store_files_removed;
        total.files += batch.files;
        total.bytes = total.bytes.saturating_add(batch.bytes);
        if batch.merged + batch.store_files_removed > 0 {
            on_batch(&batch);
        }
    });
    match outcome {
        Err(Error::Interrupted) if !Volume::exists(&volume.path()) => Ok(total),
        Err(_) if !Volume::exists(&volume.path()) => Err(volume.error(VolumeError::Gone)),
        Err(Error::Interrupted) => watcher.save_queue().map(|()| total),
        other => other.map(|()| total),
    }
}

impl Watcher<'_> {
    fn run(&mut self, done: &mut dyn FnMut(Report)) -> Result<()> {
        let mut throttle = Throttle::default();
        let mut warned = false;
        let mut rescan = Some(Instant::now());
        let mut resume = Instant::now();
        let mut next_look = Instant::now();
        loop {
            self.monitor.proceed()?;
            let has_work = !(self.urgent.is_empty() && self.backlog.is_empty() && self.unnamed.is_empty());
            let patience = if has_work && Instant::now() >= resume { Duration::ZERO } else { TICK };
            for event in self.events.take(patience).context("watch", self.volume.path())? {
                match event {
                    Event::Changed(path) => drop(self.queue.insert(path, Instant::now() + SETTLE)),
                    Event::Gap => rescan = rescan.or(Some(Instant::now() + SETTLE)),
                }
            }
            if self.events.is_exhausted() && !warned {
                warned = true;
                self.monitor.warn(
                    "the limit on inotify watches is reached, so the tree will be scanned again and again; \
                     raise fs.inotify.max_user_watches or max_user_instances with sysctl",
                );
            }
            let started = Instant::now();
            let mut step = || {
                if rescan.is_some_and(|due| due <= started) && resume <= started {
                    self.rescan()?;
                    rescan = self.events.is_exhausted().then(|| Instant::now() + RETRY.max(20 * started.elapsed()));
                } else if next_look <= started {
                    self.scan_settled_paths()?;
                    next_look = Instant::now() + 4 * TICK;
                } else if has_work && resume <= started {
                    let (report, work, spent) = self.batch()?;
                    resume = Instant::now() + throttle.pause_after(work, spent, self.is_nearly_full());
                    done(report);
                }
                Ok(())
            };
            match step() {
                // Space may come back, and then the groveler is needed most.
                Err(error) if Error::is_disk_full(&error) => {
                    self.monitor.warn(&format!("{error}; trying again later"));
                    resume = Instant::now() + RETRY;
                    rescan = Some(resume);
                    next_look = resume;
                }
                other => other?,
            }
        }
    }

    fn rescan(&mut self) -> Result<()> {
        self.index = Index::default();
        self.events.watch(&self.volume.tree, &self.options.top);
        let scan = self.scan_and_watch(&self.options.everything())?;
        report_skipped(self.target, &scan, self.monitor);
        let lock = self.volume.lock(self.monitor)?;
        put_in_order(self.volume, &lock, self.monitor)?;
        history::forget_absent_files(self.volume, &scan, self.monitor)?;
        self.backlog = self.take_in(&scan);
        // One batch runs even if no file is left, because store files may be waiting to be deleted.
        self.backlog.insert(0);
        Ok(())
    }

    fn scan_settled_paths(&mut self) -> Result<()> {
        let now = Instant::now();
        let mut selection = Selection::default();
        let settled: Vec<PathBuf> = self.queue.extract_if(|_, due| *due <= now).map(|(path, _)| path).collect();
        for path in settled.iter().filter(|path| path.starts_with(&self.options.top)) {
            self.unnamed.extend(self.index.remove(path));
            selection.add(path);
        }
        if !settled.is_empty() {
            let scan = self.scan_and_watch(&selection)?;
            let sizes = self.take_in(&scan);
            self.urgent.extend(sizes);
        }
        self.save_queue()
    }

    fn scan_and_watch(&self, selection: &Selection) -> Result<Scan> {
        let root = &self.volume.tree;
        let options = self.options;
        let events = &self.events;
        let filter = |directory: &Path, name: &std::ffi::OsStr, status: &Status| {
            let admitted = options.admits(directory, name, status);
            let path = || directory.join(name);
            if admitted && status.file_type.is_dir() {
                // A selection may lead into another volume without passing its marker.
                if !options.top.starts_with(path()) && Volume::is_marked(root, &path()) {
                    return false;
                }
                events.watch(root, &path());
            }
            admitted
        };
        Scan::of(root, selection, &filter, &BatchMonitor::new(self.monitor))
    }

    /// Indexes the files of a scan, and returns their sizes. Those that changed just now are queued instead.
    fn take_in(&mut self, scan: &Scan) -> BTreeSet<u64> {
        let mut sizes = BTreeSet::new();
        for id in scan.files() {
            let entry = &scan.tree[id];
            let path = scan.tree.path(id);
            self.unnamed.extend(self.index.remove(&path));
            self.index.add(&path, entry.size(), self.volume.key_of(&scan.tree, id));
            let age = Time::now().as_nanos() - entry.stamp.ctime.as_nanos();
            if (0..SETTLE.as_nanos() as i128 / 2).contains(&age) {
                self.queue.entry(path).or_insert_with(|| Instant::now() + SETTLE);
            } else {
                sizes.insert(entry.size());
            }
        }
        sizes
    }

    /// Grovels the files of a few sizes. Also returns the work done and the time that it took.
    fn batch(&mut self) -> Result<(Report, u64, Spent)> {
        let mut files = Vec::new();
        let mut bytes = 0_u64;
        while files.len() < BATCH_FILES && bytes < BATCH_BYTES {
            let Some(size) = self.urgent.pop_first().or_else(|| self.backlog.pop_first()) else { break };
            let before = files.len();
            files.extend(self.index.plain(size).filter(|(path, _)| !self.is_settling(path)));
            bytes = bytes.saturating_add(size.saturating_mul((files.len() - before) as u64));
        }
        let mut selection = Selection::default();
        files.iter().for_each(|(path, _)| selection.add(path));

        let held = self.volume.lock(self.monitor)?;
        put_in_order(self.volume, &held, self.monitor)?;
        let mut gone = std::mem::take(&mut self.unnamed);
        gone.retain(|&file| !self.index.has(file));
        history::forget(self.volume, &gone)?;
        let stopwatch = Stopwatch::start();
        let quiet = BatchMonitor::new(self.monitor);
        let scan = self.options.scan(self.target, &selection, &quiet)?;
        quiet.work.store(0, Ordering::Relaxed);
        let is_last = self.urgent.is_empty() && self.backlog.is_empty();
        let report = merge(self.target, is_last.then_some(&held), &scan, self.options, &quiet)?;
        let work = quiet.work.into_inner();
        let spent = stopwatch.stop();
        if report.merged == 0 {
            held.release_unused();
        }

        let links = self.volume.read_catalog(|catalog| {
            files.iter().map(|&(_, file)| catalog.has_backpointer(file)).collect::<Result<Vec<_>, _>>()
        })?;
        for ((path, _), _) in files.into_iter().zip(links).filter(|(_, is_link)| *is_link) {
            self.index.mark_as_link(path);
        }
        for path in unshare(quiet.in_use).iter().filter_map(|path| path.strip_prefix(self.volume.path()).ok()) {
            self.queue.entry(path.into()).or_insert_with(|| Instant::now() + RETRY);
        }
        Ok((report, work, spent))
    }

    fn is_settling(&self, path: &Path) -> bool {
        self.queue.get(path).is_some_and(|due| *due <= Instant::now() + SETTLE)
    }

    /// Brings the catalog's copy of the queue up to date, so that after a restart this work comes first.
    fn save_queue(&mut self) -> Result<()> {
        let added: Vec<&PathBuf> = self.queue.keys().filter(|path| !self.saved.contains(*path)).collect();
        let is_done = |path: &&PathBuf| self.urgent.is_empty() && !self.queue.contains_key(*path);
        let removed: Vec<PathBuf> = self.saved.iter().filter(is_done).cloned().collect();
        if !added.is_empty() || !removed.is_empty() {
            self.volume.write_catalog(|catalog| {
                added.iter().try_for_each(|path| catalog.queue().add(path))?;
                removed.iter().try_for_each(|path| catalog.queue().remove(path))
            })?;
            self.saved.extend(added.into_iter().cloned());
            for path in &removed {
                self.saved.remove(path);
            }
        }
        Ok(())
    }

    fn is_nearly_full(&self) -> bool {
        rustix::fs::fstatvfs(&self.volume.private).is_ok_and(|usage| usage.f_bavail < usage.f_blocks / 20)
    }
}
