//! Regular files as links in a volume. No link is made before all the batch's store files are on the disk.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use super::earlier::copy_first_name;
use super::store::{Needs, stored};
use crate::archive::Archive;
use crate::content::Hasher;
use crate::error::{Result, is_disk_full};
use crate::sink::directory::{Contents, Files, Job};
use crate::stream::Why;
use crate::tree::EntryId;
use crate::tree::create::Staged;
use crate::volume::catalog::Stored;
use crate::volume::{LinkId, Linking, Method};

pub struct VolumeFiles<'a> {
    archive: &'a Archive<'a>,
    needs: &'a mut Needs,
    linking: &'a Linking<'a>,
    /// Where DEST is in the volume's tree.
    inside: &'a Path,
    links: AtomicU64,
}

impl<'a> VolumeFiles<'a> {
    pub fn new(archive: &'a Archive<'a>, needs: &'a mut Needs, linking: &'a Linking<'a>, inside: &'a Path) -> Self {
        Self { archive, needs, linking, inside, links: 0.into() }
    }

    /// How many links have been made.
    pub fn links(&self) -> u64 {
        self.links.load(Ordering::Relaxed)
    }

    /// A file that cannot be a link, or has other holes than the store file, becomes a copy.
    fn make_link(
        &self,
        files: &Files,
        id: EntryId,
        parent: BorrowedFd<'_>,
        stored: Stored,
        buffer: &mut Vec<u8>,
    ) -> io::Result<Option<(LinkId, File)>> {
        let volume = self.linking.volume;
        let mut staged = Staged::new(parent)?;
        let is_alike = self.needs.is_alike(files.data(id));
        let link = match is_alike.then(|| self.linking.link(&staged.file, None, stored)) {
            Some(Err(error)) if volume.method == Method::Stub || is_disk_full(&error) => return Err(error),
            other => other.and_then(Result::ok),
        };
        let Some(link) = link else {
            files.copy(&volume.store.open_unchecked(stored.digest.id)?, is_alike, id, &staged.file, buffer)?;
            return files.publish(id, &mut staged).map(|()| None);
        };
        let file = staged.file.try_clone()?;
        // A link has no bytes of its own to read back.
        files.publish_as(id, &mut staged, files.wanted(id, false)).map(|()| Some((link, file)))
    }
}

impl Contents for VolumeFiles<'_> {
    fn prepare(&mut self, files: &Files) -> Result<()> {
        let Job { tree, plan, failures, monitor, .. } = files.job;
        self.needs.stock(self.archive, tree, self.linking.volume, monitor)?;
        monitor.phase("linking", Some(plan.new_files(tree).map(|id| tree[id].size()).fold(0, u64::saturating_add)));
        for &id in &plan.kept_stubs {
            if let Some(why) = self.needs.failure(files.data(id)) {
                failures.leave_out(id, Why::NoStoreFile(why.into()));
            }
        }
        Ok(())
    }

    fn write(&self, files: &Files, id: EntryId, parent: BorrowedFd<'_>, buffer: &mut Vec<u8>) -> Result<()> {
        let (job, data) = (files.job, files.data(id));
        match (stored(data), self.needs.failure(data)) {
            (None, _) if Hasher::new(data.size).finish() == data.digest => {
                files.make_in(parent, id, |file| if data.size > 0 { file.set_len(data.size) } else { Ok(()) })?;
            }
            (None, _) => job.failures.leave_out(id, Why::Lost),
            (Some(_), Some(why)) => job.failures.leave_out(id, why),
            (Some(stored), None) => match self.make_link(files, id, parent, stored, buffer) {
                Ok(Some((link, file))) => {
                    self.linking.record(link, stored, &file, self.inside.join(job.tree.path(id)))?;
                    self.links.fetch_add(1, Ordering::Relaxed);
                }
                other => job.settle(id, other.map(drop))?,
            },
        }
        job.monitor.advance(data.size);
        job.monitor.proceed()
    }

    fn write_unlinked(&self, files: &Files, id: EntryId, first: &Path, buffer: &mut Vec<u8>) -> Result<()> {
        copy_first_name(files, id, first, buffer)
    }
}
