//! Reading, writing and syncing the content of open files.

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use fuser::{INodeNo, RequestId};
use rustix::fs::FallocateFlags;

use super::check::Checks;
use super::handles::Handles;
use super::kernel::Kernel;
use super::link::OpenLink;
use super::nodes::Nodes;
use super::real_file::{RealFile, in_use};
use super::store_file::{StoreFile, seek_in};
use crate::text::cause;

/// Answers the requests for the content of open files.
pub struct FileData {
    pub nodes: Arc<Nodes>,
    pub handles: Arc<Handles>,
    pub kernel: Arc<Kernel>,
    pub checks: Arc<Checks>,
    pub read_only: bool,
    /// Whether the files beneath the mount are on a file system of the kernel itself.
    pub is_on_native_disk: bool,
}

/// The ranges of a content that a request needs and that have not arrived.
pub struct Wait {
    id: INodeNo,
    store: StoreFile,
    ranges: Vec<Range<u64>>,
}

impl FileData {
    /// Answers a read of a whole link by splicing, and returns whether it did. Other files are not spliced, because
    /// only a store file's pages are sure not to change on the way.
    pub fn read_by_splice(&self, id: INodeNo, request: RequestId, offset: u64, size: u32) -> bool {
        let (Ok(node), Some(device)) = (self.nodes.get(id), self.kernel.device.get()) else { return false };
        let slot = node.read();
        let Some(link) = slot.as_ref().and_then(|opened| opened.link.as_ref()).filter(|link| link.is_whole()) else {
            return false;
        };
        let range = offset..link.stub.size.min(offset + u64::from(size)).max(offset);
        let splice = |store| super::splice::reply(device.as_fd(), request, store, range.clone());
        let is_sent = link.store.arrived().is_some_and(splice);
        if is_sent {
            self.handles.pages.after_read(id, link, range);
        }
        is_sent
    }

    /// Returns what a request has to wait for, if the file is a link and it `needs` ranges that have not arrived.
    pub fn awaited(&self, id: INodeNo, needs: impl FnOnce(&OpenLink) -> Vec<Range<u64>>) -> Option<Wait> {
        let node = self.nodes.get(id).ok()?;
        let slot = node.read();
        let link = slot.as_ref()?.link.as_ref().filter(|link| link.store.arrived().is_none())?;
        let ranges = needs(link);
        (!ranges.is_empty()).then(|| Wait { id, store: link.store.clone(), ranges })
    }

    /// Waits on a thread of its own and with no lock, so that the mount and the file can be used meanwhile. Then `answer`
    /// is called, with EIO after any failure. Without a thread it is dropped, and its reply then says EIO too.
    pub fn after(self: &Arc<Self>, wait: Wait, answer: impl FnOnce(io::Result<&Self>) + Send + 'static) {
        let data = self.clone();
        let _ = std::thread::Builder::new().spawn(move || {
            match wait.ranges.into_iter().try_for_each(|range| wait.store.file_with(range).map(drop)) {
                Ok(()) => answer(Ok(&data)),
                Err(error) => {
                    data.checks.report(wait.id, &format!("cannot fetch its content: {}", cause(&error)));
                    answer(Err(rustix::io::Errno::IO.into()));
                }
            }
        });
    }

    pub fn read(&self, id: INodeNo, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let node = self.nodes.get(id)?;
        let slot = node.read();
        let opened = in_use(slot.as_ref())?;
        if let Some(link) = &opened.link {
            let length = link.read_at(&opened.file, buffer, offset).inspect_err(|error| {
                if link.store.arrived().is_some() {
                    self.checks.suspect(id, &format!("cannot read its store file: {}", cause(error)));
                }
            })?;
            self.handles.pages.after_read(id, link, offset..offset + length as u64);
            return Ok(length);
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

    pub fn write(&self, id: INodeNo, bytes: &[u8], offset: u64, unprivileged: bool) -> io::Result<usize> {
        self.handles.change(id, unprivileged, |RealFile { file, link, .. }| match link {
            Some(link) => link.write_at(file, bytes, offset),
            None => file.write_at(bytes, offset),
        })
    }

    pub fn allocate(&self, id: INodeNo, flags: FallocateFlags, range: Range<u64>) -> io::Result<()> {
        self.handles.change(id, false, |RealFile { file, link, .. }| match link {
            Some(link) => link.allocate(file, flags, range),
            None => Ok(rustix::fs::fallocate(file, flags, range.start, range.end - range.start)?),
        })
    }

    pub fn sync(&self, id: INodeNo, data_only: bool) -> io::Result<()> {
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
    pub fn flush(&self, id: INodeNo) -> io::Result<()> {
        if self.is_on_native_disk {
            // A native disk never has anything to report, and after this answer the kernel stops asking.
            return Err(rustix::io::Errno::NOSYS.into());
        }
        crate::sys::check_close(&in_use(self.nodes.get(id)?.read().as_ref())?.file)
    }

    /// Answers `SEEK_DATA` if `data` is set, and otherwise `SEEK_HOLE`.
    pub fn seek(&self, id: INodeNo, offset: u64, data: bool) -> io::Result<u64> {
        let node = self.nodes.get(id)?;
        let slot = node.read();
        match in_use(slot.as_ref())? {
            RealFile { file, link: Some(link), .. } => link.seek(file, offset, data),
            RealFile { file, .. } => Ok(seek_in(file, offset, data)?),
        }
    }
}
