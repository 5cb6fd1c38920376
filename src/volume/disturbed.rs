//! Metadata that writing to a file disturbs. It is on record before the write, and is put back by the next run if
//! this one dies.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{Gid, OFlags};
use rustix::process::{getegid, geteuid, getgroups};

use super::catalog::{Backpointer, Trust};
use super::link::is_hollow;
use super::{FileKey, Lock, Method, Stub, Volume, bytes, guard};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::text::shown;
use crate::tree::meta::{CAPABILITY, Inode};
use crate::tree::{Status, Time};

const SETGID: u32 = 0o2000;
const SET_IDS: u32 = 0o6000;
const OWNER_WRITES: u32 = 0o200;

#[derive(Debug, Clone)]
pub struct Disturbed {
    pub file: FileKey,
    pub path: PathBuf,
    /// The file is becoming a stub: it has a backpointer that is only right once it has the xattr.
    pub merging: bool,
    pub mode: u32,
    pub mtime: Time,
    pub capability: Option<Vec<u8>>,
    /// In seconds, before the first step.
    pub since: i64,
}

impl Disturbed {
    /// Fails if the caller could not put all of it back.
    pub fn of(volume: &Volume, file: &File, status: &Status, path: &Path) -> io::Result<Self> {
        let capability = Inode::Open(file.as_fd()).xattr(CAPABILITY)?;
        if !geteuid().is_root() {
            let group = Gid::from_raw(status.meta.gid);
            if capability.is_some() {
                return Err(io::Error::other("only root could put its capabilities back"));
            } else if status.meta.mode & SETGID != 0 && getegid() != group && !getgroups()?.contains(&group) {
                return Err(io::Error::other("only a member of its group could put its setgid bit back"));
            }
        }
        let (mode, mtime, since) = (status.meta.mode, status.meta.mtime, Time::now().seconds - 2);
        Ok(Self { file: volume.key(file, status), path: path.into(), merging: false, mode, mtime, capability, since })
    }

    /// For one who has had the file to itself since this was recorded.
    pub fn put_back(&self, file: &File) -> io::Result<()> {
        let inode = Inode::Open(file.as_fd());
        inode.set_mtime(self.mtime)?;
        if let Some(capability) = &self.capability {
            inode.set_xattr(CAPABILITY, capability)?;
        }
        if self.mode & SET_IDS != 0 { inode.set_mode(self.mode) } else { Ok(()) }
    }

    /// Undoes only what our steps could have done: the owner may have changed the file since. `written` says whether
    /// they got as far as its bytes.
    pub(super) fn put_back_late(&self, file: &File, written: bool) -> io::Result<()> {
        let (inode, now) = (Inode::Open(file.as_fd()), Status::of(file)?);
        let ours = written && now.meta.mtime.seconds >= self.since && now.meta.mtime <= now.stamp.ctime;
        if ours && now.meta.mtime != self.mtime {
            inode.set_mtime(self.mtime)?;
        }
        if let Some(capability) = self.capability.as_ref().filter(|_| written) {
            inode.set_xattr(CAPABILITY, capability)?;
        }
        // Without root we add write permission, and a write clears setuid and setgid.
        let (gained, lost) = (now.meta.mode & !self.mode, self.mode & !now.meta.mode);
        let could_be_ours = gained & !OWNER_WRITES == 0 && (lost == 0 || written && lost & !SET_IDS == 0);
        if now.meta.mode != self.mode && could_be_ours && !geteuid().is_root() {
            inode.set_mode(self.mode)?;
        }
        Ok(())
    }
}

impl Volume {
    /// Finishes what a killed command left half done in single files. A file in use is left for the next time.
    pub fn recover(&self, _: &Lock, monitor: &dyn Monitor) -> Result<()> {
        self.write_note();
        self.remove_leftovers(monitor)?;
        self.finish_disturbed(monitor)
    }

    pub(super) fn finish_disturbed(&self, monitor: &dyn Monitor) -> Result<()> {
        let mut records = self.read_catalog(|catalog| match catalog.trust()? {
            Trust::Foreign => Ok(Vec::new()),
            _ => catalog.disturbed(),
        })?;
        if records.is_empty() {
            return Ok(());
        }
        let moved: Vec<FileKey> =
            records.iter().filter(|record| !self.is_at(record.file, &record.path)).map(|record| record.file).collect();
        let found = if moved.is_empty() { HashMap::new() } else { self.locate(&moved, monitor)? };
        let mut unlinked = Vec::new();
        records.retain(|record| {
            let path = found.get(&record.file).unwrap_or(&record.path);
            match self.is_at(record.file, path).then(|| self.finish(record, path)) {
                Some(Ok(false)) if record.merging => unlinked.push(record.file),
                Some(Err(error)) => {
                    let (path, cause) = (shown(self.tree.display(path)), guard::cause(&error));
                    monitor.warn(&format!("cannot yet finish an earlier command's work on {path}: {cause}"));
                    return false;
                }
                _ => {}
            }
            true
        });
        self.sync_tree(records.iter().map(|record| record.path.as_path()))?;
        self.write_catalog(|catalog| {
            for &file in &unlinked {
                catalog.backpointer(file)?.map_or(Ok(()), |backpointer| catalog.drop_backpointer(backpointer.link))?;
            }
            records.iter().try_for_each(|record| catalog.forget_disturbed(record.file))
        })
    }

    fn is_at(&self, file: FileKey, path: &Path) -> bool {
        let key = |found| Ok(self.key(&found, &Status::of(&found)?));
        self.tree.open_at(path, OFlags::PATH).and_then(key).is_ok_and(|key| key == file)
    }

    /// Whether a file has the bytes that its backpointer names, so that its owner has not edited it.
    fn has_its_content(&self, file: &File, key: FileKey) -> bool {
        let Ok(Some(Backpointer { stored, .. })) = self.read_catalog(|catalog| catalog.backpointer(key)) else {
            return false;
        };
        file.metadata().is_ok_and(|found| found.len() == stored.size)
            && bytes::digest(file, stored.size, || Ok(())).is_ok_and(|digest| digest == stored.digest)
    }

    /// Says whether the file is a stub.
    fn finish(&self, record: &Disturbed, path: &Path) -> io::Result<bool> {
        let file = self.tree.read(path)?;
        let stub = Stub::read(&file)?.filter(|stub| self.method == Method::Stub && stub.link.file == record.file);
        let whole = stub.as_ref().is_some_and(|stub| stub.partial.is_none());
        let written = match &stub {
            // A merge writes to a file once: when it frees all its blocks.
            _ if record.merging => whole && is_hollow(&file),
            Some(_) => true,
            None => self.has_its_content(&file, record.file),
        };
        record.put_back_late(&file, written)?;
        if let Some(stub) = stub.as_ref().filter(|_| whole && !is_hollow(&file)) {
            file.sync_all()?;
            drop(file);
            self.free_blocks(path, stub.link, None)?;
        }
        Ok(stub.is_some())
    }
}
