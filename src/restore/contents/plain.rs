//! Regular files outside a volume's store: plain ones, and clones of each other where the file system has them.

use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Mutex;

use super::earlier::{EarlierFiles, clone_group, copy_first_name};
use super::small::SmallFiles;
use super::unpack::{ByContent, unpack};
use crate::archive::Archive;
use crate::error::Result;
use crate::parallel::{self, lock};
use crate::sink::directory::{Contents, Files, Sharing};
use crate::tree::EntryId;

pub struct PlainFiles<'a> {
    archive: &'a Archive<'a>,
    earlier: &'a EarlierFiles<'a>,
    /// How much storage unfinished files may take at once.
    room: u64,
    small: SmallFiles,
    /// The bytes in files whose content another restored file has too.
    pub repeated_bytes: u64,
}

impl<'a> PlainFiles<'a> {
    pub fn new(archive: &'a Archive<'a>, earlier: &'a EarlierFiles<'a>, room: u64) -> Self {
        Self { archive, earlier, room, small: SmallFiles::default(), repeated_bytes: 0 }
    }
}

impl Contents for PlainFiles<'_> {
    fn prepare(&mut self, files: &Files) -> Result<()> {
        let by_content = ByContent::of(files);
        files.job.monitor.phase("restoring", Some(by_content.bytes(files)));
        let (mut from_archive, mut from_earlier) = (Vec::new(), Vec::new());
        for group in by_content.groups(files) {
            let data = files.data(group[0]);
            let earlier = self.earlier.find(data, files.sharing)?;
            let repeats = group.len() as u64 - u64::from(earlier.is_none());
            self.repeated_bytes = self.repeated_bytes.saturating_add(data.dense_size().saturating_mul(repeats));
            match earlier.filter(|_| files.sharing == Sharing::Clones) {
                Some(path) => from_earlier.push((group, path)),
                None => from_archive.push(group),
            }
        }
        let from_archive = Mutex::new(from_archive);
        parallel::for_each(from_earlier, |buffer, (group, path)| {
            if !clone_group(files, group, &path, buffer)? {
                lock(&from_archive).push(group);
            }
            Ok(())
        })?;
        self.small = unpack(self.archive, files, &parallel::unshare(from_archive), self.room)?;
        Ok(())
    }

    fn write(&self, files: &Files, id: EntryId, parent: BorrowedFd<'_>, _: &mut Vec<u8>) -> Result<()> {
        self.small.write(files, id, parent)
    }

    fn write_unlinked(&self, files: &Files, id: EntryId, first: &Path, buffer: &mut Vec<u8>) -> Result<()> {
        copy_first_name(files, id, first, buffer)
    }
}
