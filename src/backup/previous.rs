//! What the last set says of this one: which files need no reading, and which directories have gone empty.

use std::collections::BTreeSet;

use super::Source;
use crate::archive::{Archive, Index, Origin, Set};
use crate::error::Result;
use crate::text::shown;
use crate::tree::identity::lookalikes;
use crate::tree::{Entry, EntryId, Tree};

/// The newest set of the same host, root and user, of the same sources if there is one. Another user's set will not
/// do: it may lack xattrs that this user can see, and have files that this user cannot read.
pub fn find(archive: &Archive, origin: &Origin) -> Result<Option<Set>> {
    let is_related =
        |set: &Set| (&set.origin.host, &set.origin.root, set.origin.uid) == (&origin.host, &origin.root, origin.uid);
    let related = archive.sets()?.sound.into_iter().filter(is_related);
    Ok(related.max_by_key(|set| (set.origin.selection == origin.selection, set.number)))
}

/// An entry of the last set whose path the new tree has too.
#[derive(Clone, Copy)]
struct Counterpart {
    id: EntryId,
    old_device: u64,
    was_mount_point: bool,
}

/// Warns of sources and mount points that have gone empty, as they do when a disk is not mounted. Given the index, it
/// also gives each unchanged file of `tree` the content and xattrs that it has in `previous`.
pub fn compare(
    archive: &Archive,
    previous: &Set,
    source: &Source,
    index: Option<&Index>,
    tree: &mut Tree,
) -> Result<()> {
    let sources: BTreeSet<EntryId> = source.parts.iter().filter_map(|part| tree.find(part)).collect();
    let lookalikes = lookalikes(tree, source.devices());
    let mut emptied = BTreeSet::new();
    let visited = archive.visit(previous, |parent: Option<&Option<Counterpart>>, old| {
        let Some(&parent) = parent else {
            return Some(Counterpart { id: EntryId::ROOT, old_device: old.stamp.device, was_mount_point: false });
        };
        let parent = parent?;
        let Some(id) = tree.child(parent.id, &old.name) else {
            let is_empty = tree[parent.id].is_directory() && tree.children(parent.id).next().is_none();
            if is_empty && (parent.was_mount_point || sources.contains(&parent.id)) {
                emptied.insert(parent.id);
            }
            return None;
        };
        let old_device = old.stamp.device;
        if index.is_some_and(|index| is_unchanged(&tree[id], &old, previous, index)) && !lookalikes.contains(&id) {
            (tree[id].kind, tree[id].meta.xattrs) = (old.kind, old.meta.xattrs);
        }
        Some(Counterpart { id, old_device, was_mount_point: old_device != parent.old_device })
    });
    match visited {
        Err(damage) if damage.is_damage() => archive.monitor().warn(&damage.to_string()),
        other => other?,
    }
    // A set without any file gets a warning of its own.
    for id in emptied.into_iter().filter(|&id| id != EntryId::ROOT) {
        let (path, number) = (shown(source.display(&tree.path(id))), previous.number);
        archive.monitor().warn(&format!("{path} is empty, and in set {number} it was not; is a disk not mounted?"));
    }
    Ok(())
}

fn is_unchanged(new: &Entry, old: &Entry, previous: &Set, index: &Index) -> bool {
    let facts = |entry: &Entry| (entry.size(), entry.meta.mtime, entry.stamp.ctime, entry.stamp.inode);
    new.file().is_some()
        && facts(new) == facts(old)
        && old.stamp.ctime.is_clearly_before(previous.origin.time)
        && old.file().is_some_and(|file| index.has_all(file))
}
