//! The metadata that writing to a file changes. It is saved in the catalog before the write, so that the next run can
//! restore it if this one dies.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::Gid;
use rustix::process::{getegid, geteuid, getgroups};

use super::FileKey;
use crate::tree::meta::{CAPABILITY, Inode};
use crate::tree::{Status, Time};

const SETGID: u32 = 0o2000;
const SET_IDS: u32 = 0o6000;
const OWNER_WRITES: u32 = 0o200;

#[derive(Debug, Clone)]
pub struct SavedMetadata {
    pub file: FileKey,
    pub path: PathBuf,
    /// Whether the file is becoming a stub. It then has a backpointer that is only right once it also has the xattr.
    pub merging: bool,
    pub mode: u32,
    pub mtime: Time,
    pub capability: Option<Vec<u8>>,
    /// A time in seconds that lies before the first step.
    pub since: i64,
}

impl SavedMetadata {
    /// Reads the metadata to save. Fails if the caller could not restore all of it.
    pub fn of(key: FileKey, file: &File, status: &Status, path: &Path) -> io::Result<Self> {
        let capability = Inode::Open(file.as_fd()).xattr(CAPABILITY)?;
        if !geteuid().is_root() {
            let group = Gid::from_raw(status.meta.gid);
            if capability.is_some() {
                return Err(io::Error::other("only root could put its capabilities back"));
            } else if status.meta.mode & SETGID != 0 && getegid() != group && !getgroups()?.contains(&group) {
                return Err(io::Error::other("only a member of its group could put its setgid bit back"));
            }
        }
        let mode = status.meta.mode;
        let mtime = status.meta.mtime;
        let since = Time::now().seconds - 2;
        Ok(Self { file: key, path: path.into(), merging: false, mode, mtime, capability, since })
    }

    /// Restores the metadata. The caller must have had the file to itself since the metadata was saved.
    pub fn restore(&self, file: &File) -> io::Result<()> {
        let inode = Inode::Open(file.as_fd());
        inode.set_mtime(self.mtime)?;
        if let Some(capability) = &self.capability {
            inode.set_xattr(CAPABILITY, capability)?;
        }
        if self.mode & SET_IDS != 0 { inode.set_mode(self.mode) } else { Ok(()) }
    }

    /// Undoes only what our own steps could have done, since the owner may have changed the file meanwhile. `written`
    /// says whether those steps got as far as the file's bytes.
    pub(super) fn restore_after_crash(&self, file: &File, written: bool) -> io::Result<()> {
        let inode = Inode::Open(file.as_fd());
        let now = Status::of(file)?;
        let ours = written && now.meta.mtime.seconds >= self.since && now.meta.mtime <= now.stamp.ctime;
        if ours && now.meta.mtime != self.mtime {
            inode.set_mtime(self.mtime)?;
        }
        if let Some(capability) = self.capability.as_ref().filter(|_| written) {
            inode.set_xattr(CAPABILITY, capability)?;
        }
        // Without root we add write permission, and a write clears setuid and setgid.
        let gained = now.meta.mode & !self.mode;
        let lost = self.mode & !now.meta.mode;
        let could_be_ours = gained & !OWNER_WRITES == 0 && (lost == 0 || written && lost & !SET_IDS == 0);
        if now.meta.mode != self.mode && could_be_ours && !geteuid().is_root() {
            inode.set_mode(self.mode)?;
        }
        Ok(())
    }
}
