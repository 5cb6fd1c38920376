//! The regular files of a copy. Each gets the bytes and the metadata that its source has when it is opened.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Mutex;

use rustix::fs::FileType;

use super::source::CopySource;
use super::steering::warn_of_xattrs;
use super::supply::Supply;
use crate::error::{Result, is_disk_full};
use crate::parallel::{lock, unshare};
use crate::sink::directory::{Contents, Files, Job, Wanted};
use crate::tree::create::{Staged, not_kept};
use crate::tree::meta::Inode;
use crate::tree::{EntryId, Meta, Status};
use crate::volume::catalog::Mark;
use crate::volume::{Linking, guard};

/// The files that have been made.
#[derive(Default)]
pub struct Copied {
    pub files: u64,
    pub bytes: u64,
    pub links: u64,
}

pub struct CopiedFiles<'a> {
    source: &'a CopySource<'a>,
    supply: Supply<'a>,
    copied: Mutex<Copied>,
}

impl<'a> CopiedFiles<'a> {
    pub fn new(source: &'a CopySource<'a>, linking: Option<&'a Linking<'a>>) -> Self {
        Self { source, supply: Supply::new(source.from, linking), copied: Mutex::default() }
    }

    pub fn finish(self) -> Copied {
        unshare(self.copied)
    }

    fn copy(&self, files: &Files, id: EntryId, parent: BorrowedFd<'_>) -> io::Result<()> {
        let (from, tree) = (self.source.from, files.job.tree);
        let path = self.source.path(from, tree, id);
        let original = from.root.read(&path)?;
        let status = Status::of(&original)?;
        if status.file_type != FileType::RegularFile {
            return Err(guard::changed());
        }
        let (xattrs, failure) = Inode::Open(original.as_fd()).readable_xattrs();
        if let Some(error) = failure {
            warn_of_xattrs(&from.root.display(&path), &error, files.job.monitor);
        }
        let mut copy = Staged::new(parent)?;
        let link = self.supply.give(id, &original, &status, &copy.file)?;
        if Mark::of(&Status::of(&original)?) != Mark::of(&status) {
            return Err(guard::changed());
        }
        copy.finish()?;
        if copy.file.metadata()?.len() != status.size {
            return Err(not_kept());
        }
        let meta = Meta { xattrs, ..status.meta.clone() };
        // A tree goes to the disk as a whole, before it gets its name.
        let wanted = Wanted { meta: &meta, size: status.size, is_durable: !self.source.is_tree(), digest: None };
        files.publish_as(id, &mut copy, wanted)?;
        if let (Some(linking), Some((link, stored))) = (files.linking, link) {
            let path = self.source.path(self.source.to, tree, id);
            linking.record(link, stored, &copy.file, path).map_err(io::Error::other)?;
        }
        let mut copied = lock(&self.copied);
        copied.files += 1;
        copied.links += u64::from(link.is_some());
        copied.bytes = copied.bytes.saturating_add(status.size);
        Ok(())
    }
}

impl Contents for CopiedFiles<'_> {
    fn prepare(&mut self, files: &Files) -> Result<()> {
        let (source, Job { tree, plan, monitor, .. }) = (self.source, files.job);
        let with_data = Vec::from_iter(plan.new_files(tree).filter(|&id| tree[id].size() > 0));
        let bytes = with_data.iter().map(|&id| tree[id].size()).fold(0, u64::saturating_add);
        self.supply.stock_all(tree, with_data, |id| source.path(source.from, tree, id), monitor)?;
        monitor.phase("copying", Some(bytes));
        Ok(())
    }

    fn write(&self, files: &Files, id: EntryId, parent: BorrowedFd<'_>, _: &mut Vec<u8>) -> Result<()> {
        let in_words = |error| if is_disk_full(&error) { error } else { io::Error::other(guard::cause(&error)) };
        let outcome = self.copy(files, id, parent).map_err(in_words);
        files.job.monitor.advance(files.job.tree[id].size());
        files.job.monitor.proceed()?;
        files.job.settle(id, outcome)
    }

    fn write_unlinked(&self, files: &Files, id: EntryId, _: &Path, buffer: &mut Vec<u8>) -> Result<()> {
        match files.directories.parent(id) {
            Ok(parent) => self.write(files, id, parent.as_fd(), buffer),
            Err(error) => files.job.settle(id, Err(error)),
        }
    }
}
