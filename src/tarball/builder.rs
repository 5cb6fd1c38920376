//! Turns members, in any order, into the tree that extracting them would leave. None can reach outside it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::{Body, names};
use crate::error::TarError;
use crate::tree::{Entry, Kind, MAX_DEPTH, Meta, Stamp, Time};

/// An index into [`Builder::inodes`].
type InodeId = usize;
const ROOT: InodeId = 0;

/// Bytes of memory, here and in the tree together.
const PER_NAME: usize = 350;
const PER_XATTR: usize = 160;

struct Inode {
    kind: Kind,
    meta: Meta,
    names: u32,
}

pub struct Builder {
    /// The memory that further names may take. A small compressed tar can list any number of large ones.
    budget: u64,
    inodes: Vec<Inode>,
    /// From a directory and a name in it.
    names: BTreeMap<(InodeId, Box<[u8]>), InodeId>,
}

impl Builder {
    pub fn new(budget: u64) -> Self {
        Self { budget, inodes: Vec::new(), names: BTreeMap::new() }
    }

    /// A later member takes the place of an earlier one of the same name, whose other names keep what they had.
    pub fn add(&mut self, path: &[u8], body: Body, meta: Meta) -> Result<(), TarError> {
        self.place(path, body, meta).map_err(|why| TarError::Misplaced { member: OsStr::from_bytes(path).into(), why })
    }

    fn place(&mut self, path: &[u8], body: Body, meta: Meta) -> Result<(), &'static str> {
        let is_directory = matches!(body, Body::Inode(Kind::Directory));
        if names(path).any(|name| name == b"..") {
            return Err("points outside the tree");
        }
        if is_directory && names(path).count() > MAX_DEPTH {
            return Err("is past the limit of 4,096 directory levels");
        }
        if self.inodes.is_empty() {
            self.imply_directory(meta.mtime);
        }
        let mut parents = names(path);
        let Some(name) = parents.next_back() else {
            self.inodes[ROOT].meta = meta;
            return if is_directory { Ok(()) } else { Err("has no name") };
        };
        let key = (parents.try_fold(ROOT, |parent, name| self.enter(parent, name, meta.mtime))?, name.into());
        let old = self.names.get(&key).copied();
        if let Some(old) = old.filter(|&old| self.inodes[old].kind == Kind::Directory) {
            if is_directory {
                self.inodes[old].meta = meta;
                return self.spend(0, old);
            }
            if self.names.range((old, Box::default())..(old + 1, Box::default())).next().is_some() {
                return Err("would replace a directory that is not empty");
            }
        }
        let new = match body {
            Body::Inode(kind) => self.push(kind, meta),
            Body::HardLink(target) => self.link(&target)?,
        };
        self.name(key, new)
    }

    fn name(&mut self, key: (InodeId, Box<[u8]>), id: InodeId) -> Result<(), &'static str> {
        self.spend(key.1.len(), id)?;
        if let Some(old) = self.names.insert(key, id) {
            self.inodes[old].names -= 1;
        }
        Ok(())
    }

    /// Each name of an inode gets its own copy of it in the tree.
    fn spend(&mut self, name: usize, id: InodeId) -> Result<(), &'static str> {
        let Inode { kind, meta, .. } = &self.inodes[id];
        let xattrs: usize = meta.xattrs.iter().map(|it| PER_XATTR + it.name.len() + it.value.len()).sum();
        let layout = match kind {
            Kind::File(file) => 2 * (size_of_val(file.holes()) + size_of_val(file.chunks())),
            Kind::Symlink(target) => target.len(),
            _ => 0,
        };
        let left = self.budget.checked_sub((PER_NAME + name + xattrs + layout) as u64);
        self.budget = left.ok_or("makes the list of files too large for this machine's memory")?;
        Ok(())
    }

    fn push(&mut self, kind: Kind, meta: Meta) -> InodeId {
        self.inodes.push(Inode { kind, meta, names: 1 });
        self.inodes.len() - 1
    }

    /// A directory that the tar does not list. It takes its first member's time, so that a tar always gives one tree.
    fn imply_directory(&mut self, mtime: Time) -> InodeId {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        self.push(Kind::Directory, Meta { mode: 0o755, uid, gid, mtime, xattrs: Box::default() })
    }

    fn enter(&mut self, parent: InodeId, name: &[u8], mtime: Time) -> Result<InodeId, &'static str> {
        let key = (parent, name.into());
        let Some(&found) = self.names.get(&key) else {
            let implied = self.imply_directory(mtime);
            return self.name(key, implied).map(|()| implied);
        };
        match self.inodes[found].kind {
            Kind::Directory => Ok(found),
            Kind::Symlink(_) => Err("lies behind a symlink, so it could point outside the tree"),
            _ => Err("lies below something that is not a directory"),
        }
    }

    fn link(&mut self, target: &[u8]) -> Result<InodeId, &'static str> {
        if names(target).any(|name| name == b"..") {
            return Err("is a hard link that points outside the tree");
        }
        let found = names(target).try_fold(ROOT, |parent, name| self.names.get(&(parent, name.into())).copied());
        let found = found.filter(|&found| self.inodes[found].kind != Kind::Directory);
        let found = found.ok_or("is a hard link to a file that the tar does not hold")?;
        self.inodes[found].names += 1;
        Ok(found)
    }

    pub fn finish(mut self) -> Extracted {
        if self.inodes.is_empty() {
            self.imply_directory(Time::now());
        }
        Extracted { inodes: self.inodes, names: self.names, open: None }
    }
}

/// The entries of the finished tree in tree order, each with its depth.
pub struct Extracted {
    inodes: Vec<Inode>,
    /// The names that are still to be given.
    names: BTreeMap<(InodeId, Box<[u8]>), InodeId>,
    /// The open directories from the root down, once the root has been given.
    open: Option<Vec<InodeId>>,
}

impl Extracted {
    fn entry(&mut self, name: &[u8], id: InodeId) -> Entry {
        let Inode { kind, meta, names } = &mut self.inodes[id];
        let (kind, meta, inode) = match *names {
            1 => (std::mem::replace(kind, Kind::Fifo), std::mem::take(meta), 0),
            _ => (kind.clone(), meta.clone(), id as u64),
        };
        let stamp = Stamp { inode, names: *names, ..Stamp::default() };
        Entry { name: OsStr::from_bytes(name).into(), kind, meta, stamp }
    }
}

impl Iterator for Extracted {
    type Item = (usize, Entry);

    fn next(&mut self) -> Option<Self::Item> {
        let Some(open) = &mut self.open else {
            self.open = Some(vec![ROOT]);
            return Some((0, self.entry(b"", ROOT)));
        };
        loop {
            let (depth, directory) = (open.len(), *open.last()?);
            let inside = (directory, Box::default())..(directory + 1, Box::default());
            let Some(((_, name), id)) = self.names.extract_if(inside, |_, _| true).next() else {
                open.pop();
                continue;
            };
            if self.inodes[id].kind == Kind::Directory {
                open.push(id);
            }
            return Some((depth, self.entry(&name, id)));
        }
    }
}
