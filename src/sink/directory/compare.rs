//! Whether what DEST has matches an entry. Only what a restore could have set counts, so that a second run by the
//! same user on the same file system finds nothing to do.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::LazyLock;

use rustix::fs::FileType;

use super::trials::{Losses, Times, Trials};
use crate::content::Digest;
use crate::tree::meta::{self, Inode, LINK_XATTR};
use crate::tree::{Entry, Kind, Root, Status, Time, Xattr};

/// The second day of 1980. FAT has no times before the first, in whatever zone it is written.
const FAT_EPOCH: i64 = 315_619_200;

#[derive(Default)]
pub struct Comparer {
    pub trials: Trials,
}

/// Completes "it exists, but ...".
type Difference = Option<&'static str>;

impl Comparer {
    /// Compares everything about an entry that is no directory. `digest` gives that of a file of the right size.
    pub fn entry(
        &self,
        entry: &Entry,
        directory: &Root,
        found: &Status,
        digest: impl FnOnce(&File) -> io::Result<Digest>,
    ) -> io::Result<Difference> {
        let is_same = match (&entry.kind, found.to_entry(directory, &entry.name)?.map(|it| it.kind)) {
            (Kind::File(file), Some(Kind::File(_))) => {
                found.size == file.size && digest(&directory.read(Path::new(&entry.name))?)? == file.digest
            }
            (wanted, Some(actual)) if std::mem::discriminant(wanted) == std::mem::discriminant(&actual) => {
                *wanted == actual
            }
            _ => return Ok(Some("it is of another type")),
        };
        if !is_same {
            return Ok(Some("its content differs"));
        }
        Ok(self.metadata(entry, directory, found))
    }

    /// Compares owner, mode and xattrs, and the mtime of all but a directory.
    pub fn metadata(&self, entry: &Entry, directory: &Root, found: &Status) -> Difference {
        let inode = Inode::Named(directory.as_fd(), &entry.name);
        // A trial is needed only where something differs.
        metadata_difference(entry, inode, found, &Losses::default())?;
        let mount = found.is_mount_point.then(|| directory.directory(Path::new(&entry.name)).ok()).flatten();
        let mount = mount.map(|mount| Root::new(mount, Path::new(&entry.name)));
        let losses = self.trials.losses(mount.as_ref().unwrap_or(directory), found, &entry.meta);
        metadata_difference(entry, inode, found, &losses)
    }
}

/// As [`Comparer::metadata`], for an inode on a file system that is known to have these `losses`.
pub fn metadata_difference(entry: &Entry, inode: Inode, found: &Status, losses: &Losses) -> Difference {
    let (wanted, actual) = (&entry.meta, &found.meta);
    let has_owner = losses.owner || !is_root() || (wanted.uid, wanted.gid) == (actual.uid, actual.gid);
    let has_mode = losses.mode || found.file_type == FileType::Symlink || meta::safe_mode(wanted, found) == actual.mode;
    let has_xattrs = || {
        let counts = |xattr: &&Xattr| is_settable(&xattr.name) && !losses.xattrs.contains(&xattr.name);
        // Xattrs that cannot be read are not known to differ.
        inode.xattrs().map_or(true, |actual| wanted.xattrs.iter().filter(counts).eq(actual.iter().filter(counts)))
    };
    let has_mtime = match losses.times {
        _ if entry.is_directory() || is_as_near_as_can_be(wanted.mtime, actual.mtime) => true,
        Times::Exact => false,
        Times::Rounded => wanted.mtime.is_near(actual.mtime) || wanted.mtime.seconds < FAT_EPOCH,
        Times::Ignored => true,
    };
    if !has_owner {
        Some("its owner differs")
    } else if !has_mode {
        Some("its mode differs")
    } else if !has_xattrs() {
        Some("its xattrs differ")
    } else if !has_mtime {
        Some("its mtime differs")
    } else {
        None
    }
}

/// Whether an xattr is the caller's to set and remove. SELinux labels every file by itself.
pub fn is_settable(name: &[u8]) -> bool {
    let is_privileged = !name.starts_with(b"user.") && !name.starts_with(b"system.posix_acl_");
    let is_automatic = name == LINK_XATTR || name == b"security.selinux" || meta::is_acl_alias(name);
    !is_automatic && (is_root() || !is_privileged)
}

fn is_root() -> bool {
    static IS_ROOT: LazyLock<bool> = LazyLock::new(|| rustix::process::geteuid().is_root());
    *IS_ROOT
}

/// File systems clamp times outside their range, and some keep no fraction of a second.
pub fn is_as_near_as_can_be(wanted: Time, actual: Time) -> bool {
    let (wanted_seconds, actual_seconds) = (wanted.seconds, actual.seconds);
    let is_clamped = (i64::from(i32::MAX)..=wanted_seconds).contains(&actual_seconds)
        || (wanted_seconds..=i64::from(i32::MIN)).contains(&actual_seconds);
    wanted == actual || actual.nanos == 0 && (is_clamped || wanted_seconds == actual_seconds)
}
