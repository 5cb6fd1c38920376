//! Reads a directory tree into memory on all cores, with one open directory for each.
//! Regular files are not opened: their content is unread and their xattrs are empty.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Condvar, Mutex, PoisonError};

use rustix::fs::RawDir;

use super::meta::Inode;
use super::{Entry, EntryId, Kind, MAX_DEPTH, MAX_PATH, PRIVATE, Root, Status, Tree};
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};

/// What to do with a name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admit {
    Skip,
    /// Keep it, but if it is a directory, leave it empty.
    Shallow,
    Whole,
}

/// Steers a walk. Paths are relative to its root.
pub trait Visitor: Sync {
    /// `parent` is the status of `directory`. Sockets are offered too, but never kept.
    fn admit(&self, directory: &Path, parent: &Status, name: &OsStr, status: &Status) -> Admit;

    /// Called for a directory that may be a volume's, before anything in it is offered. True if it is to be listed
    /// again, because the root now has a detour for it.
    fn enter(&self, _directory: &Path) -> io::Result<bool> {
        Ok(false)
    }

    /// An entry could not be read, and is left out. A directory that could not be listed stays, empty.
    fn unreadable(&self, path: &Path, error: &io::Error);

    /// Not all the xattrs of an entry could be read. It is kept with the others.
    fn lacks_xattrs(&self, _path: &Path, _error: &io::Error) {}
}

/// The parts of a tree to walk.
#[derive(Debug, Default)]
pub struct Selection {
    whole: bool,
    named: BTreeMap<OsString, Selection>,
}

impl Selection {
    pub fn everything() -> Self {
        Self { whole: true, named: BTreeMap::new() }
    }

    /// Adds a path with all that is below it. It is reached even through a [`Admit::Shallow`] directory.
    pub fn add(&mut self, path: &Path) {
        path.iter().fold(self, |selection, name| selection.named.entry(name.to_owned()).or_default()).whole = true;
    }
}

/// The names in an open directory, in no order.
pub fn list_directory(directory: BorrowedFd<'_>) -> io::Result<Vec<OsString>> {
    let mut buffer = [std::mem::MaybeUninit::uninit(); 32 << 10];
    let mut listing = RawDir::new(directory, &mut buffer);
    let mut names = Vec::new();
    while let Some(found) = listing.next().transpose()? {
        let name = found.file_name().to_bytes();
        if name != b"." && name != b".." {
            names.push(OsStr::from_bytes(name).to_owned());
        }
    }
    Ok(names)
}

/// A directory that is still to be listed.
struct Task<'a> {
    id: EntryId,
    path: PathBuf,
    depth: usize,
    status: Status,
    whole: bool,
    selection: Option<&'a Selection>,
}

struct Progress<'a> {
    tree: Tree,
    pending: Vec<Task<'a>>,
    busy: usize,
    waiting: usize,
}

/// What was found in one directory. Each task goes with the position of its entry.
#[derive(Default)]
struct Listing<'a> {
    /// Of the directory that a detour led to.
    meta: Option<super::Meta>,
    xattrs: Box<[super::Xattr]>,
    entries: Vec<Entry>,
    tasks: Vec<(usize, Task<'a>)>,
}

pub fn walk(root: &Root, selection: &Selection, visitor: &dyn Visitor, monitor: &dyn Monitor) -> Result<Tree> {
    let top = Path::new("");
    let status = root.directory(top).and_then(Status::of).context("read", root.display(top))?;
    if selection.whole {
        root.read(top).context("read the directory", root.display(top))?;
    }
    let tree = Tree::new(Entry {
        name: Box::default(),
        kind: Kind::Directory,
        meta: status.meta.clone(),
        stamp: status.stamp,
    });
    let first = Task {
        id: EntryId::ROOT,
        path: top.into(),
        depth: 0,
        status,
        whole: selection.whole,
        selection: Some(selection),
    };
    let progress = Mutex::new(Progress { tree, pending: vec![first], busy: 0, waiting: 0 });
    let changed = Condvar::new();
    parallel::on_threads(parallel::cores(), || {
        let mut state = lock(&progress);
        loop {
            let Some(task) = state.pending.pop() else {
                if state.busy == 0 {
                    return monitor.proceed();
                }
                state.waiting += 1;
                state = changed.wait(state).unwrap_or_else(PoisonError::into_inner);
                state.waiting -= 1;
                continue;
            };
            state.busy += 1;
            drop(state);
            let listing = match monitor.interrupted() {
                true => Listing::default(),
                false => list(root, &task, visitor)
                    .inspect_err(|error| visitor.unreadable(&task.path, error))
                    .unwrap_or_default(),
            };
            monitor.advance(listing.entries.iter().fold(0, |sum, entry| sum.saturating_add(entry.size())));
            state = lock(&progress);
            state.record(task.id, listing);
            if state.waiting > 0 && (state.pending.len() > 1 || state.busy == 0 && state.pending.is_empty()) {
                changed.notify_all();
            }
        }
    })?;
    Ok(parallel::unshare(progress).tree)
}

impl<'a> Progress<'a> {
    fn record(&mut self, directory: EntryId, listing: Listing<'a>) {
        if let Some(meta) = listing.meta {
            self.tree[directory].meta = meta;
        }
        self.tree[directory].meta.xattrs = listing.xattrs;
        self.tree.attach(directory, listing.entries);
        if !listing.tasks.is_empty() {
            let ids: Vec<EntryId> = self.tree.children(directory).collect();
            self.pending.extend(listing.tasks.into_iter().rev().map(|(at, task)| Task { id: ids[at], ..task }));
        }
        self.busy -= 1;
    }
}

fn list<'a>(root: &Root, task: &Task<'a>, visitor: &dyn Visitor) -> io::Result<Listing<'a>> {
    let mut listing = Listing::default();
    let named = task.selection.map(|selection| &selection.named);
    let mut names: Vec<OsString> = named.into_iter().flat_map(BTreeMap::keys).cloned().collect();
    let directory = match root.read(&task.path) {
        Ok(directory) => {
            listing.xattrs = xattrs(Inode::Open(directory.as_fd()), || task.path.clone(), visitor);
            directory.into()
        }
        // A directory on the way to a source need not be readable.
        Err(error) if !task.whole && error.kind() == io::ErrorKind::PermissionDenied => root.directory(&task.path)?,
        Err(error) => return Err(error),
    };
    if task.whole {
        names.append(&mut list_directory(directory.as_fd())?);
        names.sort_unstable();
        names.dedup();
    }
    let may_be_volume = !task.whole
        || task.status.is_mount_point
        || names.binary_search_by(|name| name.as_os_str().cmp(PRIVATE.as_ref())).is_ok();
    if may_be_volume && visitor.enter(&task.path)? {
        let meta = Status::of(root.directory(&task.path)?)?.meta;
        return list(root, task, visitor).map(|listing| Listing { meta: Some(meta), ..listing });
    }
    listing.entries.reserve(names.len());
    for name in names {
        let selection = named.and_then(|named| named.get(&name));
        if let Err(error) = listing.add(task, directory.as_fd(), &name, selection, visitor) {
            visitor.unreadable(&task.path.join(name), &error);
        }
    }
    Ok(listing)
}

fn xattrs(inode: Inode, path: impl FnOnce() -> PathBuf, visitor: &dyn Visitor) -> Box<[super::Xattr]> {
    let (xattrs, failure) = inode.readable_xattrs();
    if let Some(error) = failure {
        visitor.lacks_xattrs(&path(), &error);
    }
    xattrs
}

impl<'a> Listing<'a> {
    fn add(
        &mut self,
        parent: &Task<'a>,
        directory: BorrowedFd<'_>,
        name: &OsStr,
        selection: Option<&'a Selection>,
        visitor: &dyn Visitor,
    ) -> io::Result<()> {
        let status = Status::at(directory, name)?;
        let admit = visitor.admit(&parent.path, &parent.status, name, &status);
        if admit == Admit::Skip {
            return Ok(());
        }
        let Some(mut entry) = status.to_entry(directory, name)? else { return Ok(()) };
        if parent.path.as_os_str().len() + 1 + name.len() > MAX_PATH {
            return Err(io::Error::other("its path is longer than the limit of 1 MiB"));
        }
        match entry.kind {
            Kind::File(_) => {}
            Kind::Directory if parent.depth == MAX_DEPTH => {
                return Err(io::Error::other("it lies deeper than the limit of 4,096 directory levels"));
            }
            Kind::Directory => {
                let whole = parent.whole && admit == Admit::Whole || selection.is_some_and(|selection| selection.whole);
                let (path, depth) = (parent.path.join(name), parent.depth + 1);
                self.tasks
                    .push((self.entries.len(), Task { id: EntryId::ROOT, path, depth, status, whole, selection }));
            }
            _ => entry.meta.xattrs = xattrs(Inode::Named(directory, name), || parent.path.join(name), visitor),
        }
        self.entries.push(entry);
        Ok(())
    }
}
