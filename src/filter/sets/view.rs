//! One set as inodes. An inode is an entry's index in the tree; the names of a hard-linked file share the first one's.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{FileAttr, FileType, INodeNo};

use crate::tree::{Entry, EntryId, Kind, Time, Tree};

pub struct View {
    tree: Tree,
    /// By index.
    ids: Vec<EntryId>,
    /// For each name of a hard-linked file, its first one and their number.
    groups: HashMap<EntryId, (EntryId, u32)>,
}

impl View {
    pub fn new(tree: Tree) -> Self {
        let (mut ids, mut groups) = (vec![EntryId::ROOT; tree.capacity()], HashMap::new());
        tree.ids().for_each(|id| ids[id.index()] = id);
        for names in tree.hard_link_groups() {
            groups.extend(names.iter().map(|&name| (name, (names[0], names.len() as u32))));
        }
        Self { tree, ids, groups }
    }

    pub fn entries(&self) -> usize {
        self.ids.len()
    }

    pub fn entry(&self, inode: usize) -> &Entry {
        &self.tree[self.ids[inode]]
    }

    fn group(&self, id: EntryId) -> (EntryId, u32) {
        self.groups.get(&id).copied().unwrap_or((id, 1))
    }

    pub fn child(&self, inode: usize, name: &OsStr) -> Option<usize> {
        self.tree.child(self.ids[inode], name).map(|id| self.group(id).0.index())
    }

    pub fn parent(&self, inode: usize) -> usize {
        self.tree.parent(self.ids[inode]).index()
    }

    pub fn path(&self, inode: usize) -> std::path::PathBuf {
        self.tree.path(self.ids[inode])
    }

    /// Each child's name, inode and type, but for the first `skip`.
    pub fn children(&self, inode: usize, skip: usize) -> impl Iterator<Item = (&OsStr, usize, FileType)> {
        let mut all = self.tree.children(self.ids[inode]);
        // Children lie side by side, so a long listing need not go through its start again for each reply.
        let indexes = all.next().map_or(0..0, |first| first.index()..all.next_back().unwrap_or(first).index() + 1);
        let ids = indexes.skip(skip).map(|index| self.ids[index]);
        ids.map(|id| (&*self.tree[id].name, self.group(id).0.index(), kind(&self.tree[id])))
    }

    pub fn attributes(&self, inode: usize, number: INodeNo) -> FileAttr {
        FileAttr { nlink: self.group(self.ids[inode]).1, ..attributes(self.entry(inode), number) }
    }
}

fn kind(entry: &Entry) -> FileType {
    match entry.kind {
        Kind::Directory => FileType::Directory,
        Kind::File(_) => FileType::RegularFile,
        Kind::Symlink(_) => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharDevice(_) => FileType::CharDevice,
        Kind::BlockDevice(_) => FileType::BlockDevice,
    }
}

fn system_time(Time { seconds, nanos }: Time) -> SystemTime {
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let whole = if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    whole.and_then(|whole| whole.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(UNIX_EPOCH)
}

/// A set keeps no other time than mtime, so that stands for all.
fn attributes(entry: &Entry, number: INodeNo) -> FileAttr {
    let (size, rdev) = match &entry.kind {
        Kind::Symlink(target) => (target.len() as u64, 0),
        Kind::CharDevice(device) | Kind::BlockDevice(device) => (0, rustix::fs::makedev(device.major, device.minor)),
        _ => (entry.size(), 0),
    };
    let time = system_time(entry.meta.mtime);
    FileAttr {
        ino: number,
        size,
        blocks: entry.file().map_or(0, |file| file.dense_size().div_ceil(512)),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: kind(entry),
        perm: entry.meta.mode as u16,
        nlink: 1,
        uid: entry.meta.uid,
        gid: entry.meta.gid,
        rdev: rdev as u32,
        blksize: 128 << 10,
        flags: 0,
    }
}
