//! Turning equal files into links. Each link method is a [`Linker`]; what they have in common is here: a file is
//! compared under a lease, is left alone if it changed since the scan, and its records are written in batches.

mod batch;
mod clone;
mod dry_run;
mod hard;
mod original;
mod stub;
mod target;

use std::io;
use std::sync::Mutex;

pub use clone::{is_clone_of, share_all};
pub use target::{EqualFiles, Tally, Target};

use super::bytes::equal;
use super::catalog::{Mark, Seen, Stored};
use super::recover::finish_interrupted_writes;
use super::scan::Names;
use super::{Method, guard, is_absent};
use crate::error::{Result, is_disk_full};
use crate::monitor::Monitor;
use crate::parallel::{lock, unshare};
use crate::sys::lease::Against;
use crate::tree::{EntryId, Status, Tree};
use batch::{NewLink, PendingRecords, record};
use original::{LeasedFile, Original};

/// Up to this size the groveler's sample is the whole file.
pub const SAMPLED_WHOLE: u64 = 8 << 10;

enum JoinResult {
    /// The file was merged, which has freed this many bytes so far.
    Merged(u64),
    Differs,
    /// The original can take no more links.
    Full,
}

trait Linker: Sync {
    /// Makes the first file the original, and returns it with the bytes that this cost. Returns `None` if there is
    /// nothing to gain.
    fn keep(&self, merger: &Merger<'_>, first: &LeasedFile) -> io::Result<Option<(Original, u64)>>;

    /// Compares a file with the original, and merges it or readies it for `commit`.
    fn join(&self, merger: &Merger<'_>, original: &Original, file: &LeasedFile) -> io::Result<JoinResult>;

    /// Finishes and records links.
    fn commit(&self, _merger: &Merger<'_>, _links: Vec<NewLink>) -> Result<()> {
        Ok(())
    }
}

pub struct Merger<'a> {
    target: Target<'a>,
    tree: &'a Tree,
    names: &'a Names,
    monitor: &'a dyn Monitor,
    linker: Box<dyn Linker + 'a>,
    batch: Mutex<PendingRecords>,
    tally: Mutex<Tally>,
}

impl<'a> Merger<'a> {
    /// Unless this is a dry run, the caller must hold the volume's lock.
    pub fn new(target: Target<'a>, tree: &'a Tree, names: &'a Names, monitor: &'a dyn Monitor) -> Self {
        let linker: Box<dyn Linker> = match (target.volume.filter(|_| !target.dry_run), target.method) {
            (None, method) => Box::new(dry_run::DryRun(method)),
            (Some(volume), Method::Clone) => Box::new(clone::Clones(volume)),
            (Some(volume), Method::Stub) => Box::new(stub::Stubs(volume)),
            (Some(volume), Method::Hard) => Box::new(hard::HardLinks::new(volume)),
        };
        Self { target, tree, names, monitor, linker, batch: Mutex::default(), tally: Mutex::default() }
    }

    /// Returns a merger for the same files that only counts, and reports no file.
    pub fn silent_dry_run(&self) -> Self {
        Self::new(Target { dry_run: true, ..self.target }, self.tree, self.names, &())
    }

    /// Merges the files that equal a store file with it, and returns the others.
    pub fn with_store(&self, stored: Stored, files: Vec<EntryId>, sample: u64) -> Result<Vec<EntryId>> {
        let store_file = self.target.volume.and_then(|volume| volume.store.open(stored.digest, stored.size).ok());
        if store_file.is_none() {
            return Ok(files);
        }
        let original = Original { stored: Some(stored), store_file, first: None };
        self.join_all(original, None, files.into_iter(), Some(sample))
    }

    /// Merges the files that equal the first usable one with it. Returns the others, which are always fewer than
    /// `files`.
    pub fn with_first(&self, files: Vec<EntryId>, sample: u64) -> Result<Vec<EntryId>> {
        let mut files = files.into_iter();
        let mut differing = Vec::new();
        let first = loop {
            let Some(id) = files.next() else { return Ok(differing) };
            if let Some(first) = self.open(id, Some(sample))? {
                break first;
            }
        };
        // No store file is made before some file is seen to equal the first.
        while let Some(&id) = files.as_slice().first() {
            let size = first.status.size;
            let proceed = || self.proceed(&first);
            let compare = || equal(&first.file, &self.target.root.read(&self.tree.path(id))?, size, proceed);
            if size <= SAMPLED_WHOLE || compare().unwrap_or(true) {
                break;
            }
            differing.push(id);
            files.next();
        }
        if files.len() == 0 {
            self.settle(first.id, sample);
        } else {
            differing.extend(self.merge_with_leader(first, files, Some(sample))?);
        }
        Ok(differing)
    }

    /// Makes a file a link though no other equals it.
    pub fn alone(&self, id: EntryId) -> Result<()> {
        if let Some(first) = self.open(id, None)? {
            self.merge_with_leader(first, Vec::new().into_iter(), None)?;
        }
        self.flush_if_full()
    }

    /// Records that a file needs no second look until it changes.
    pub fn settle(&self, id: EntryId, sample: u64) {
        let entry = &self.tree[id];
        self.add_seen(id, Seen { mark: Mark::new(entry.size(), entry.meta.mtime, entry.stamp.ctime), sample });
    }

    pub fn finish(self) -> Result<Tally> {
        self.flush()?;
        // A step that failed may work now. Its file has already been reported.
        if let Some(volume) = self.writable() {
            finish_interrupted_writes(volume, &())?;
        }
        Ok(unshare(self.tally))
    }

    fn merge_with_leader(
        &self,
        first: LeasedFile,
        files: std::vec::IntoIter<EntryId>,
        sample: Option<u64>,
    ) -> Result<Vec<EntryId>> {
        let mut kept = self.linker.keep(self, &first);
        if kept.as_ref().is_err_and(is_disk_full) {
            self.flush()?;
            kept = self.linker.keep(self, &first);
        }
        match kept {
            Ok(Some((original, cost))) => {
                lock(&self.tally).freed -= cost as i64;
                lock(&self.batch).bytes += cost;
                self.join_all(original, Some(first), files, sample)
            }
            Ok(None) => {
                if let Some(sample) = sample {
                    for id in std::iter::once(first.id).chain(files) {
                        self.settle(id, sample);
                    }
                }
                Ok(Vec::new())
            }
            Err(error) => {
                self.leave(first.id, &error)?;
                if !is_disk_full(&error) {
                    return Ok(files.collect());
                }
                // The others would find the disk just as full.
                for id in files {
                    self.leave(id, &error)?;
                }
                Ok(Vec::new())
            }
        }
    }

    fn join_all(
        &self,
        mut original: Original,
        first: Option<LeasedFile>,
        mut files: std::vec::IntoIter<EntryId>,
        sample: Option<u64>,
    ) -> Result<Vec<EntryId>> {
        let mut group = EqualFiles { files: first.iter().map(|first| first.id).collect(), saving: 0 };
        let mut differing = Vec::new();
        let mut merged = 0;
        if let Some(first) = first {
            self.add_link(&original, &first, sample)?;
            // In a stub volume the first file is released, since it cannot become a stub while it is held. Its new
            // store file is in the cache too, and serves as well.
            if self.target.method != Method::Stub || original.store_file.is_none() {
                original.first = Some(first);
            }
        }
        while let Some(&id) = files.as_slice().first() {
            if original.store_file.is_some() && self.is_batch_full() {
                // The file is released, so that nobody has to wait for it while the batch is synced.
                original.first = None;
                self.flush()?;
            }
            original.first.take_if(|first| first.file.intact().is_err());
            if original.file().is_err() {
                break;
            }
            if let Some(file) = self.open(id, sample)? {
                match self.linker.join(self, &original, &file) {
                    Ok(JoinResult::Merged(freed)) => {
                        merged += 1;
                        group.saving += freed;
                        if self.target.dry_run {
                            group.files.push(id);
                        }
                        self.add_link(&original, &file, sample)?;
                    }
                    Ok(JoinResult::Differs) => differing.push(id),
                    Ok(JoinResult::Full) => break,
                    Err(error) => self.leave(id, &error)?,
                }
            }
            files.next();
        }
        // Without a store, the first file is what later ones are compared with.
        if let (Some(first), None, Some(sample)) = (original.first.take(), original.stored, sample)
            && let Ok(status) = Status::of(&*first.file)
        {
            self.add_seen(first.id, Seen { mark: Mark::of(&status), sample });
        }
        let mut tally = lock(&self.tally);
        tally.merged += merged;
        tally.freed += group.saving as i64;
        if self.target.dry_run && group.saving > 0 {
            tally.groups.push(group);
        }
        drop(tally);
        differing.extend(files);
        Ok(differing)
    }

    /// Opens a file under a lease. Returns `None` if it is not to be merged, and then reports it unless there is simply
    /// nothing to gain.
    fn open(&self, id: EntryId, sample: Option<u64>) -> Result<Option<LeasedFile>> {
        self.monitor.proceed()?;
        let method = self.target.method;
        let path = self.tree.path(id);
        let attempt = || {
            let against = if method == Method::Clone { Against::Writers } else { Against::Everyone };
            let (file, status) = guard::open(self.target.root, &path, against)?;
            if !self.tree[id].is_current(&status) {
                return Err(guard::changed());
            } else if method != Method::Hard && status.allocated == 0 && super::link::is_hollow(&file) {
                return Ok(None);
            } else if method != Method::Clone && self.names(id).len() != status.stamp.names as usize {
                return Err(io::Error::other("it has a hard link outside the files being merged"));
            } else if method == Method::Stub {
                stub::admit(self.target.volume, &file, &status)?;
            }
            Ok(Some((file, status)))
        };
        match attempt() {
            Ok(Some((file, status))) => Ok(Some(LeasedFile { id, path, file, status })),
            Ok(None) => {
                if let Some(sample) = sample {
                    self.settle(id, sample);
                }
                Ok(None)
            }
            Err(error) => self.leave(id, &error).map(|()| None),
        }
    }

    fn names(&self, id: EntryId) -> Vec<EntryId> {
        self.tree[id].hard_link_group().and_then(|inode| self.names.get(&inode)).map_or_else(|| vec![id], Vec::clone)
    }

    /// Fails once the user interrupts, or someone waits for the file.
    fn proceed(&self, file: &LeasedFile) -> io::Result<()> {
        super::bytes::proceed(self.monitor).and_then(|()| file.file.intact())
    }

    /// Reports a file that stays as it is, unless the file is gone.
    pub fn leave(&self, id: EntryId, error: &io::Error) -> Result<()> {
        self.monitor.proceed()?;
        if !is_absent(error) {
            self.monitor.left_out(&self.target.root.display(&self.tree.path(id)), &guard::cause(error));
        }
        Ok(())
    }
}
