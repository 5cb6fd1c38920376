//! Files that have been restored, as the source of equal ones. Others can reach and change them by now, so what is
//! taken from one is verified before it gets a name.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use crate::content::digest_file;
use crate::error::Result;
use crate::restore::repeats::Repeats;
use crate::sink::directory::{Files, Plan, Sharing};
use crate::spill::Map;
use crate::stream::Batch;
use crate::tree::create::Staged;
use crate::tree::{EntryId, FileData, Status};
use crate::volume::Content;

/// A file of each content that earlier batches have written, and that may come again.
pub struct EarlierFiles<'a> {
    repeats: &'a Repeats,
    paths: Map<PathBuf>,
}

impl<'a> EarlierFiles<'a> {
    pub fn new(repeats: &'a Repeats) -> Self {
        Self { repeats, paths: Map::default() }
    }

    pub fn find(&self, file: &FileData, sharing: Sharing) -> Result<Option<PathBuf>> {
        self.key(file, sharing).map_or(Ok(None), |key| self.paths.get(&key))
    }

    /// `plan` is as it was carried out.
    pub fn remember(&mut self, batch: &Batch, plan: &Plan, sharing: Sharing) -> Result<()> {
        if batch.is_last() {
            return Ok(());
        }
        for id in plan.new_files(&batch.tree) {
            if let Some(key) = batch.tree[id].file().and_then(|file| self.key(file, sharing)) {
                // Without clones, all that counts is that the content has come.
                let path = if sharing == Sharing::Clones { batch.tree.path(id) } else { PathBuf::new() };
                self.paths.insert(key, &path)?;
            }
        }
        Ok(())
    }

    /// `None` for a content that is not worth remembering.
    fn key(&self, file: &FileData, sharing: Sharing) -> Option<[u8; 32]> {
        if sharing == Sharing::Forbidden || file.dense_size() == 0 || !self.repeats.may_repeat(&file.digest.id.0) {
            return None;
        }
        // A clone has the holes of its source.
        Some(if sharing == Sharing::Clones { layout(file) } else { file.digest.id.0 })
    }
}

/// Equal for files with the same content and the same holes.
pub fn layout(file: &FileData) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&file.digest.id.0);
    for hole in file.holes() {
        hasher.update(&hole.start.to_le_bytes()).update(&hole.end.to_le_bytes());
    }
    hasher.finalize().into()
}

/// Makes a group of equal files as clones of the one at `earlier`. False if that cannot be, and none has been made.
pub fn clone_group(files: &Files, group: &[EntryId], earlier: &Path, buffer: &mut Vec<u8>) -> Result<bool> {
    let (id, data) = (group[0], files.data(group[0]));
    let Ok(parent) = files.directories.parent(id) else { return Ok(false) };
    let mut clone = || -> io::Result<Option<Staged>> {
        let staged = Staged::new(parent.as_fd())?;
        rustix::fs::ioctl_ficlone(&staged.file, files.job.root.read(earlier)?)?;
        let is_right =
            Status::of(&staged.file)?.size == data.size && digest_file(&staged.file, data.size, buffer)? == data.digest;
        Ok(is_right.then_some(staged))
    };
    let Ok(Some(mut staged)) = clone() else { return Ok(false) };
    files.count_clone(id);
    files.make_copies(id, &staged.file, &group[1..], buffer)?;
    files.job.monitor.advance(data.size.saturating_mul(group.len() as u64));
    files.job.settle(id, files.publish(id, &mut staged)).map(|()| true)
}

/// Makes a file as a copy of the one at `first`, which it should have been a hard link to.
pub fn copy_first_name(files: &Files, id: EntryId, first: &Path, buffer: &mut Vec<u8>) -> Result<()> {
    let data = files.data(id);
    let mut copy = |parent: std::os::fd::OwnedFd| {
        let mut staged = Staged::new(parent.as_fd())?;
        let from = files.job.root.read(first)?;
        match files.linking.map(|it| it.volume.fetched_content(&from, &Status::of(&from)?)).transpose()? {
            Some(Content::Link(link)) => link.copy_out(&from, data.size, &staged.file),
            _ => files.copy(&from, true, id, &staged.file, buffer),
        }?;
        let copied = staged.reopen()?;
        if Status::of(&copied)?.size != data.size || digest_file(&copied, data.size, buffer)? != data.digest {
            return Err(io::Error::other("it cannot be a hard link, and a copy of its first name has other bytes"));
        }
        drop(copied);
        files.publish(id, &mut staged)
    };
    files.job.settle(id, files.directories.parent(id).and_then(&mut copy))
}
