//! Walking the user's tree of a volume, or of a directory that may become one. The walk stays on its mount, and out
//! of `.sis/` and of volumes inside.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::FileType;

use super::{FileKey, Method, PRIVATE, Volume, is_absent};
use crate::content::digest_file;
use crate::error::{Result, VolumeError};
use crate::monitor::Monitor;
use crate::parallel::{lock, unshare};
use crate::tree::identity::{sharing, tell_apart};
use crate::tree::subvolume::is_holder;
use crate::tree::{Admit, Entry, EntryId, Root, Selection, Status, Time, Tree, Visitor, disk, walk};

/// Decides whether a scan keeps a name in a directory.
pub type KeepName<'a> = &'a (dyn Fn(&Path, &OsStr, &Status) -> bool + Sync);

pub struct Scan {
    /// Directories and regular files.
    pub tree: Tree,
    /// What could not be read, with the cause.
    pub unreadable: Vec<(PathBuf, String)>,
    /// Mount points, which may hide part of the tree.
    pub covered: Vec<PathBuf>,
    /// Other volumes.
    pub nested: Vec<PathBuf>,
}

struct ScanVisitor<'a> {
    root: &'a Root,
    filter: KeepName<'a>,
    into_private: bool,
    unreadable: Mutex<Vec<(PathBuf, String)>>,
    covered: Mutex<Vec<PathBuf>>,
    marked: Mutex<Vec<PathBuf>>,
}

impl Visitor for ScanVisitor<'_> {
    fn admit(&self, directory: &Path, _: &Status, name: &OsStr, status: &Status) -> Admit {
        if !matches!(status.file_type, FileType::Directory | FileType::RegularFile) || is_holder(name, status) {
            return Admit::Skip;
        } else if status.is_mount_point {
            lock(&self.covered).push(directory.join(name));
            return Admit::Skip;
        } else if name == PRIVATE && !self.into_private && Volume::is_marked(self.root, directory) {
            lock(&self.marked).push(directory.into());
            return Admit::Skip;
        }
        if (self.filter)(directory, name, status) { Admit::Whole } else { Admit::Skip }
    }

    fn unreadable(&self, path: &Path, error: &io::Error) {
        if !is_absent(error) {
            lock(&self.unreadable).push((path.into(), crate::text::cause(error)));
        }
    }
}

impl Scan {
    /// Scans a tree, and leaves out the whole of any other volume in it.
    pub fn of(root: &Root, selection: &Selection, filter: KeepName<'_>, monitor: &dyn Monitor) -> Result<Self> {
        let mut scan = Self::walk(root, selection, filter, false, monitor)?;
        for id in scan.nested.iter().filter_map(|path| scan.tree.find(path)).collect::<Vec<_>>() {
            scan.tree.remove(id);
        }
        Ok(scan)
    }

    /// Scans every file that could be one of the volume's links. A stub may have been moved anywhere in its tree, even
    /// into what looks like another volume. Fails if two files have one inode number.
    pub fn whole(volume: &Volume, monitor: &dyn Monitor) -> Result<Self> {
        let scan = match volume.method {
            Method::Stub => Self::walk(&volume.tree, &Selection::everything(), &|_, _, _| true, true, monitor),
            _ => Self::of(&volume.tree, &Selection::everything(), &|_, _, _| true, monitor),
        }?;
        scan.require_distinct_inodes(&volume.tree, volume.method).map(|()| scan)
    }

    fn walk(
        root: &Root,
        selection: &Selection,
        filter: KeepName<'_>,
        into_private: bool,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let visitor = ScanVisitor {
            root,
            filter,
            into_private,
            unreadable: Mutex::default(),
            covered: Mutex::default(),
            marked: Mutex::default(),
        };
        let tree = walk(root, selection, &visitor, monitor)?;
        let mut nested = unshare(visitor.marked);
        nested.retain(|path| !path.as_os_str().is_empty());
        nested.sort();
        let mut unreadable = unshare(visitor.unreadable);
        unreadable.sort();
        Ok(Self { tree, unreadable, covered: unshare(visitor.covered), nested })
    }

    pub fn files(&self) -> impl Iterator<Item = EntryId> + '_ {
        self.tree.ids().filter(|&id| !self.tree[id].is_directory())
    }

    /// Fails if a volume of this method would take two of the files for one. `root` is what was scanned.
    pub fn require_distinct_inodes(&self, root: &Root, method: Method) -> Result<()> {
        if disk::is_native(root) {
            return Ok(());
        }
        let tree = &self.tree;
        // Hard links only follow the names of an inode. The other methods also keep its number in the catalog.
        let number = |id: EntryId| match method {
            Method::Hard => tree[id].hard_link_group(),
            Method::Clone | Method::Stub => Some((0, tree[id].stamp.inode)),
        };
        let read = |id| root.read(&tree.path(id));
        let digest = |id: EntryId| digest_file(&read(id).ok()?, tree[id].size(), &mut Vec::new()).ok();
        // A file that was deleted during the walk may have left its number to another.
        let is_there = |&id: &EntryId| read(id).and_then(Status::of).is_ok_and(|now| tree[id].is_current(&now));
        for mut names in sharing(self.files().filter_map(|id| Some((number(id)?, id)))) {
            names.retain(is_there);
            if let [one, other, ..] = &tell_apart(tree, &names, digest)[..] {
                let [one, other] = [one, other].map(|file| root.display(&tree.path(file[0])));
                return Err(VolumeError::SharedInode { one, other }.at(&root.display(Path::new(""))));
            }
        }
        Ok(())
    }
}

/// All the names that a tree has for each inode with several hard links.
pub type Names = HashMap<(u64, u64), Vec<EntryId>>;

/// Returns one file for each inode, and all the names of the inodes that have several.
pub fn inodes(tree: &Tree, files: impl Iterator<Item = EntryId>) -> (Vec<EntryId>, Names) {
    let mut names: HashMap<_, Vec<EntryId>> = HashMap::new();
    let is_first = |&id: &EntryId| {
        tree[id].hard_link_group().is_none_or(|inode| {
            names.entry(inode).or_default().push(id);
            names[&inode].len() == 1
        })
    };
    (files.filter(is_first).collect(), names)
}

/// Waits until any write to these files is sure to change their ctime, which takes a tick of the kernel's clock.
pub fn wait_for_the_clock<'a>(entries: impl Iterator<Item = &'a Entry>) {
    let now = Time::now();
    let newest = entries.map(|entry| entry.stamp.ctime).filter(|ctime| *ctime <= now).max();
    while newest.is_some_and(|ctime| !ctime.is_clearly_before(Time::now()) && ctime <= Time::now()) {
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
}

/// Walks the volume, and returns a path for each of these inodes that it finds.
pub fn locate(volume: &Volume, files: &[FileKey], monitor: &dyn Monitor) -> Result<HashMap<FileKey, PathBuf>> {
    let wanted: HashSet<&FileKey> = files.iter().collect();
    let tree = Scan::whole(volume, monitor)?.tree;
    let keys = tree.ids().map(|id| (volume.key_of(&tree, id), id));
    Ok(keys.filter(|(key, _)| wanted.contains(key)).map(|(key, id)| (key, tree.path(id))).collect())
}
