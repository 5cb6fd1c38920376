//! Narrows files of one size down to files of one content, reading as little as possible.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering};

use super::sample::sample;
use super::{Candidate, Options};
use crate::content::CELL;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::parallel;
use crate::tree::meta::Inode;
use crate::tree::{EntryId, Status, Tree};
use crate::volume::Method;
use crate::volume::bytes::{digest, proceed};
use crate::volume::catalog::Stored;
use crate::volume::merge::{Merger, Target};

const LARGE: u64 = 1 << 20;

/// Store files with their samples, where those have been taken.
pub type Samples = Vec<(Stored, Option<u64>)>;

/// Store files by size and sample.
type ByKey = HashMap<(u64, u64), Vec<Stored>>;

/// Keeps the candidates of each size that has something new and more than one file or store file. Returns the store
/// files of those sizes.
pub fn keep_possible_duplicates(target: Target<'_>, candidates: &mut Vec<Candidate>) -> Result<Samples> {
    candidates.sort_unstable_by_key(|candidate| candidate.size);
    let classes = || candidates.chunk_by(|a, b| a.size == b.size);
    let mut stored = Vec::new();
    // A dry run may not repair the catalog, so it does without one that is not trusted.
    if let Some(volume) = target.volume.filter(|volume| !target.dry_run || volume.catalog.is_trusted()) {
        stored = volume.read_catalog(|catalog| {
            classes().map(|class| catalog.contents_of_size(class[0].size)).collect::<Result<Vec<_>, _>>()
        })?;
    }
    let mut stored = stored.into_iter();
    let mut sizes = Vec::new();
    let mut relevant = Vec::new();
    for class in classes() {
        let stored = stored.next().unwrap_or_default();
        let is_new = class.iter().any(|file| !file.settled) || stored.iter().any(|(_, sample)| sample.is_none());
        if is_new && class.len() + stored.len() > 1 {
            sizes.push(class[0].size);
            relevant.extend(stored);
        }
    }
    candidates.retain(|candidate| sizes.binary_search(&candidate.size).is_ok());
    Ok(relevant)
}

pub struct GroupMerger<'a> {
    pub target: Target<'a>,
    pub tree: &'a Tree,
    pub options: &'a Options,
    pub merger: &'a Merger<'a>,
    pub monitor: &'a dyn Monitor,
}

impl GroupMerger<'_> {
    /// Merges the candidates. Returns how many more bytes `--ignore-mtime` would have freed.
    pub fn run(&self, mut candidates: Vec<Candidate>, stored: Samples) -> Result<u64> {
        self.take_samples(&mut candidates)?;
        let (stored, newly_sampled) = self.by_key(stored)?;
        // The first file of a group is the one that is kept. That is the sparsest, or for hard links the one with the
        // most names.
        let rank = |file: &Candidate| (Reverse(self.tree[file.id].stamp.names), file.id);
        let density = |file: &Candidate| if self.target.method == Method::Hard { 0 } else { file.density };
        candidates.sort_unstable_by(|a, b| {
            (a.size, a.sample, density(a)).cmp(&(b.size, b.sample, density(b))).then_with(|| rank(a).cmp(&rank(b)))
        });
        let mut groups: Vec<_> = candidates.chunk_by(|a, b| (a.size, a.sample) == (b.size, b.sample)).collect();
        // Large files go first, to keep all cores busy to the end. The rest go in the order of the walk, which keeps
        // the file system's own records in the cache. Stubs start small, to make room for larger store files.
        if self.target.method != Method::Stub {
            groups.sort_unstable_by_key(|group| (Reverse(group[0].size / LARGE), group[0].id));
        }
        let bytes = |group: &[Candidate]| group[0].size.saturating_mul(group.len() as u64);
        self.monitor.phase("merging", Some(groups.iter().fold(0, |sum, group| bytes(group).saturating_add(sum))));
        let missed_saving = AtomicU64::new(0);
        parallel::for_each(groups, |(): &mut (), group| {
            let size = group[0].size;
            let sample = group[0].sample.unwrap_or_default();
            let stored = stored.get(&(size, sample)).map_or(&[][..], Vec::as_slice);
            let files: Vec<EntryId> = group.iter().map(|file| file.id).collect();
            let is_new =
                group.iter().any(|file| !file.settled) || stored.iter().any(|at| newly_sampled.contains_key(at));
            if is_new && self.target.method == Method::Hard {
                missed_saving.fetch_add(self.merge_hard(files, sample)?, Ordering::Relaxed);
            } else if is_new {
                self.merge(self.merger, files, stored, sample)?;
            }
            self.monitor.advance(bytes(group));
            self.merger.flush_if_full()
        })?;
        if let Some(volume) = self.target.volume.filter(|_| !self.target.dry_run && !newly_sampled.is_empty()) {
            volume.write_catalog(|catalog| {
                newly_sampled
                    .iter()
                    .try_for_each(|(&stored, &sample)| catalog.add_content(stored, Some(sample)).map(drop))
            })?;
        }
        Ok(missed_saving.into_inner())
    }

    /// Samples each candidate that has no sample yet, and drops the files that cannot be read.
    fn take_samples(&self, candidates: &mut Vec<Candidate>) -> Result<()> {
        // In the order of the walk, neighbours on the disk are read together.
        candidates.sort_unstable_by_key(|file| file.id);
        let unread = candidates.iter().filter(|file| file.sample.is_none());
        self.monitor.phase("sampling", Some(unread.fold(0, |sum, file| file.size.saturating_add(sum))));
        parallel::for_each(candidates.chunks_mut(64), |(): &mut (), files| {
            for file in files.iter_mut().filter(|file| file.sample.is_none()) {
                let mut read = || {
                    let open = self.target.root.read(&self.tree.path(file.id))?;
                    if file.size > CELL as u64 {
                        file.density = (Status::of(&open)?.allocated / file.size.div_ceil(255)).min(255) as u8;
                    }
                    sample(&open, file.size)
                };
                match read() {
                    Ok(sample) => file.sample = Some(sample),
                    Err(error) => self.merger.leave(file.id, &error)?,
                }
                self.monitor.advance(file.size);
            }
            self.monitor.proceed()
        })?;
        candidates.retain(|file| file.sample.is_some());
        Ok(())
    }

    /// Groups the store files by size and sample. Also returns the samples that had to be taken for that.
    fn by_key(&self, stored: Samples) -> Result<(ByKey, HashMap<Stored, u64>)> {
        let (mut by_key, mut taken) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        for (stored, known) in stored {
            let take = || sample(&self.target.volume?.store.open(stored.digest, stored.size).ok()?, stored.size).ok();
            if let Some(sample) = known.or_else(take) {
                by_key.entry((stored.size, sample)).or_default().push(stored);
                if known.is_none() {
                    taken.insert(stored, sample);
                }
            }
            self.monitor.proceed()?;
        }
        Ok((by_key, taken))
    }

    /// Merges files of one key. Nearly always they are all equal; hashing tells the exceptions apart in one reading.
    fn merge(&self, merger: &Merger<'_>, files: Vec<EntryId>, stored: &[Stored], sample: u64) -> Result<()> {
        let rest = match *stored {
            [] if files.len() > 1 => merger.with_first(files, sample)?,
            [only] => merger.with_store(only, files, sample)?,
            _ => files,
        };
        if rest.len() <= 1 && stored.len() <= 1 {
            rest.into_iter().for_each(|id| merger.settle(id, sample));
            return Ok(());
        }
        let mut classes = BTreeMap::<_, Vec<EntryId>>::new();
        for id in rest {
            let identify = || {
                let file = self.target.root.read(&self.tree.path(id))?;
                let xattrs = (self.target.method == Method::Hard).then(|| Inode::Open(file.as_fd()).xattrs());
                Ok((digest(&file, self.tree[id].size(), || proceed(self.monitor))?, xattrs.transpose()?))
            };
            match identify() {
                Ok(identity) => classes.entry(identity).or_default().push(id),
                Err(error) => merger.leave(id, &error)?,
            }
        }
        let stored: HashMap<_, _> = stored.iter().map(|stored| (stored.digest, *stored)).collect();
        for ((digest, _), mut class) in classes {
            if let Some(&stored) = stored.get(&digest) {
                class = merger.with_store(stored, class, sample)?;
            }
            while class.len() > 1 {
                class = merger.with_first(class, sample)?;
            }
            class.into_iter().for_each(|id| merger.settle(id, sample));
        }
        Ok(())
    }

    /// Merges files as hard links. Those share an inode, so only files with the same metadata can be merged. Returns
    /// the bytes that were not freed because mtimes differ.
    fn merge_hard(&self, files: Vec<EntryId>, sample: u64) -> Result<u64> {
        let mut missed_saving = 0;
        let owner = |id: EntryId| {
            let meta = &self.tree[id].meta;
            let stamp = &self.tree[id].stamp;
            (stamp.device, meta.uid, meta.gid, meta.mode)
        };
        for files in split(files, owner) {
            let by_mtime = split(files.clone(), |id| (!self.options.ignore_mtime).then_some(self.tree[id].meta.mtime));
            if by_mtime.len() > 1 {
                let saving = |files| {
                    let merger = self.merger.silent_dry_run();
                    self.merge(&merger, files, &[], sample)?;
                    merger.finish().map(|tally| tally.freed.max(0) as u64)
                };
                let apart: u64 = by_mtime.iter().cloned().map(saving).sum::<Result<_>>()?;
                missed_saving += saving(files)?.saturating_sub(apart);
            }
            by_mtime.into_iter().try_for_each(|files| self.merge(self.merger, files, &[], sample))?;
        }
        Ok(missed_saving)
    }
}

/// Splits files into the groups that have the same `key`, and keeps their order within each group.
fn split<K: Ord>(files: Vec<EntryId>, key: impl Fn(EntryId) -> K) -> Vec<Vec<EntryId>> {
    let mut parts = BTreeMap::<K, Vec<EntryId>>::new();
    files.into_iter().for_each(|id| parts.entry(key(id)).or_default().push(id));
    parts.into_values().collect()
}
