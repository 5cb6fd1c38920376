//! What a file system keeps of the metadata that it is given, found by trying on a file that is thrown away.
//! FAT, most cloud mounts and some network ones keep little, and often say nothing of it.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};

use rustix::fs::{AtFlags, FileType, linkat, symlinkat, unlinkat};

use crate::parallel::lock;
use crate::tree::create::{Staged, create_new, keeping_mtime, temporary_name};
use crate::tree::meta::{DEFAULT_ACL, Inode};
use crate::tree::{Meta, Root, Status, Time, disk};

/// A time that no rounding leaves as it is.
const ODD_TIME: Time = Time { seconds: 1_000_000_001, nanos: 123_456_789 };

/// How well a file system keeps mtimes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Times {
    #[default]
    Exact,
    Rounded,
    Ignored,
}

/// What a file system does not keep of some metadata. By default, nothing.
#[derive(Debug, Default)]
pub struct Losses {
    pub owner: bool,
    pub mode: bool,
    pub times: Times,
    /// The names of the xattrs that it drops, changes or makes up.
    pub xattrs: Vec<Vec<u8>>,
}

#[derive(PartialEq, Eq, Hash)]
struct Question {
    device: u64,
    of_symlink: bool,
    meta: Meta,
}

/// Each question is put to each device once.
#[derive(Default)]
pub struct Trials {
    losses: Mutex<HashMap<Question, Arc<Losses>>>,
    hard_links: Mutex<HashMap<u64, bool>>,
}

impl Trials {
    /// What a new entry like `found` would lack of `meta` in `directory`. Where none can be made, nothing.
    pub fn losses(&self, directory: &Root, found: &Status, meta: &Meta) -> Arc<Losses> {
        let (device, of_symlink) = (found.stamp.device, found.file_type == FileType::Symlink);
        let key = Question { device, of_symlink, meta: Meta { mtime: ODD_TIME, ..meta.clone() } };
        // A trial of a symlink leaves a trace in the directory's ctime, and a native file system needs none.
        if of_symlink && disk::is_native(directory) {
            return Arc::default();
        }
        if let Some(known) = lock(&self.losses).get(&key) {
            return known.clone();
        }
        match if of_symlink { try_symlink(directory, &key.meta) } else { try_file(directory, &key.meta) } {
            Ok(losses) => lock(&self.losses).entry(key).or_insert(losses.into()).clone(),
            Err(_) => Arc::default(),
        }
    }

    /// Whether a file in `directory` can get a second name that shows the same inode number.
    pub fn has_hard_links(&self, directory: &Root, device: u64) -> bool {
        let ask = || disk::is_native(directory) || keeping_mtime(directory, || try_link(directory)).unwrap_or(true);
        *lock(&self.hard_links).entry(device).or_insert_with(ask)
    }
}

fn try_file(directory: &Root, meta: &Meta) -> io::Result<Losses> {
    let mut staged = Staged::trial(directory.as_fd())?;
    staged.finish()?;
    try_metadata(Inode::Open(staged.file.as_fd()), meta)
}

/// Many mounts give a symlink no metadata, or give that to its target. So this one leads nowhere.
fn try_symlink(directory: &Root, meta: &Meta) -> io::Result<Losses> {
    let name = temporary_name();
    keeping_mtime(directory, || {
        symlinkat(temporary_name(), directory, &name)?;
        let losses = try_metadata(Inode::Named(directory.as_fd(), &name), meta);
        let _ = unlinkat(directory, &name, AtFlags::empty());
        losses
    })
}

fn try_metadata(inode: Inode, meta: &Meta) -> io::Result<Losses> {
    let (refused, status) = inode.apply_and_look(meta, None)?;
    let (kept, _) = inode.readable_xattrs();
    let dropped = meta.xattrs.iter().filter(|xattr| match xattr.name == DEFAULT_ACL {
        // Only a directory takes one. Where a directory would, a file gets this answer.
        true => inode.set_xattr(DEFAULT_ACL, &xattr.value).is_err_and(|it| it.raw_os_error() != Some(libc::EACCES)),
        false => !kept.contains(xattr),
    });
    // An ACL may have been inherited from the directory, and is no habit of the file system's.
    let made_up =
        kept.iter().filter(|xattr| !meta.xattrs.contains(xattr) && !xattr.name.starts_with(b"system.posix_acl"));
    let times = match status.meta.mtime {
        ODD_TIME => Times::Exact,
        time if time.is_near(ODD_TIME) => Times::Rounded,
        _ => Times::Ignored,
    };
    let xattrs = dropped.chain(made_up).map(|xattr| xattr.name.clone()).collect();
    Ok(Losses { owner: refused.owner, mode: refused.mode, times, xattrs })
}

fn try_link(directory: &Root) -> io::Result<bool> {
    let names = [temporary_name(), temporary_name()];
    create_new(directory, &names[0])?;
    let identity = |name| Status::at(directory, name).map(|status| status.stamp.identity()).ok();
    let is_linked = linkat(directory, &names[0], directory, &names[1], AtFlags::empty()).is_ok()
        && identity(&names[0]) == identity(&names[1]);
    for name in &names {
        let _ = unlinkat(directory, name, AtFlags::empty());
    }
    Ok(is_linked)
}
