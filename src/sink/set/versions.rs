//! What the changed files of a batch held before, for their deltas.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use crate::archive::{Archive, Earlier, SMALLEST_DELTA, Set};
use crate::content::Digest;
use crate::error::Result;
use crate::source::namesakes::Namesakes;
use crate::stream::Batch;
use crate::tree::{Entry, EntryId, FileData, Kind};

pub struct Versions<'a> {
    archive: &'a Archive<'a>,
    /// The set that has them; `None` if no deltas are made.
    set: Option<&'a Set>,
    /// False if that list would have to be downloaded, which may cost more than the new files do.
    may_read_list: bool,
    /// What the previous set has at the paths of the changed files, each with its inode number.
    counterparts: HashMap<EntryId, (FileData, u64)>,
    namesakes: Namesakes,
}

impl<'a> Versions<'a> {
    /// Must come before the previous set's list is read.
    pub fn new(archive: &'a Archive<'a>, set: Option<&'a Set>) -> Result<Self> {
        let may_read_list = set.map_or(Ok(false), |set| archive.has_list_at_hand(set))?;
        Ok(Self { archive, set, may_read_list, counterparts: HashMap::new(), namesakes: Namesakes::default() })
    }

    pub(super) fn note(&mut self, id: EntryId, old: Entry) {
        if let (Some(_), Kind::File(file)) = (self.set, old.kind) {
            self.counterparts.insert(id, (file, old.stamp.inode));
        }
    }

    /// That reads the set's list a second time, so it is done only if some file has a new path.
    pub(super) fn look_for_namesakes(&mut self, batch: &Batch) -> Result<()> {
        let (Some(set), tree) = (self.set.filter(|_| self.may_read_list), &batch.tree) else { return Ok(()) };
        let is_wanted = |file: &FileData| file.digest == Digest::UNREAD && file.size >= SMALLEST_DELTA as u64;
        if tree.unordered().any(|id| tree[id].file().is_some_and(is_wanted) && !self.counterparts.contains_key(&id)) {
            let start = batch.new_entries().next().map(|(_, id)| tree.path(id)).unwrap_or_default();
            self.namesakes = Namesakes::near(self.archive, set, &start)?;
        }
        Ok(())
    }

    pub(super) fn of(&self, id: EntryId, path: &Path, entry: &Entry) -> Option<Arc<Earlier>> {
        match self.counterparts.get(&id) {
            Some((file, inode)) if *inode == entry.stamp.inode => Earlier::new([file], true),
            other => self.namesakes.earlier(path, entry.size(), Some(entry.stamp.inode), other.map(|(file, _)| file)),
        }
    }

    pub(super) fn end_batch(&mut self) {
        self.counterparts = HashMap::new();
        self.namesakes = Namesakes::default();
    }
}
