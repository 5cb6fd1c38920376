//! Whether what DEST has matches an entry. Only what a restore could have set counts, so that a second run by the
//! same user on the same file system finds nothing to do.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::FileType;

use crate::content::Digest;
use crate::tree::meta::{self, Inode, LINK_XATTR};
use crate::tree::{Entry, Kind, Root, Status, Time, Xattr};

pub struct Comparer {
    is_root: bool,
    has_xattrs: bool,
}

/// Completes "it exists, but ...".
type Difference = Option<&'static str>;

impl Comparer {
    pub fn new(dest: &Root) -> Self {
        let probe = rustix::fs::getxattr(meta::proc_path(dest.as_fd()), LINK_XATTR, &mut [0u8; 0][..]);
        Self { is_root: rustix::process::geteuid().is_root(), has_xattrs: probe != Err(rustix::io::Errno::NOTSUP) }
    }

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
        let mtime = (!is_as_near_as_can_be(entry.meta.mtime, found.meta.mtime)).then_some("its mtime differs");
        Ok(self.metadata(entry, directory, found)?.or(mtime))
    }

    /// Compares owner, mode and xattrs.
    pub fn metadata(&self, entry: &Entry, directory: &Root, found: &Status) -> io::Result<Difference> {
        self.metadata_of(entry, Inode::Named(directory.as_fd(), &entry.name), found)
    }

    pub fn metadata_of(&self, entry: &Entry, inode: Inode, found: &Status) -> io::Result<Difference> {
        let counts = |xattr: &&Xattr| self.counts(&xattr.name);
        Ok(if self.is_root && (entry.meta.uid, entry.meta.gid) != (found.meta.uid, found.meta.gid) {
            Some("its owner differs")
        } else if found.file_type != FileType::Symlink && meta::safe_mode(&entry.meta, found) != found.meta.mode {
            Some("its mode differs")
        } else if !entry.meta.xattrs.iter().filter(counts).eq(inode.xattrs()?.iter().filter(counts)) {
            Some("its xattrs differ")
        } else {
            None
        })
    }

    /// Whether an xattr is the caller's to set and remove. SELinux labels every file by itself.
    pub fn counts(&self, name: &[u8]) -> bool {
        let is_privileged = !name.starts_with(b"user.") && !name.starts_with(b"system.posix_acl_");
        let is_automatic = name == LINK_XATTR || name == b"security.selinux" || meta::is_acl_alias(name);
        self.has_xattrs && !is_automatic && (self.is_root || !is_privileged)
    }
}

/// File systems clamp times outside their range, and some keep no fraction of a second.
fn is_as_near_as_can_be(wanted: Time, actual: Time) -> bool {
    let (wanted_seconds, actual_seconds) = (wanted.seconds, actual.seconds);
    let is_clamped = (i64::from(i32::MAX)..=wanted_seconds).contains(&actual_seconds)
        || (wanted_seconds..=i64::from(i32::MIN)).contains(&actual_seconds);
    wanted == actual || actual.nanos == 0 && (is_clamped || wanted_seconds == actual_seconds)
}
