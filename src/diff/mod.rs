//! What differs between two trees, in every field that a set keeps.

mod directory;

use std::collections::HashMap;

use serde::Serialize;

pub use directory::with_directory;

use crate::archive::{Archive, Set};
use crate::error::Result;
use crate::text::JsonPath;
use crate::tree::meta::is_acl_alias;
use crate::tree::{Entry, EntryId, Kind, Tree, Xattr};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Added,
    Removed,
    Changed,
}

#[derive(Debug, Serialize)]
pub struct Difference {
    #[serde(flatten)]
    pub path: JsonPath,
    pub change: Change,
    /// Whether the newer of the entries is a directory.
    pub directory: bool,
    /// What was changed: `type`, or any of `content`, `holes`, `target`, `device`, `mode`, `owner`, `mtime`, `xattrs`
    /// and `hard_links`.
    pub fields: Vec<&'static str>,
}

pub fn between_sets(archive: &Archive, old: &Set, new: &Set) -> Result<Vec<Difference>> {
    Ok(compare(&archive.tree(old)?, &archive.tree(new)?))
}

/// The entries that one path has in the old tree and in the new one.
type Pair = (Option<EntryId>, Option<EntryId>);

/// Every path of either tree: parents first, siblings in order of name.
fn pairs<'a>(old: &'a Tree, new: &'a Tree) -> impl Iterator<Item = Pair> + 'a {
    let mut pending = vec![(Some(EntryId::ROOT), Some(EntryId::ROOT))];
    std::iter::from_fn(move || {
        let (left, right) = pending.pop()?;
        let mut lefts = left.into_iter().flat_map(|id| old.children(id)).rev().peekable();
        let mut rights = right.into_iter().flat_map(|id| new.children(id)).rev().peekable();
        loop {
            let last = lefts.peek().map(|&id| &old[id].name).max(rights.peek().map(|&id| &new[id].name));
            let Some(last) = last else { return Some((left, right)) };
            pending.push((lefts.next_if(|&id| old[id].name == *last), rights.next_if(|&id| new[id].name == *last)));
        }
    })
}

/// The differences, in the order of [`pairs`]. Files of equal size must have been read.
fn compare(old: &Tree, new: &Tree) -> Vec<Difference> {
    let (mut old_firsts, mut new_firsts) = (HashMap::new(), HashMap::new());
    let difference = |pair| {
        let (tree, id, change, fields) = match pair {
            (Some(left), Some(right)) => {
                // Inode numbers differ between equal trees. So a group of hard links is known by the first of its paths
                // that both trees have, and that by its id in the old tree.
                let first = |entry: &Entry, firsts: &mut HashMap<_, _>| {
                    entry.hard_link_group().map_or(left, |group| *firsts.entry(group).or_insert(left))
                };
                let is_relinked = first(&old[left], &mut old_firsts) != first(&new[right], &mut new_firsts);
                let fields = changed_fields(&old[left], &new[right], is_relinked);
                (new, right, Change::Changed, (!fields.is_empty()).then_some(fields)?)
            }
            (Some(left), None) => (old, left, Change::Removed, Vec::new()),
            (None, right) => (new, right?, Change::Added, Vec::new()),
        };
        let path = if id == EntryId::ROOT { ".".into() } else { tree.path(id) };
        Some(Difference { path: JsonPath(path), change, directory: tree[id].is_directory(), fields })
    };
    pairs(old, new).filter_map(difference).collect()
}

fn changed_fields(old: &Entry, new: &Entry, is_relinked: bool) -> Vec<&'static str> {
    let of_kind = match (&old.kind, &new.kind) {
        (Kind::File(old), Kind::File(new)) if (old.size, old.digest) != (new.size, new.digest) => Some("content"),
        (Kind::File(old), Kind::File(new)) => (old.holes() != new.holes()).then_some("holes"),
        (old, new) if old == new => None,
        (Kind::Symlink(_), Kind::Symlink(_)) => Some("target"),
        (Kind::CharDevice(..), Kind::CharDevice(..)) | (Kind::BlockDevice(..), Kind::BlockDevice(..)) => Some("device"),
        _ => return vec!["type"],
    };
    let (old, new) = (&old.meta, &new.meta);
    let is_own = |xattr: &&Xattr| !is_acl_alias(&xattr.name);
    let common = [
        ("mode", old.mode != new.mode),
        ("owner", (old.uid, old.gid) != (new.uid, new.gid)),
        ("mtime", old.mtime != new.mtime),
        ("xattrs", old.xattrs.iter().filter(is_own).ne(new.xattrs.iter().filter(is_own))),
        ("hard_links", is_relinked),
    ];
    of_kind.into_iter().chain(common.into_iter().filter_map(|(field, differs)| differs.then_some(field))).collect()
}
