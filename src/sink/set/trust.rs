//! What is taken for proof that a file has not changed since the previous set.

use crate::error::Result;
use crate::monitor::Monitor;
use crate::parallel;
use crate::source::directory::SourceTree;
use crate::tree::{Entry, EntryId, FileData, Kind, Status, Time, Tree};

/// The most that one call writes, and the least that a disk is taken to write in a second.
const LONGEST_WRITE: u64 = 2 << 30;
const SLOWEST_DISK: u64 = 20_000_000;

#[derive(Debug, Clone, Copy, Default)]
pub struct Trust {
    /// Read every file, changed or not.
    pub rehash: bool,
    /// Inode numbers and ctimes say nothing, as they change at each mount or copy.
    pub ignore_inode: bool,
    /// The files are those of a snapshot that was taken at about this time.
    pub snapshot_time: Option<Time>,
}

impl Trust {
    /// Whether a regular file is still what `old` describes, which is from a set that was begun at `begun`.
    pub(super) fn looks_unchanged(self, new: &Entry, old: &Entry, begun: Time) -> bool {
        let mtime = old.meta.mtime;
        if new.file().is_none() || (new.size(), new.meta.mtime) != (old.size(), mtime) {
            false
        } else if self.ignore_inode {
            // Reproducible builds give every version of a file the mtime 0 or 1.
            mtime.is_clearly_before(begun) && !matches!({ mtime.seconds }, 0 | 1)
        } else {
            (new.stamp.ctime, new.stamp.inode) == (old.stamp.ctime, old.stamp.inode)
                && old.stamp.ctime.is_clearly_before(begun)
        }
    }
}

/// Takes over the contents of files whose mtime vouches for their bytes, but not for their xattrs, which are read anew.
/// A file that cannot be opened or is changing stays unread, and so takes the way of all others.
pub fn take_over_bytes(
    tree: &mut Tree,
    files: Vec<(EntryId, FileData)>,
    source: &SourceTree,
    monitor: &dyn Monitor,
) -> Result<()> {
    let all_xattrs = parallel::map_on(parallel::cores(), &files, |&(id, _)| {
        monitor.proceed()?;
        let path = tree.path(id);
        let is_same = |now: Status| (now.size, now.meta.mtime) == (tree[id].size(), tree[id].meta.mtime);
        let file = source.open_file(&path).ok().filter(|file| file.status().is_ok_and(is_same));
        Ok(file.map(|file| source.xattrs(&path, &file).0))
    })?;
    for ((id, content), xattrs) in files.into_iter().zip(all_xattrs) {
        if let Some(xattrs) = xattrs {
            tree[id].kind = Kind::File(content);
            tree[id].meta.xattrs = xattrs;
        }
    }
    Ok(())
}

/// Keeps ctimes and inode numbers out of the set, but for those that join hard links. A later backup that goes by them
/// then reads every file, and so does not inherit a change that this one missed. And the list of an unchanged tree is
/// the same after a remount.
pub fn forget_stamps(tree: &mut Tree, ids: impl IntoIterator<Item = EntryId>) {
    for id in ids {
        let entry = &mut tree[id];
        entry.stamp.ctime = Time::default();
        if entry.hard_link_group().is_none() {
            entry.stamp.inode = 0;
        }
    }
}

/// A write sets a file's times when it begins, so a snapshot may have those with only a part of its bytes. Files that
/// may still have been written to at `taken` lose their ctime, which makes the next backup read them again.
pub fn doubt_unfinished_writes(tree: &mut Tree, ids: impl IntoIterator<Item = EntryId>, taken: Time) {
    for id in ids {
        let entry = &mut tree[id];
        let nanos_to_write = i128::from(entry.size().min(LONGEST_WRITE) * 1_000_000_000 / SLOWEST_DISK);
        if entry.file().is_some() && entry.stamp.ctime.as_nanos() + nanos_to_write >= taken.as_nanos() {
            entry.stamp.ctime = Time::default();
        }
    }
}
