//! The inodes that the kernel knows, and the way to each one's real file.
//!
//! A node is found by its names and holds no descriptor, so a tree of any size fits in the limit on open files.
//! What a name leads to is used only if it is still the same inode.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Instant;

use fuser::INodeNo;
use rustix::fs::OFlags;
use rustix::io::Errno;

use super::node::{Name, Node};
use super::real_file::RealFile;
use crate::parallel::lock;
use crate::tree::Root;

struct TableEntry {
    node: Arc<Node>,
    lookups: u64,
    names: BTreeSet<Name>,
    /// When the kernel was last told something that it may cache.
    cached_at: Instant,
}

impl TableEntry {
    fn new(id: INodeNo, status: &Metadata, lookups: u64) -> Self {
        let node = Node::new(id, status);
        Self { node: Arc::new(node), lookups, names: BTreeSet::new(), cached_at: Instant::now() }
    }
}

enum NthPath {
    Lookup(PathBuf),
    ParentForgotten,
    NoMoreNames,
}

pub struct Nodes {
    /// The top of the real files. Messages call it by the mount point.
    pub tree: Root,
    root: (u64, u64),
    known: Mutex<HashMap<INodeNo, TableEntry>>,
    /// The devices that were met below the root, such as btrfs subvolumes.
    devices: Mutex<Vec<u64>>,
    /// This lock is held exclusively while a name is removed or moved, and shared while one is followed or looked up.
    naming: RwLock<()>,
}

impl Nodes {
    pub fn new(tree: Root, root: &Metadata) -> Self {
        let known = Mutex::new(HashMap::from([(INodeNo::ROOT, TableEntry::new(INodeNo::ROOT, root, 1))]));
        Self { tree, root: (root.dev(), root.ino()), known, devices: Mutex::default(), naming: RwLock::default() }
    }

    /// Returns the inode number that the mount shows. That is the real number, with high bits set if the file is on
    /// another device than the root. They are also set if the real number is the one that FUSE reserves for the top of
    /// the mount, which a disk beneath a pool may use.
    pub fn number(&self, device: u64, inode: u64) -> INodeNo {
        if device == self.root.0 && inode != INodeNo::ROOT.0 {
            return INodeNo(inode);
        }
        let mut devices = lock(&self.devices);
        let index = devices.iter().position(|&known| known == device).unwrap_or_else(|| {
            devices.push(device);
            devices.len() - 1
        });
        INodeNo(inode ^ ((index as u64 + 1) << 48))
    }

    pub fn get(&self, id: INodeNo) -> io::Result<Arc<Node>> {
        Ok(lock(&self.known).get(&id).ok_or(Errno::STALE)?.node.clone())
    }

    pub fn keep_names_still(&self) -> RwLockReadGuard<'_, ()> {
        self.naming.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn change_names(&self) -> RwLockWriteGuard<'_, ()> {
        self.naming.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Counts one lookup by the kernel.
    pub fn learn(&self, status: &Metadata, name: Option<(INodeNo, &OsStr)>) -> Arc<Node> {
        let id = self.number(status.dev(), status.ino());
        let mut table = lock(&self.known);
        let known = table.entry(id).or_insert_with(|| TableEntry::new(id, status, 0));
        if !known.node.is(status) {
            // Another command replaced the file. The kernel will still forget the old one, by the same id.
            *known = TableEntry::new(id, status, known.lookups);
        }
        if status.is_dir() || status.nlink() == 1 {
            known.names.clear();
        }
        known.names.extend(name.map(|(parent, name)| (parent, name.to_owned())));
        known.lookups += 1;
        known.cached_at = Instant::now();
        known.node.clone()
    }

    /// Counts a lookup by the filter itself, so that a file that it still works on never gets a second node.
    pub fn hold(&self, id: INodeNo) {
        lock(&self.known).entry(id).and_modify(|known| known.lookups += 1);
    }

    /// Returns the node if these were its last lookups.
    pub fn forget(&self, id: INodeNo, lookups: u64) -> Option<Arc<Node>> {
        let mut table = lock(&self.known);
        let known = table.get_mut(&id).filter(|_| id != INodeNo::ROOT)?;
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups == 0 { table.remove(&id).map(|known| known.node) } else { None }
    }

    pub fn all(&self) -> Vec<Arc<Node>> {
        lock(&self.known).values().map(|known| known.node.clone()).collect()
    }

    /// Records that `file` lost a name, and perhaps got another for it.
    pub fn rename(&self, file: File, status: &Metadata, from: &Name, to: Option<&Name>) {
        let id = self.number(status.dev(), status.ino());
        let mut table = lock(&self.known);
        let Some(known) = table.get_mut(&id).filter(|known| known.node.is(status)) else { return };
        known.names.remove(from);
        known.names.extend(to.cloned());
        known.cached_at = Instant::now();
        let node = known.node.clone();
        let nameless = known.names.is_empty();
        // Closing a deleted file can take long.
        drop(table);
        if nameless || file.metadata().is_ok_and(|status| status.nlink() == 0) {
            node.keep(file);
        }
    }

    pub fn note_cached(&self, id: INodeNo) {
        lock(&self.known).entry(id).and_modify(|known| known.cached_at = Instant::now());
    }

    /// Returns the nodes, with their names, that the kernel was told of since `moment`.
    pub fn cached_since(&self, moment: Instant) -> Vec<(Arc<Node>, BTreeSet<Name>)> {
        let table = lock(&self.known);
        let recent = table.values().filter(|known| known.cached_at >= moment);
        recent.map(|known| (known.node.clone(), known.names.clone())).collect()
    }

    /// Returns the path from the root by the node's `nth` name.
    fn nth_path(&self, id: INodeNo, nth: usize) -> NthPath {
        let table = lock(&self.known);
        if id == INodeNo::ROOT {
            return if nth == 0 { NthPath::Lookup(PathBuf::new()) } else { NthPath::NoMoreNames };
        }
        let Some(name) = table.get(&id).and_then(|known| known.names.iter().nth(nth)) else {
            return NthPath::NoMoreNames;
        };
        let mut steps = vec![name];
        let mut parent = name.0;
        while parent != INodeNo::ROOT {
            match table.get(&parent).and_then(|known| known.names.first()) {
                Some(step) if steps.len() <= table.len() => {
                    steps.push(step);
                    parent = step.0;
                }
                _ => return NthPath::ParentForgotten,
            }
        }
        NthPath::Lookup(steps.iter().rev().map(|(_, name)| name).collect())
    }

    /// Each path is looked up only when it is asked for, since the first nearly always leads to the file.
    fn paths(&self, id: INodeNo) -> impl Iterator<Item = PathBuf> {
        let mut positions = 0..;
        std::iter::from_fn(move || {
            loop {
                match self.nth_path(id, positions.next()?) {
                    NthPath::Lookup(path) => return Some(path),
                    NthPath::ParentForgotten => {}
                    NthPath::NoMoreNames => return None,
                }
            }
        })
    }

    /// Returns what messages call the node.
    pub fn shown_path(&self, id: INodeNo) -> PathBuf {
        self.tree.display(Path::new("")).join(self.path(id))
    }

    /// Returns a path of the node, for messages and as a hint to the catalog.
    pub fn path(&self, id: INodeNo) -> PathBuf {
        self.paths(id).next().unwrap_or_default()
    }

    /// Looks for a known file that has the same inode number as the one at `path` but is plainly another file, and
    /// returns its path.
    pub fn find_collision(&self, path: &Path, status: &Metadata) -> Option<PathBuf> {
        let collides = |other: &Metadata| {
            let has_one_name = status.is_dir() || status.nlink() == 1 && other.nlink() == 1;
            let looks = |it: &Metadata| (it.file_type(), it.len(), it.mtime(), it.mtime_nsec());
            (other.dev(), other.ino()) == (status.dev(), status.ino())
                && (has_one_name || looks(other) != looks(status))
        };
        let look = |path: &Path| self.tree.open_at(path, OFlags::PATH).and_then(|it| File::from(it).metadata());
        let mut others = self.paths(self.number(status.dev(), status.ino())).filter(|other| other != path);
        others.find(|other| look(other).is_ok_and(|it| collides(&it)))
    }

    /// Returns an `O_PATH` descriptor of the node's real file.
    pub fn reach(&self, node: &Node) -> io::Result<File> {
        let _still = self.keep_names_still();
        if let Some(file) = node.kept() {
            return file.try_clone();
        }
        // On ESTALE the kernel looks the path up afresh.
        let mut failure = Errno::STALE.into();
        for path in self.paths(node.id) {
            match self.tree.open_at(&path, OFlags::PATH).map(File::from) {
                Ok(file) if node.is(&file.metadata()?) => return Ok(file),
                Ok(_) => {}
                Err(error) => match Errno::from_io_error(&error) {
                    Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {}
                    _ => failure = error,
                },
            }
        }
        Err(failure)
    }

    /// Opens the node's real file for reading in one call, if nothing is in the way: no lease, no mode and no other name.
    pub fn open_at_once(&self, node: &Node) -> Option<File> {
        let _still = self.keep_names_still();
        let path = self.paths(node.id).next().filter(|_| node.kept().is_none())?;
        let file = File::from(self.tree.open_at(&path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY).ok()?);
        node.is(&file.metadata().ok()?).then_some(file)
    }

    /// Returns a descriptor of the node's real file, perhaps only an `O_PATH` one.
    pub fn descriptor(&self, node: &Node, opened: &Option<RealFile>) -> io::Result<File> {
        match opened {
            Some(opened) => opened.file.try_clone(),
            None => self.reach(node),
        }
    }

    pub fn inspect<T>(&self, id: INodeNo, look: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        let node = self.get(id)?;
        let slot = node.read();
        match &*slot {
            Some(opened) => look(&opened.file),
            None => look(&self.reach(&node)?),
        }
    }

    pub fn directory(&self, id: INodeNo) -> io::Result<File> {
        self.reach(&*self.get(id)?)
    }
}
