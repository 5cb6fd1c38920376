//! The kernel's requests to a mounted archive. Nothing in it changes, so the kernel may cache all of it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fuser::{
    FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner, OpenFlags, ReplyAttr, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyXattr, Request,
};
use rustix::io::Errno;

use super::{OpenFile, Sets, join, split};
use crate::content::data_ranges;
use crate::filter::reply::{self, answer};
use crate::parallel::lock;
use crate::tree::meta::LINK_XATTR;
use crate::tree::{Entry, Kind, Xattr};

const TTL: Duration = Duration::from_secs(24 * 60 * 60);

/// `user.sis` is left out, as it is by restore.
fn xattrs(entry: &Entry) -> impl Iterator<Item = &Xattr> {
    entry.meta.xattrs.iter().filter(|xattr| xattr.name != LINK_XATTR)
}

// One line to a signature: the trait dictates them, and they would otherwise be most of the file.
#[rustfmt::skip]
impl Filesystem for Sets {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (place, parent) = split(parent);
        let child = self.view(place).and_then(|view| Ok(view.child(parent, name).ok_or(Errno::NOENT)?));
        let found = child.and_then(|inode| self.attributes(self.number(place, inode)));
        answer!(reply, found, |attributes| reply.entry(&TTL, &attributes, Generation(0)));
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.attributes(number), |attributes| reply.attr(&TTL, &attributes));
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        let target = self.with_entry(number, |entry| match &entry.kind {
            Kind::Symlink(target) => Ok(target.clone()),
            _ => Err(Errno::INVAL),
        });
        answer!(reply, target, |target| reply.data(target.as_bytes()));
    }

    fn readdir(&self, _: &Request, number: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let (place, inode) = split(number);
        answer!(reply, self.view(place), |view| {
            let parent = if inode == 0 { INodeNo::ROOT } else { join(place, view.parent(inode)) };
            let dots = [(".", number), ("..", parent)];
            let children = view.children(inode, (offset as usize).saturating_sub(dots.len()));
            let all = (dots.into_iter().skip(offset as usize))
                .map(|(name, number)| (OsStr::new(name), number, FileType::Directory))
                .chain(children.map(|(name, inode, kind)| (name, self.number(place, inode), kind)));
            for ((name, number, kind), next) in all.zip(offset + 1..) {
                if reply.add(number, next, kind, name) {
                    break;
                }
            }
            reply.ok()
        });
    }

    fn open(&self, _: &Request, number: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        answer!(reply, self.view(split(number).0), |view| {
            let first = || (0, Arc::new(OpenFile { view, recent: Mutex::default() }));
            lock(&self.open).entry(number).or_insert_with(first).0 += 1;
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        });
    }

    fn read(
        &self, _: &Request, number: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags, _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(reply, Sets::read(self, number, offset, size), |bytes| reply.data(&bytes));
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
        let found = self.with_entry(number, |entry| {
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
        let value = self.with_entry(number, |entry| {
            Ok(xattrs(entry).find(|xattr| xattr.name == name.as_bytes()).ok_or(Errno::NODATA)?.value.clone())
        });
        reply::xattr(reply, room, value);
    }

    fn listxattr(&self, _: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        let names = |entry: &Entry| xattrs(entry).flat_map(|xattr| xattr.name.iter().copied().chain([0])).collect();
        reply::xattr(reply, room, self.with_entry(number, |entry| Ok(names(entry))));
    }
}
