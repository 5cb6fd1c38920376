//! The kernel's requests to a mounted archive. Nothing in it changes, so the kernel may cache all of it.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fuser::{
    FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner, OpenFlags, ReplyAttr, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyXattr, Request,
};
use rustix::io::Errno;

use super::inodes::{InSet, Inodes};
use crate::archive::Recent;
use crate::content::data_ranges;
use crate::filter::reply::{self, answer};
use crate::parallel::lock;
use crate::tree::meta::LINK_XATTR;
use crate::tree::{Entry, Kind, Xattr};

const TTL: Duration = Duration::from_secs(24 * 60 * 60);

/// It keeps its entry in memory, which may have a long list of chunks.
struct OpenFile {
    at: InSet,
    recent: Mutex<Recent>,
}

pub struct MountedSets {
    inodes: Inodes,
    /// With the number of handles.
    open: Mutex<HashMap<INodeNo, (usize, Arc<OpenFile>)>>,
}

impl MountedSets {
    pub fn new(inodes: Inodes) -> Self {
        Self { inodes, open: Mutex::default() }
    }

    /// The offsets 1 and 2 are those after `.` and `..`.
    fn fill(&self, number: INodeNo, offset: u64, reply: &mut ReplyDirectory) -> std::io::Result<()> {
        for (next, name, inode) in [(1, ".", number), (2, "..", self.inodes.parent(number)?)] {
            if offset < next && reply.add(inode, next, FileType::Directory, name) {
                return Ok(());
            }
        }
        self.inodes
            .list(number, offset.saturating_sub(2), |name, inode, kind, next| reply.add(inode, next + 2, kind, name))
    }
}

/// `user.sis` is left out, as it is by restore.
fn xattrs(entry: &Entry) -> impl Iterator<Item = &Xattr> {
    entry.meta.xattrs.iter().filter(|xattr| xattr.name != LINK_XATTR)
}

// One line to a signature: the trait dictates them, and they would otherwise be most of the file.
#[rustfmt::skip]
impl Filesystem for MountedSets {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.inodes.look_up(parent, name);
        answer!(reply, found, |attributes| reply.entry(&TTL, &attributes, Generation(0)));
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.inodes.attributes(number), |attributes| reply.attr(&TTL, &attributes));
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        let target = self.inodes.with_entry(number, |entry| match &entry.kind {
            Kind::Symlink(target) => Ok(target.clone()),
            _ => Err(Errno::INVAL),
        });
        answer!(reply, target, |target| reply.data(target.as_bytes()));
    }

    fn readdir(&self, _: &Request, number: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        answer!(reply, self.fill(number, offset, &mut reply), |()| reply.ok());
    }

    fn open(&self, _: &Request, number: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        answer!(reply, self.inodes.in_set(number).and_then(|at| Ok(at.ok_or(Errno::INVAL)?)), |at| {
            let first = || (0, Arc::new(OpenFile { at, recent: Mutex::default() }));
            lock(&self.open).entry(number).or_insert_with(first).0 += 1;
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        });
    }

    fn read(
        &self, _: &Request, number: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags, _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let open = lock(&self.open).get(&number).map(|(_, file)| file.clone()).ok_or(Errno::BADF.into());
        let bytes = open.and_then(|file| self.inodes.read(&file.at, offset, size, &mut lock(&file.recent)));
        answer!(reply, bytes, |bytes| reply.data(&bytes));
    }

    fn release(
        &self, _: &Request, number: INodeNo, _: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty,
    ) {
        let mut open = lock(&self.open);
        if let Some((handles, file)) = open.remove(&number).filter(|(handles, _)| *handles > 1) {
            open.insert(number, (handles - 1, file));
        }
        reply.ok();
    }

    fn lseek(&self, _: &Request, number: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let found = self.inodes.with_entry(number, |entry| {
            let offset = offset as u64;
            let file = entry.file().filter(|file| offset < file.size).ok_or(Errno::NXIO)?;
            let data = data_ranges(file.holes(), offset..file.size).next();
            match whence {
                libc::SEEK_DATA => data.map(|data| data.start).ok_or(Errno::NXIO),
                _ => Ok(data.filter(|data| data.start == offset).map_or(offset, |data| data.end)),
            }
        });
        answer!(reply, found, |found| reply.offset(found as i64));
    }

    fn getxattr(&self, _: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let value = self.inodes.with_entry(number, |entry| {
            Ok(xattrs(entry).find(|xattr| xattr.name == name.as_bytes()).ok_or(Errno::NODATA)?.value.clone())
        });
        reply::xattr(reply, room, value);
    }

    fn listxattr(&self, _: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        let names = |entry: &Entry| xattrs(entry).flat_map(|xattr| xattr.name.iter().copied().chain([0])).collect();
        reply::xattr(reply, room, self.inodes.with_entry(number, |entry| Ok(names(entry))));
    }
}
