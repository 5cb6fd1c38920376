//! What a file system can do, and how far its word can be taken. One that is not known here is doubted.

use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs;

use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::text::{bytes, shown};

const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const ZFS: u32 = 0x2fc1_2fc1;
const F2FS: u32 = 0xf2f5_2010;
const TMPFS: u32 = 0x0102_1994;
const FAT: u32 = 0x4d44;
const EXFAT: u32 = 0x2011_bab0;
const SQUASHFS: u32 = 0x7371_7368;
const EROFS: u32 = 0xe0f5_e1e2;
const ISO_9660: u32 = 0x9660;
const CRAMFS: u32 = 0x28cd_3d45;
const PROC: u32 = 0x9fa0;
const SYSFS: u32 = 0x6265_6572;

fn is_one_of(inside: impl AsFd, kinds: &[u32]) -> bool {
    fs::fstatfs(inside).is_ok_and(|found| kinds.contains(&(found.f_type as u32)))
}

/// Whether the kernel itself keeps the files, so that a device and an inode number name one file, holes are where it
/// says, and `close` has nothing to report. FUSE, overlays and network file systems pass on the word of others: two
/// disks beneath them may well use the same inode numbers.
pub fn is_native(inside: impl AsFd) -> bool {
    is_one_of(inside, &[EXT4, XFS, BTRFS, ZFS, F2FS, TMPFS, SQUASHFS, EROFS])
}

/// Whether an open directory is known to tell apart any names that differ in more than the case of ASCII letters.
pub fn folds_ascii_at_most(directory: impl AsFd) -> bool {
    const CASEFOLD: u32 = 0x4000_0000;
    is_one_of(&directory, &[EXT4, XFS, BTRFS, F2FS, TMPFS])
        && fs::ioctl_getflags(&directory).is_ok_and(|flags| flags.bits() & CASEFOLD == 0)
}

/// Whether this is a read-only image, whose builder chose its times and inode numbers.
pub fn is_image(inside: impl AsFd) -> bool {
    is_one_of(inside, &[SQUASHFS, EROFS, ISO_9660, CRAMFS])
}

pub fn is_btrfs(inside: impl AsFd) -> bool {
    is_one_of(inside, &[BTRFS])
}

/// Whether the files are views of the kernel, some of them endless.
pub fn is_kernel_view(inside: impl AsFd) -> bool {
    is_one_of(inside, &[PROC, SYSFS])
}

/// The bytes that the caller may still write to a file system, if it says.
pub fn free_space(inside: impl AsFd) -> Option<u64> {
    let usage = fs::fstatvfs(inside).ok().filter(|usage| usage.f_blocks > 0)?;
    let blocks = if rustix::process::geteuid().is_root() { usage.f_bfree } else { usage.f_bavail };
    Some(blocks.saturating_mul(usage.f_frsize))
}

/// The bytes that any user may still write to a file system, if it says.
pub fn free_space_for_all(inside: impl AsFd) -> Option<u64> {
    let usage = fs::fstatvfs(inside).ok().filter(|usage| usage.f_blocks > 0)?;
    Some(usage.f_bavail.saturating_mul(usage.f_frsize))
}

/// Whether work is refused that seems not to fit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum SpaceCheck {
    #[default]
    On,
    Off,
}

impl SpaceCheck {
    /// Fails if `needed` bytes are sure not to fit. Other file systems than the few named here may compress, pool
    /// disks or make their figure up, so there it only warns.
    pub fn require(self, inside: impl AsFd, needed: u64, path: &Path, monitor: &dyn Monitor) -> Result<()> {
        match free_space(&inside).filter(|&free| self == Self::On && free < needed) {
            None => Ok(()),
            Some(free) if is_one_of(&inside, &[EXT4, XFS, TMPFS, FAT, EXFAT]) => {
                Err(Error::NoSpace { path: path.to_owned(), needed, free })
            }
            Some(free) => {
                let (path, needed, free) = (shown(path), bytes(needed), bytes(free));
                monitor
                    .warn(&format!("{path} may run out of space: about {needed} needed, and it reports {free} free"));
                Ok(())
            }
        }
    }
}
