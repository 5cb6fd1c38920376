//! Pairs the entries of two trees by path, holding one of each.

use std::cmp::{Ordering, Reverse};
use std::ops::ControlFlow;

use serde::Serialize;

use super::focus::{Focus, Reach};
use super::side::{Gap, Side};
use crate::archive::Listed;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::spill::Map;
use crate::text::JsonPath;
use crate::tree::meta::is_acl_alias;
use crate::tree::{Entry, Kind, Trail, Xattr};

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
    /// Of each side that is a regular file.
    pub old_size: Option<u64>,
    pub new_size: Option<u64>,
}

/// Takes each difference, in tree order, and may end the comparison.
pub type Report<'a> = &'a mut dyn FnMut(Difference) -> ControlFlow<()>;

/// Files of equal size must have been read. Breaks if `report` has.
pub fn compare(
    mut old: impl Side,
    mut new: impl Side,
    focus: Focus,
    report: Report,
    monitor: &dyn Monitor,
) -> Result<ControlFlow<()>> {
    let (mut old_next, mut new_next) = (old.next_entry()?, new.next_entry()?);
    let (mut old_groups, mut new_groups) = (LinkGroups::default(), LinkGroups::default());
    let mut trail = Trail::default();
    for position in 0.. {
        monitor.proceed()?;
        let order = tree_order(old_next.as_ref(), new_next.as_ref());
        let (left, right) = (old_next.take_if(|_| order.is_le()), new_next.take_if(|_| order.is_ge()));
        let Some(Listed { depth, entry, .. }) = right.as_ref().or(left.as_ref()) else {
            tracing::debug!(paths = position, "compared two trees");
            break;
        };
        let path = trail.step(*depth, &entry.name);
        let (reach, gap) = (focus.paths.meet(path), new.gap_at(path));
        let change = match (&left, &right) {
            _ if reach != Reach::Within => None,
            (Some(left), Some(right)) => {
                let is_relinked =
                    old_groups.first(&left.entry, position)? != new_groups.first(&right.entry, position)?;
                let mut fields = changed_fields(&left.entry, &right.entry, is_relinked);
                fields.retain(|&field| field != "xattrs" || gap != Some(Gap::Xattrs));
                (!fields.is_empty()).then_some((Change::Changed, fields))
            }
            (Some(_), None) => (!focus.by_new.hides(path, entry)).then_some((Change::Removed, Vec::new())),
            (None, _) => (!focus.by_old.hides(path, entry)).then_some((Change::Added, Vec::new())),
        };
        if let Some((change, fields)) = change.filter(|_| gap != Some(Gap::Everything)) {
            let path = JsonPath(if *depth == 0 { ".".into() } else { path.into() });
            let [old_size, new_size] = [&left, &right].map(|side| Some(side.as_ref()?.entry.file()?.size));
            if report(Difference { path, change, directory: entry.is_directory(), fields, old_size, new_size })
                .is_break()
            {
                return Ok(ControlFlow::Break(()));
            }
        }
        // Hard links are compared by their other names, which may lie outside a subtree that both share.
        let [old_subtree, new_subtree] = [&left, &right].map(|side| side.as_ref()?.subtree);
        let is_shared = old_subtree.is_some_and(|subtree| subtree.linked == 0) && old_subtree == new_subtree;
        let skips = reach == Reach::Outside || is_shared && !focus.paths.awaits_below(path);
        if let Some(left) = &left {
            old_next = step(&mut old, left, skips)?;
        }
        if let Some(right) = &right {
            new_next = step(&mut new, right, skips)?;
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// The entry after `last`, or if that `skips` after all below it.
fn step(side: &mut impl Side, last: &Listed, skips: bool) -> Result<Option<Listed>> {
    if skips && last.entry.is_directory() {
        side.skip_subtree(last.depth);
    }
    side.next_entry()
}

/// Which of the trees' next entries comes first. A deeper one lies in a directory that the other tree has left.
fn tree_order(old: Option<&Listed>, new: Option<&Listed>) -> Ordering {
    match (old, new) {
        (Some(old), Some(new)) => (Reverse(old.depth), &old.entry.name).cmp(&(Reverse(new.depth), &new.entry.name)),
        (Some(_), None) => Ordering::Less,
        (None, _) => Ordering::Greater,
    }
}

/// Inode numbers differ between equal trees. So a group of hard links is known by the first of its paths that both
/// trees have, and that by its position in the merge.
#[derive(Default)]
struct LinkGroups(Map<u64>);

impl LinkGroups {
    fn first(&mut self, entry: &Entry, position: u64) -> Result<u64> {
        let Some((device, inode)) = entry.hard_link_group() else { return Ok(position) };
        let mut key = [0; 32];
        key[..8].copy_from_slice(&device.to_be_bytes());
        key[8..16].copy_from_slice(&inode.to_be_bytes());
        // Names that were seen at different times may have one number and be two files.
        key[16..24].copy_from_slice(&entry.size().to_be_bytes());
        key[24..].copy_from_slice(&(entry.meta.mtime.as_nanos() as u64).to_be_bytes());
        match self.0.get(&key)? {
            Some(first) => Ok(first),
            None => self.0.insert(key, &position).map(|()| position),
        }
    }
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
