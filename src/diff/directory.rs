//! A directory as a backup would see it, to compare with a set. A file is read whenever its size leaves the question open.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Mutex;

use super::gaps::Gaps;
use super::side::{Gap, Side};
use crate::archive::{Archive, Listed, Origin, Set};
use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::source::cursor::Cursor;
use crate::source::directory::{DirectorySource, SourceTree, Sources, Twins};
use crate::stream::{Batch, Source};
use crate::text::cause;
use crate::tree::{Entry, EntryId, FileData, Kind};

pub struct DirectorySide<'a> {
    source: DirectorySource<'a>,
    gaps: &'a Gaps<'a>,
    twins: Twins<'a>,
    monitor: &'a dyn Monitor,
    /// It runs a batch ahead of the comparison, so that the files of a batch can be read on all cores.
    set: Cursor<'a>,
    /// The current batch, and those of its entries that are still to be given.
    batch: Option<(Batch, std::vec::IntoIter<(usize, EntryId)>)>,
}

impl<'a> DirectorySide<'a> {
    pub fn new(archive: &'a Archive<'a>, set: &Set, tree: &'a SourceTree, gaps: &'a Gaps<'a>) -> Result<Self> {
        let monitor = archive.monitor();
        let (set, source) = (Cursor::new(archive, set)?, DirectorySource::new(tree, gaps, monitor)?);
        Ok(Self { source, gaps, twins: Twins::new(gaps.rules), monitor, set, batch: None })
    }

    /// Reads what it takes to compare the files of a batch with those that the set has at their paths.
    fn read_batch(&mut self, batch: &mut Batch) -> Result<()> {
        let mut files = Vec::new();
        for (depth, id) in batch.new_entries() {
            let old = self.set.find(depth, &batch.tree[id])?;
            if let Some((old, new)) = old.as_ref().and_then(Entry::file).zip(batch.tree[id].file()) {
                files.push((id, old.size == new.size));
            }
        }
        if batch.is_first() {
            let sizes = files.iter().filter(|(_, is_same_size)| *is_same_size).map(|&(id, _)| batch.tree[id].size());
            self.monitor.phase("comparing", batch.is_last().then(|| sizes.fold(0, u64::saturating_add)));
        }
        let (source, gaps, monitor) = (self.source.tree, self.gaps, self.monitor);
        let shared = Mutex::new(&mut batch.tree);
        parallel::for_each(files, |buffer: &mut Vec<u8>, (id, is_same_size)| {
            monitor.proceed()?;
            let (path, mut entry) = {
                let tree = lock(&shared);
                (tree.path(id), tree[id].clone())
            };
            let size = entry.size();
            match read(source, &path, &mut entry, is_same_size.then_some(buffer), gaps) {
                Ok(()) => lock(&shared)[id] = entry,
                Err(error) => {
                    gaps.note(&path, Gap::Everything);
                    monitor.left_out(&source.display(&path), &cause(&error));
                }
            }
            monitor.advance(if is_same_size { size } else { 0 });
            Ok(())
        })?;
        tracing::debug!(entries = batch.tree.capacity(), last = batch.is_last(), "read a batch to compare it");
        self.twins.part_false_links(batch)
    }
}

impl Side for DirectorySide<'_> {
    fn next_entry(&mut self) -> Result<Option<Listed>> {
        loop {
            if let Some((batch, rest)) = &mut self.batch
                && let Some((depth, id)) = rest.next()
            {
                return Ok(Some(Listed { depth, entry: batch.tree[id].clone(), subtree: None }));
            }
            self.batch = None;
            let Some(mut batch) = self.source.next_batch()? else { return Ok(None) };
            self.read_batch(&mut batch)?;
            let entries = Vec::from_iter(batch.new_entries());
            self.batch = Some((batch, entries.into_iter()));
        }
    }

    fn gap_at(&mut self, path: &Path) -> Option<Gap> {
        self.gaps.at(path)
    }
}

/// Without a `directory`, the set's own sources.
pub fn open(archive: &Archive, set: &Set, directory: Option<&Path>, monitor: &dyn Monitor) -> Result<SourceTree> {
    let Origin { root, selection, .. } = &set.origin;
    let parts = BTreeSet::from_iter(archive.sources(set)?);
    // A set of format 1 names only its first few sources.
    let is_known = root.is_absolute() && root.is_dir() && Origin::now(None, root, &parts)?.selection == *selection;
    if directory.is_none() && !is_known {
        let number = set.number;
        return Err(Error::Usage(format!("the sources of set {number} cannot be found; name a set or a directory")));
    }
    let top = directory.unwrap_or(root);
    if !top.is_dir() {
        return Err(io::Error::from(io::ErrorKind::NotADirectory)).context("compare with", top);
    }
    let mut source = SourceTree::open(&Sources { named: vec![top.into()], ..Sources::default() }, monitor)?;
    if directory.is_none() && !parts.is_empty() {
        source.keep_only(parts);
    }
    Ok(source)
}

/// Fills in a file's xattrs and, given a buffer, its content.
fn read(
    source: &SourceTree,
    path: &Path,
    entry: &mut Entry,
    buffer: Option<&mut Vec<u8>>,
    gaps: &Gaps,
) -> io::Result<()> {
    let file = source.open_file(path)?;
    let (xattrs, are_all) = source.xattrs(path, &file);
    entry.meta.xattrs = xattrs;
    if !are_all {
        gaps.note(path, Gap::Xattrs);
    }
    if let Some(buffer) = buffer {
        let size = entry.size();
        let holes = file.holes(size)?;
        entry.kind = Kind::File(FileData::new(size, file.digest(size, buffer)?, holes, Vec::new()));
    }
    Ok(())
}
