//! What one thread of a walk does at a time: list a directory, or look at a piece of a long listing.
//! No directory stays open between tasks, so a deep tree needs no more descriptors than a flat one.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;

use super::names::Names;
use super::visitor::{Admit, Selection, Visitor};
use crate::memory;
use crate::tree::meta::Inode;
use crate::tree::{Entry, Kind, MAX_DEPTH, MAX_PATH, Meta, PRIVATE, Root, Status, Xattr};

/// The most names that one task looks at.
const PIECE: usize = 512;

#[derive(Clone)]
pub struct Directory<'a> {
    pub path: PathBuf,
    pub depth: usize,
    pub status: Status,
    /// Whether all its names are wanted, and not only those that the selection has.
    pub whole: bool,
    pub selection: Option<&'a Selection>,
}

pub enum Task<'a> {
    /// Lists a directory, and looks at the first piece of its names.
    List(Directory<'a>),
    /// Looks at a later piece.
    Look(Arc<(Directory<'a>, Names)>, Range<usize>),
}

/// How long ago a directory was seen in its parent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Age {
    Fresh,
    /// In an earlier round. The caller may have spent hours on other entries since.
    Old,
}

/// What a task found.
#[derive(Default)]
pub struct Found<'a> {
    /// The metadata of the listed directory, where that may not be what its parent showed.
    pub meta: Option<Meta>,
    /// The xattrs of the listed directory.
    pub xattrs: Box<[Xattr]>,
    pub entries: Vec<Entry>,
    /// There is one for each directory among the entries, in their order.
    pub subdirectories: Vec<Task<'a>>,
    pub later_pieces: Vec<Task<'a>>,
}

impl<'a> Task<'a> {
    /// Sorts in tree order. It is the first path that this task has news of, with zeros in place of slashes.
    pub fn order(&self) -> Vec<u8> {
        let path = match self {
            Task::List(directory) => directory.path.clone(),
            Task::Look(listed, piece) => listed.0.path.join(listed.1.get(piece.start)),
        };
        let mut bytes = path.into_os_string().into_encoded_bytes();
        bytes.iter_mut().filter(|byte| **byte == b'/').for_each(|slash| *slash = 0);
        bytes
    }

    /// Failures go to the visitor.
    pub fn run(self, root: &Root, visitor: &dyn Visitor, age: Age) -> Found<'a> {
        let mut found = Found::default();
        match self {
            Task::List(directory) => {
                let is_stale = age == Age::Old && directory.depth > 0 && !root.has_detour_at(&directory.path);
                match if is_stale {
                    directory.look_again_and_list(root, visitor)
                } else {
                    directory.list(root, visitor)
                } {
                    Ok(listed) => found = listed,
                    Err(error) => visitor.unreadable(&directory.path, &error),
                }
            }
            Task::Look(listed, piece) => {
                let (directory, names) = &*listed;
                match root.directory(&directory.path) {
                    Ok(open) => directory.look_at(root, open.as_fd(), names, piece, visitor, &mut found),
                    Err(error) => piece.for_each(|at| visitor.unreadable(&directory.path.join(names.get(at)), &error)),
                }
            }
        }
        found
    }
}

impl<'a> Directory<'a> {
    fn list(&self, root: &Root, visitor: &dyn Visitor) -> io::Result<Found<'a>> {
        let mut found = Found::default();
        let open = match root.read(&self.path) {
            Ok(open) => {
                found.xattrs = xattrs(Inode::Open(open.as_fd()), || self.path.clone(), visitor);
                open.into()
            }
            // A directory on the way to a source need not be readable.
            Err(error) if !self.whole && error.kind() == io::ErrorKind::PermissionDenied => {
                root.directory(&self.path)?
            }
            Err(error) => return Err(error),
        };
        let mut names = Names::default();
        for name in self.selection.iter().flat_map(|selection| selection.named.keys()) {
            names.push(name)?;
        }
        if self.whole {
            names.read(open.as_fd())?;
        }
        names.sort();
        let may_be_volume = !self.whole || self.status.is_mount_point || names.contains(PRIVATE.as_ref());
        if may_be_volume && visitor.enter(&self.path)? {
            return self.list(root, visitor);
        }
        if root.has_detour_at(&self.path) {
            found.meta = Some(Status::of(&open)?.meta);
        }
        visitor.sift(&self.path, &mut names);

        let (count, length) = (names.len(), PIECE.min(memory::batch_entries()));
        self.look_at(root, open.as_fd(), &names, 0..count.min(length), visitor, &mut found);
        if count > length {
            let listed = Arc::new((self.clone(), names));
            for start in (length..count).step_by(length) {
                found.later_pieces.push(Task::Look(listed.clone(), start..count.min(start + length)));
            }
        }
        Ok(found)
    }

    /// It may be another directory by now, or have had a file system mounted or unmounted.
    fn look_again_and_list(&self, root: &Root, visitor: &dyn Visitor) -> io::Result<Found<'a>> {
        let (now, mut whole) = (root.status_of(root.directory(&self.path)?, &self.path)?, self.whole);
        if self.status.is_mount_point && !now.is_mount_point {
            return Err(io::Error::other("its file system was unmounted before it was read"));
        } else if now.is_mount_point && !self.status.is_mount_point {
            let (parent, name) = (self.path.parent().unwrap_or(&self.path), self.path.file_name().unwrap_or_default());
            let is_named = self.selection.is_some_and(|selection| selection.whole);
            whole &= is_named || visitor.admit(parent, &self.status, name, &now) == Admit::Whole;
        }
        let meta = now.meta.clone();
        let mut found = Self { status: now, whole, ..self.clone() }.list(root, visitor)?;
        found.meta.get_or_insert(meta);
        Ok(found)
    }

    fn look_at(
        &self,
        root: &Root,
        open: BorrowedFd<'_>,
        names: &Names,
        piece: Range<usize>,
        visitor: &dyn Visitor,
        found: &mut Found<'a>,
    ) {
        found.entries.reserve(piece.len());
        for name in piece.map(|position| names.get(position)) {
            let status = root.status_in(open, &self.path, name);
            if let Err(error) = status.and_then(|status| self.add(open, name, status, visitor, found)) {
                visitor.unreadable(&self.path.join(name), &error);
            }
        }
    }

    fn add(
        &self,
        open: BorrowedFd<'_>,
        name: &OsStr,
        status: Status,
        visitor: &dyn Visitor,
        found: &mut Found<'a>,
    ) -> io::Result<()> {
        let admit = visitor.admit(&self.path, &self.status, name, &status);
        if admit == Admit::Skip {
            return Ok(());
        }
        let Some(mut entry) = status.to_entry(open, name)? else { return Ok(()) };
        if self.path.as_os_str().len() + 1 + name.len() > MAX_PATH {
            return Err(io::Error::other("its path is longer than the limit of 1 MiB"));
        }
        match entry.kind {
            Kind::File(_) => {}
            Kind::Directory if self.depth == MAX_DEPTH => {
                return Err(io::Error::other("it lies deeper than the limit of 4,096 directory levels"));
            }
            Kind::Directory => {
                let selection = self.selection.and_then(|selection| selection.named.get(name));
                let whole = self.whole && admit == Admit::Whole || selection.is_some_and(|selection| selection.whole);
                let (path, depth) = (self.path.join(name), self.depth + 1);
                found.subdirectories.push(Task::List(Directory { path, depth, status, whole, selection }));
            }
            _ => entry.meta.xattrs = xattrs(Inode::Named(open, name), || self.path.join(name), visitor),
        }
        found.entries.push(entry);
        Ok(())
    }
}

fn xattrs(inode: Inode, path: impl FnOnce() -> PathBuf, visitor: &dyn Visitor) -> Box<[Xattr]> {
    let (xattrs, failure) = inode.readable_xattrs();
    if let Some(error) = failure {
        visitor.lacks_xattrs(&path(), &error);
    }
    xattrs
}
