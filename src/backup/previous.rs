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

/// What an entry of the last set hands down to its children.
#[derive(Clone, Copy)]
struct Parent {
    /// The entry with its path in the new tree.
    id: Option<EntryId>,
    old_device: u64,
    /// A source or a former mount point, this entry or above it, that has no data now.
    bare: Option<EntryId>,
}

/// Warns of sources and mount points that have lost all their data, as they do when a disk is not mounted. Given the
/// index, it also gives each unchanged file of `tree` the content and xattrs that it has in `previous`.
pub fn compare(
    archive: &Archive,
    previous: &Set,
    source: &Source,
    index: Option<&Index>,
    tree: &mut Tree,
) -> Result<()> {
    let sources: BTreeSet<EntryId> = source.parts.iter().filter_map(|part| tree.find(part)).collect();
    let has_data = has_data(tree);
    let lookalikes = index.map(|_| lookalikes(tree, source.devices())).unwrap_or_default();
    let mut emptied = BTreeSet::new();
    let visited = archive.visit(previous, |parent: Option<&Parent>, old| {
        let id = parent.map_or(Some(EntryId::ROOT), |parent| tree.child(parent.id?, &old.name));
        let (old_device, bare_above) = (old.stamp.device, parent.and_then(|parent| parent.bare));
        let was_mount_point = parent.is_some_and(|parent| parent.old_device != old_device);
        let is_bare = |id: &EntryId| {
            !has_data[id.index()] && tree[*id].is_directory() && (was_mount_point || sources.contains(id))
        };
        let bare = bare_above.or(id.filter(is_bare));
        if old.size() > 0 {
            emptied.extend(bare_above);
        }
        if let Some((id, index)) = id.zip(index)
            && is_unchanged(&tree[id], &old, previous, index)
            && !lookalikes.contains(&id)
        {
            (tree[id].kind, tree[id].meta.xattrs) = (old.kind, old.meta.xattrs);
        }
        Parent { id, old_device, bare }
    });
    match visited {
        Err(damage) if damage.is_damage() => archive.monitor().warn(&damage.to_string()),
        other => other?,
    }
    // A set without any file gets a warning of its own.
    if tree.unordered().all(|id| tree[id].file().is_none()) {
        return Ok(());
    }
    for id in emptied {
        let (path, number) = (shown(source.display(&tree.path(id))), previous.number);
        archive
            .monitor()
            .warn(&format!("{path} is empty of data, and in set {number} it was not; is a disk not mounted?"));
    }
    Ok(())
}

/// For each entry, whether it or anything below it is a file with bytes.
fn has_data(tree: &Tree) -> Vec<bool> {
    let mut has_data = vec![false; tree.capacity()];
    for id in tree.unordered().rev() {
        has_data[id.index()] |= tree[id].size() > 0;
        has_data[tree.parent(id).index()] |= has_data[id.index()];
    }
    has_data
}

fn is_unchanged(new: &Entry, old: &Entry, previous: &Set, index: &Index) -> bool {
    let facts = |entry: &Entry| (entry.size(), entry.meta.mtime, entry.stamp.ctime, entry.stamp.inode);
    new.file().is_some()
        && facts(new) == facts(old)
        && old.stamp.ctime.is_clearly_before(previous.origin.time)
        && old.file().is_some_and(|file| index.has_all(file))
}
