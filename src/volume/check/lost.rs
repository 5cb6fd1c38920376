//! The last part of a survey: backpointers that no link confirmed, and files of zeros that may once have been stubs.

use std::collections::{HashMap, HashSet};

use super::survey::{Condition, Depth, Found, Survey};
use crate::error::Result;
use crate::tree::EntryId;
use crate::volume::catalog::{Stored, Trust};
use crate::volume::scan::inodes;
use crate::volume::{FileKey, LinkId, Method};

impl Survey<'_> {
    /// Zeros that were written through the mount just now may be the owner's, since the filter's backpointers lag a
    /// little. Their store file is kept, and the next check decides.
    pub(super) fn defer_the_recent(&mut self) {
        let Self { volume, tree, links, pinned, stale, .. } = self;
        let is_recent = |found: &mut Found| {
            matches!(found.condition, Condition::Lost | Condition::Suspect)
                && volume.mounted.is_some()
                && !tree[found.id].stamp.ctime.is_clearly_before(volume.opened)
        };
        let deferred: HashSet<_> = links.extract_if(.., is_recent).map(|found| found.stored.digest.id).collect();
        stale.retain(|(row, ..)| !deferred.contains(&row.stored.digest.id));
        pinned.extend(deferred);
    }

    /// Goes through the backpointers that no link confirmed. Where a file of zeros has taken the place of a stub,
    /// the stub was copied without its xattr.
    pub(super) fn match_backpointers(&mut self, undecided: &HashSet<FileKey>) -> Result<()> {
        let foreign = self.trust == Trust::Foreign;
        let mut files = self.query(|catalog| catalog.linked_files())?;
        files.retain(|file| foreign || self.link(*file).is_none() && !undecided.contains(file));
        if files.is_empty() {
            return Ok(());
        }
        let paths = self.query(|catalog| catalog.paths())?;
        let present: HashSet<FileKey> = self.files().map(|id| self.volume.key_of(&self.tree, id)).collect();
        let mut lost = HashMap::new();
        for files in files.chunks(8192) {
            let rows: Vec<_> = self.query(|catalog| files.iter().map(|&file| catalog.backpointer(file)).collect())?;
            for row in rows.into_iter().flatten() {
                let (path, exists) = (paths.path(&row.place), !foreign && present.contains(&row.link.file));
                // In a volume that is no copy, a new inode under the old name may as well be the owner's new file.
                let suspected = !foreign || row.link == LinkId::of_suspect(row.link.file);
                let condition = if suspected { Condition::Suspect } else { Condition::Lost };
                match self.tree.find(&path).filter(|_| !exists).and_then(|id| self.blank(id, row.stored, condition)) {
                    Some(found) => drop(lost.insert(found.link.file, found)),
                    None if foreign || self.moves.contents.contains(&row.stored.digest.id) => continue,
                    None => {}
                }
                self.stale.extend((!foreign).then_some((row, path, exists)));
            }
        }
        self.add_links(lost.into_values());
        Ok(())
    }

    /// A file of zeros with the size of an unused store file may be all that is left of a stub to it. That cannot be
    /// so of a store file that a trusted catalog never heard of, which a killed command left.
    pub(super) fn find_suspects(&mut self) {
        if self.depth == Depth::KnownLinks {
            return;
        }
        let unused = self.unreferenced().into_iter().filter(|file| file.catalogued || self.trust == Trust::Foreign);
        let by_size: HashMap<u64, Stored> = unused.map(|file| (file.stored.size, file.stored)).collect();
        let (files, _) = inodes(&self.tree, self.files());
        let suspect = |id: EntryId| self.blank(id, *by_size.get(&self.tree[id].size())?, Condition::Suspect);
        let suspects: Vec<Found> = files.into_iter().filter_map(suspect).collect();
        self.add_links(suspects);
        let suspects = self.links.iter().filter(|found| found.condition == Condition::Suspect);
        let sizes: HashSet<u64> = suspects.map(|found| found.stored.size).collect();
        self.pinned.extend(self.store.iter().filter(|(_, file)| sizes.contains(&file.stored.size)).map(|(id, _)| id));
    }

    fn add_links(&mut self, more: impl IntoIterator<Item = Found>) {
        self.links.extend(more);
        self.links.sort_by_key(|found| found.link.file);
        let mut broken = std::mem::take(&mut self.broken);
        broken.retain(|&(id, _)| self.link(self.volume.key_of(&self.tree, id)).is_none());
        self.broken = broken;
    }

    /// The file as a link to `stored`, if it is no link yet, but zeros of the size of a content that is not.
    fn blank(&self, id: EntryId, stored: Stored, condition: Condition) -> Option<Found> {
        let (volume, key) = (self.volume, self.volume.key_of(&self.tree, id));
        if volume.method != Method::Stub || self.tree[id].size() != stored.size || self.link(key).is_some() {
            return None;
        }
        let file = volume.tree.read(&self.tree.path(id)).ok()?;
        let link = if condition == Condition::Suspect { LinkId::of_suspect(key) } else { LinkId::new(key) };
        super::classify::could_be_stub_of(volume, &file, stored).then_some(Found {
            id,
            link,
            stored,
            mark: None,
            condition,
        })
    }
}
