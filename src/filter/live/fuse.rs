//! Turns each of the kernel's requests into a call on one part of the filter, and its outcome into a reply.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation,
    INodeNo, KernelConfig, LockOwner, OpenFlags, Owner, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request,
    TimeOrNow, WriteFlags,
};
use rustix::fs::{self, AtFlags, FallocateFlags, OFlags, RenameFlags, XattrFlags};

use super::attributes::{Attributes, Changes};
use super::backpointers::Backpointers;
use super::caller::{Caller, as_user};
use super::copy::RangeCopier;
use super::data::FileData;
use super::expiry::{BRIEF, Expiry};
use super::handles::{Caching, Handles};
use super::kernel::Kernel;
use super::listing::{Listed, Lister};
use super::lookout::Lookout;
use super::names::{Creation, Lookup, Namespace};
use super::nodes::Nodes;
use crate::filter::reply::{self, answer};

/// Handles have no state of their own. Everyone who has a file open shares the state of its node.
const HANDLE: FileHandle = FileHandle(0);

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// The file system as the kernel sees it. Each field answers one kind of request.
pub struct Filter {
    /// The user that the filter runs as.
    pub own: Owner,
    pub kernel: Arc<Kernel>,
    pub lookout: Lookout,
    pub expiry: Arc<Expiry>,
    pub nodes: Arc<Nodes>,
    pub backpointers: Arc<Backpointers>,
    pub attributes: Arc<Attributes>,
    pub namespace: Arc<Namespace>,
    pub lister: Lister,
    pub handles: Arc<Handles>,
    pub data: Arc<FileData>,
    pub copier: RangeCopier,
}

fn caller(request: &Request) -> Caller {
    Caller { uid: request.uid().unwrap_or(u32::MAX), gid: request.gid().unwrap_or(u32::MAX), pid: request.pid() }
}

fn user(request: &Request) -> Owner {
    let Caller { uid, gid, .. } = caller(request);
    Owner { uid, gid }
}

fn open_flags(bits: i32) -> OFlags {
    OFlags::from_bits_retain(bits as u32)
}

fn done(reply: ReplyEmpty, outcome: io::Result<()>) {
    answer!(reply, outcome, |()| reply.ok());
}

fn read(data: &FileData, id: INodeNo, offset: u64, size: u32, reply: ReplyData) {
    BUFFER.with_borrow_mut(|buffer| {
        buffer.resize(buffer.len().max(size as usize), 0);
        let read = data.read(id, &mut buffer[..size as usize], offset);
        answer!(reply, read, |length| reply.data(&buffer[..length]));
    });
}

impl Filter {
    /// Returns how long the kernel may keep what it is told of a node.
    fn time_for(&self, id: INodeNo) -> Duration {
        self.nodes.get(id).map_or(BRIEF, |node| self.expiry.time_for(&node))
    }

    fn entry(&self, reply: ReplyEntry, outcome: io::Result<Lookup>) {
        answer!(reply, outcome, |(found, generation)| reply.entry(&self.time_for(found.ino), &found, generation));
    }

    fn created(&self, reply: ReplyCreate, outcome: io::Result<(Lookup, FopenFlags)>) {
        answer!(reply, outcome, |((made, generation), how)| {
            reply.created(&self.time_for(made.ino), &made, generation, HANDLE, how);
        });
    }
}

/// The answer that lets the kernel remember that a name is missing: inode 0, whose attributes mean nothing.
fn nothing() -> FileAttr {
    FileAttr {
        ino: INodeNo(0),
        size: 0,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: FileType::RegularFile,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}

// The signatures are packed by hand, because the trait dictates them and they would otherwise be most of the file.
#[rustfmt::skip]
impl Filesystem for Filter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.kernel.negotiate(config, self.own.uid == 0);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _answering = self.lookout.answering();
        let directory = self.nodes.directory(parent);
        let found = directory.and_then(|directory| self.namespace.look_up(parent, &directory, name));
        if found.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
            && let Some(time) = self.expiry.note_missing(parent, name)
        {
            return reply.entry(&time, &nothing(), Generation(0));
        }
        self.entry(reply, found);
    }

    fn forget(&self, _: &Request, id: INodeNo, lookups: u64) {
        self.backpointers.forget(id, lookups);
    }

    fn getattr(&self, _: &Request, id: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _answering = self.lookout.answering();
        answer!(reply, self.attributes.get(id), |now| reply.attr(&self.time_for(id), &now));
    }

    fn setattr(
        &self, _: &Request, id: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>, size: Option<u64>,
        atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>, _: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>,
        unprivileged: bool, reply: ReplyAttr,
    ) {
        let _answering = self.lookout.answering();
        let changes = Changes { mode, uid, gid, size, atime, mtime };
        answer!(reply, self.attributes.set(id, &changes, unprivileged), |now| reply.attr(&self.time_for(id), &now));
    }

    fn readlink(&self, _: &Request, id: INodeNo, reply: ReplyData) {
        answer!(reply, self.attributes.read_link(id), |target| reply.data(&target));
    }

    fn mknod(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let kind = fs::FileType::from_raw_mode(mode);
        let make = |directory: &_, mode| fs::mknodat(directory, name, kind, mode, device.into());
        self.entry(reply, self.namespace.make(parent, name, Creation { owner, mode, umask }, make));
    }

    fn mkdir(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner, reply: ReplyEntry,
    ) {
        let _answering = self.lookout.answering();
        let make = |directory: &_, mode| fs::mkdirat(directory, name, mode);
        self.entry(reply, self.namespace.make(parent, name, Creation { owner, mode, umask }, make));
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let make = |directory: &_, _| fs::symlinkat(target, directory, name);
        self.entry(reply, self.namespace.make(parent, name, Creation { owner, mode: 0, umask: 0 }, make));
    }

    fn create(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        let _answering = self.lookout.answering();
        let made = self.namespace.create(parent, Some(name), Creation { owner, mode, umask }, open_flags(flags));
        self.created(reply, made);
    }

    fn tmpfile(
        &self, _: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        self.created(reply, self.namespace.create(parent, None, Creation { owner, mode, umask }, open_flags(flags)));
    }

    fn link(&self, _: &Request, id: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, self.namespace.link(id, parent, name));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _answering = self.lookout.answering();
        done(reply, self.namespace.remove(parent, name, AtFlags::empty()));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.namespace.remove(parent, name, AtFlags::REMOVEDIR));
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: fuser::RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let flags = RenameFlags::from_bits_retain(flags.bits());
        done(reply, self.namespace.rename((parent, name), (new_parent, new_name), flags));
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, unprivileged: bool, reply: ReplyOpen) {
        let _answering = self.lookout.answering();
        // The kernel writes to a passthrough file with the rights of whoever registered it.
        let backing = |file: &_| as_user(self.own, user(request), || reply.open_backing(file));
        let outcome = self.handles.open(id, open_flags(flags.0), unprivileged, backing);
        answer!(reply, outcome, |caching| match caching {
            Caching::Passthrough(backing) => reply.opened_passthrough(HANDLE, FopenFlags::empty(), &backing),
            Caching::Served(how) => reply.opened(HANDLE, how),
        });
    }

    fn read(
        &self, request: &Request, id: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let _answering = self.lookout.answering();
        if self.data.read_by_splice(id, request.unique(), offset, size) {
            // Dropping the reply would answer a second time. It owns nothing but a count on the connection.
            return std::mem::forget(reply);
        }
        match self.data.awaited(id, |link| link.awaited_by_read(offset..offset.saturating_add(size.into()))) {
            None => read(&self.data, id, offset, size, reply),
            Some(wait) => self.data.after(wait, move |data| {
                answer!(reply, data, |data| read(data, id, offset, size, reply));
            }),
        }
    }

    fn write(
        &self, request: &Request, id: INodeNo, _: FileHandle, offset: u64, bytes: &[u8], how: WriteFlags,
        flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let _answering = self.lookout.answering();
        let (own, user) = (self.own, user(request));
        let write = move |data: &FileData, bytes: &[u8]| {
            let unprivileged = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
            let written = as_user(own, user, || data.write(id, bytes, offset, unprivileged))?;
            // On a file that bypasses its cache the kernel leaves `O_SYNC` to the filter.
            if flags.0 & libc::O_DSYNC != 0 {
                data.sync(id, false)?;
            }
            io::Result::Ok(written as u32)
        };
        let Some(wait) = self.data.awaited(id, |link| link.awaited_by_write(offset..offset + bytes.len() as u64)) else {
            return answer!(reply, write(&self.data, bytes), |written| reply.written(written));
        };
        let bytes = bytes.to_vec();
        self.data.after(wait, move |data| {
            answer!(reply, data.and_then(|data| write(data, &bytes)), |written| reply.written(written));
        });
    }

    fn fallocate(
        &self, request: &Request, id: INodeNo, _: FileHandle, offset: u64, length: u64, mode: i32, reply: ReplyEmpty,
    ) {
        let flags = FallocateFlags::from_bits_retain(mode as u32);
        let (own, user) = (self.own, user(request));
        let allocate = move |data: &FileData| as_user(own, user, || data.allocate(id, flags, offset..offset + length));
        let zeroes = flags.intersects(FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE);
        match self.data.awaited(id, |link| link.awaited_by_write(offset..offset + length)).filter(|_| zeroes) {
            None => done(reply, allocate(&self.data)),
            Some(wait) => self.data.after(wait, move |data| done(reply, data.and_then(allocate))),
        }
    }

    fn lseek(&self, _: &Request, id: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        answer!(reply, self.data.seek(id, offset, whence == libc::SEEK_DATA), |found| reply.offset(found as i64));
    }

    fn copy_file_range(
        &self, request: &Request, source: INodeNo, _: FileHandle, from: u64, target: INodeNo, _: FileHandle, to: u64,
        length: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let length = length.min(u64::from(u32::MAX) & !0xfff);
        let copied = as_user(self.own, user(request), || self.copier.copy((source, from), (target, to), length));
        answer!(reply, copied, |copied| reply.written(copied as u32));
    }

    fn fsync(&self, _: &Request, id: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        done(reply, self.data.sync(id, data_only));
    }

    fn flush(&self, _: &Request, id: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        done(reply, self.data.flush(id));
    }

    fn release(
        &self, _: &Request, id: INodeNo, _: FileHandle, flags: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty,
    ) {
        let _answering = self.lookout.answering();
        done(reply, self.handles.release(id, open_flags(flags.0)));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        // After this refusal the kernel opens directories without asking, and caches their listings.
        if self.expiry.is_lasting() { reply.error(Errno::ENOSYS) } else { reply.opened(HANDLE, FopenFlags::empty()) }
    }

    fn readdir(&self, _: &Request, id: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let add = |_: &_, name: Listed| !reply.add(name.number, name.next, name.kind, name.name);
        let listed = self.lister.list(id, offset, add);
        answer!(reply, listed, |()| reply.ok());
    }

    fn readdirplus(&self, _: &Request, id: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        let _answering = self.lookout.answering();
        let add = |name: &Listed, (attributes, generation): &Lookup| {
            !reply.add(attributes.ino, name.next, name.name, &self.time_for(attributes.ino), attributes, *generation)
        };
        let listed = self.lister.list_and_look_up(id, offset, add);
        answer!(reply, listed, |()| reply.ok());
    }

    fn fsyncdir(&self, _: &Request, id: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.lister.sync_directory(id));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(reply, fs::fstatvfs(&self.nodes.tree).map_err(io::Error::from), |disk| reply.statfs(
            disk.f_blocks, disk.f_bfree, disk.f_bavail, disk.f_files, disk.f_ffree,
            disk.f_bsize as u32, disk.f_namemax as u32, disk.f_frsize as u32,
        ));
    }

    fn getxattr(&self, _: &Request, id: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _answering = self.lookout.answering();
        reply::xattr(reply, room, self.attributes.xattr(id, name));
    }

    fn listxattr(&self, request: &Request, id: INodeNo, room: u32, reply: ReplyXattr) {
        reply::xattr(reply, room, self.attributes.xattr_names(id, caller(request)));
    }

    fn setxattr(
        &self, request: &Request, id: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty,
    ) {
        let flags = XattrFlags::from_bits_retain(flags as u32);
        done(reply, self.attributes.set_xattr(id, name, value, flags, caller(request)));
    }

    fn removexattr(&self, _: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.attributes.remove_xattr(id, name));
    }
}
