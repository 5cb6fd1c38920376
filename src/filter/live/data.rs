//! Reading, writing and syncing the content of open files.

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use fuser::{INodeNo, RequestId};
use rustix::fs::{FallocateFlags, SeekFrom};

use super::Filter;
use super::access::drop_privileges;
use super::handles::{Opened, in_use};
use super::worker::Job;

impl Filter {
    /// Answers a read of a whole link, if it can. Only a store file's pages are sure not to change on the way.
    pub(super) fn read_by_splice(&self, id: INodeNo, request: RequestId, offset: u64, size: u32) -> bool {
        let (Ok(node), Some(device)) = (self.nodes.get(id), self.device.get()) else { return false };
        let slot = node.read();
        slot.as_ref().and_then(|opened| opened.link.as_ref()).filter(|link| link.is_whole()).is_some_and(|link| {
            let end = link.stub.size.min(offset + u64::from(size)).max(offset);
            super::splice::reply(device.as_fd(), request, &link.store, offset..end)
        })
    }

    pub(super) fn read(&self, id: INodeNo, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let node = self.nodes.get(id)?;
        let slot = node.read();
        let opened = in_use(slot.as_ref())?;
        if let Some(link) = &opened.link {
            return link.read_at(&opened.file, buffer, offset).inspect_err(|error| {
                self.suspect(id, &format!("cannot read its store file: {}", crate::text::cause(error)));
            });
        }
        // The kernel takes a short answer for the end of the file.
        let mut length = 0;
        while length < buffer.len() {
            match opened.file.read_at(&mut buffer[length..], offset + length as u64)? {
                0 => break,
                more => length += more,
            }
        }
        Ok(length)
    }

    /// Runs a change to the content of an open file.
    pub(super) fn change<T>(
        &self,
        id: INodeNo,
        unprivileged: bool,
        change: impl FnOnce(&mut Opened) -> io::Result<T>,
    ) -> io::Result<T> {
        let node = self.nodes.get(id)?;
        self.with_file(&node, true, |opened| {
            self.clear_setuid(id, opened, unprivileged)?;
            let outcome = change(opened);
            if opened.is_partial_link() && !std::mem::replace(&mut opened.sync_is_due, true) {
                self.worker.send(Job::Sync(node.clone()));
            }
            outcome
        })
    }

    /// For a caller without the privilege to keep them, a change clears setuid and setgid.
    pub(super) fn clear_setuid(&self, id: INodeNo, opened: &Opened, unprivileged: bool) -> io::Result<()> {
        if unprivileged && drop_privileges(&opened.file)? {
            self.expire_attributes(id);
        }
        Ok(())
    }

    pub(super) fn write(&self, id: INodeNo, bytes: &[u8], offset: u64, unprivileged: bool) -> io::Result<usize> {
        self.change(id, unprivileged, |Opened { file, link, .. }| match link {
            Some(link) => link.write_at(file, bytes, offset),
            None => file.write_at(bytes, offset),
        })
    }

    pub(super) fn allocate(&self, id: INodeNo, flags: FallocateFlags, range: Range<u64>) -> io::Result<()> {
        self.change(id, false, |Opened { file, link, .. }| match link {
            Some(link) => link.allocate(file, flags, range),
            None => Ok(rustix::fs::fallocate(file, flags, range.start, range.end - range.start)?),
        })
    }

    pub(super) fn truncate(&self, opened: &mut Opened, size: u64) -> io::Result<()> {
        let Some(link) = &mut opened.link else {
            let was_empty = opened.file.metadata()?.len() == 0;
            opened.file.set_len(size)?;
            // At once, because a new disk image may stay open for long.
            return if was_empty { opened.mark_zeros().or(Ok(())) } else { Ok(()) };
        };
        link.truncate(&opened.file, size)?;
        if size == 0 {
            let link = link.stub.link;
            opened.make_plain()?;
            self.unlinked(&opened.file, link);
        }
        Ok(())
    }

    pub(super) fn sync(&self, id: INodeNo, data_only: bool) -> io::Result<()> {
        let node = self.nodes.get(id)?;
        let mut slot = node.write();
        let opened = in_use(slot.as_mut())?;
        if let Some(link) = opened.link.as_mut().filter(|_| !self.read_only) {
            return link.sync(&opened.file);
        }
        // Others may use a plain file while it is synced. If it was a link, the loss of its xattr must be durable
        // too; but emptying it changed its size, which `fdatasync` commits with the rest of the inode.
        let file = opened.file.try_clone()?;
        drop(slot);
        if data_only { file.sync_data() } else { file.sync_all() }
    }

    /// Passes on what a `close` of the real file would report.
    pub(super) fn flush(&self, id: INodeNo) -> io::Result<()> {
        if self.is_on_native_disk {
            // There is never anything to report, and after this answer the kernel asks no more.
            return Err(rustix::io::Errno::NOSYS.into());
        }
        crate::sys::check_close(&in_use(self.nodes.get(id)?.read().as_ref())?.file)
    }

    /// `SEEK_DATA` or `SEEK_HOLE`.
    pub(super) fn seek(&self, id: INodeNo, offset: u64, data: bool) -> io::Result<u64> {
        let node = self.nodes.get(id)?;
        let slot = node.read();
        match in_use(slot.as_ref())? {
            Opened { file, link: Some(link), .. } => link.seek(file, offset, data),
            Opened { file, .. } => {
                Ok(rustix::fs::seek(file, if data { SeekFrom::Data(offset) } else { SeekFrom::Hole(offset) })?)
            }
        }
    }
}
