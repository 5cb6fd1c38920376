//! Files that need no reading, because an earlier set has them and nothing about them has changed since.

use crate::archive::{Archive, Index, Origin, Set};
use crate::error::Result;
use crate::tree::{Entry, EntryId, Tree};

/// The newest set of the same host, root and user, of the same sources if there is one. Another user's set will not
/// do: it may lack xattrs that this user can see, and have files that this user cannot read.
pub fn previous(archive: &Archive, origin: &Origin) -> Result<Option<Set>> {
    let is_related =
        |set: &Set| (&set.origin.host, &set.origin.root, set.origin.uid) == (&origin.host, &origin.root, origin.uid);
    let related = archive.sets()?.sound.into_iter().filter(is_related);
    Ok(related.max_by_key(|set| (set.origin.selection == origin.selection, set.number)))
}

/// Gives each unchanged file of `tree` the content and xattrs that it has in `previous`.
pub fn take_over(archive: &Archive, previous: &Set, index: &Index, tree: &mut Tree) -> Result<()> {
    let facts = |entry: &Entry| (entry.size(), entry.meta.mtime, entry.stamp.ctime, entry.stamp.inode);
    let visited = archive.visit(previous, |parent: Option<&Option<EntryId>>, old| {
        let id = parent.map_or(Some(EntryId::ROOT), |parent| tree.child((*parent)?, &old.name))?;
        let new = &mut tree[id];
        if new.file().is_some()
            && facts(new) == facts(&old)
            && old.stamp.ctime.is_clearly_before(previous.origin.time)
            && old.file().is_some_and(|file| index.has_all(file))
        {
            (new.kind, new.meta.xattrs) = (old.kind, old.meta.xattrs);
        }
        Some(id)
    });
    match visited {
        Err(damage) if damage.is_damage() => archive.monitor().warn(&damage.to_string()),
        other => other?,
    }
    Ok(())
}
