//! Subvolumes and snapshots of btrfs. Descriptors must not be opened with `O_PATH`.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::ioctl::{Getter, Opcode, Updater, ioctl, opcode};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsconfig_set_string, fsmount, fsopen};

const SNAP_DESTROY: Opcode = opcode::write::<RawDestroy>(0x94, 15);
const SNAP_CREATE_V2: Opcode = opcode::write::<RawCreate>(0x94, 23);
const SUBVOL_GETFLAGS: Opcode = opcode::read::<u64>(0x94, 25);
const GET_SUBVOL_ROOTREF: Opcode = opcode::read_write::<RawChildren>(0x94, 61);
const INO_LOOKUP_USER: Opcode = opcode::read_write::<RawLookup>(0x94, 62);

const READ_ONLY: u64 = 1 << 1;
/// The id of the subvolume that holds all others.
const TOP_LEVEL: &str = "5";

/// `struct btrfs_ioctl_vol_args`
#[repr(C)]
struct RawDestroy {
    unused: i64,
    name: [u8; 4088],
}

/// `struct btrfs_ioctl_vol_args_v2`
#[repr(C)]
struct RawCreate {
    source: i64,
    transaction: u64,
    flags: u64,
    unused: [u64; 4],
    name: [u8; 4040],
}

/// `struct btrfs_ioctl_get_subvol_rootref_args`
#[repr(C)]
struct RawChildren {
    lowest_id: u64,
    /// The id of each, and the inode of the directory that it is in.
    found: [[u64; 2]; 255],
    count: u8,
    padding: [u8; 7],
}

/// `struct btrfs_ioctl_ino_lookup_user_args`
#[repr(C)]
struct RawLookup {
    directory: u64,
    id: u64,
    name: [u8; 256],
    path: [u8; 3824],
}

/// Mounts the top level of the file system on `device`. The mount is in no namespace, so nobody else sees it, and it
/// goes with the last descriptor. If the file system is mounted read-only, this makes it writable.
pub fn mount_top_level(device: &Path) -> io::Result<OwnedFd> {
    let context = fsopen("btrfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_set_string(&context, "source", device)?;
    fsconfig_set_string(&context, "subvolid", TOP_LEVEL)?;
    fsconfig_create(&context)?;
    Ok(fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}

/// Makes a read-only snapshot of `subvolume`, as `name` in `directory`.
pub fn snapshot(subvolume: impl AsFd, directory: impl AsFd, name: &OsStr) -> io::Result<()> {
    let source = subvolume.as_fd().as_raw_fd().into();
    let mut request = RawCreate { source, transaction: 0, flags: READ_ONLY, unused: [0; 4], name: terminated(name)? };
    // SAFETY: `RawCreate` has the layout that the call takes, and `subvolume` stays open.
    Ok(unsafe { ioctl(directory, Updater::<SNAP_CREATE_V2, RawCreate>::new(&mut request)) }?)
}

/// Deletes the subvolume `name` in `directory`, with all its files.
pub fn destroy(directory: impl AsFd, name: &OsStr) -> io::Result<()> {
    let mut request = RawDestroy { unused: 0, name: terminated(name)? };
    // SAFETY: `RawDestroy` has the layout that the call takes.
    Ok(unsafe { ioctl(directory, Updater::<SNAP_DESTROY, RawDestroy>::new(&mut request)) }?)
}

/// Fails for anything but the top directory of a subvolume.
pub fn is_read_only(subvolume: impl AsFd) -> io::Result<bool> {
    // SAFETY: the call writes one `u64`.
    Ok(unsafe { ioctl(subvolume, Getter::<SUBVOL_GETFLAGS, u64>::new()) }? & READ_ONLY != 0)
}

/// The paths of the subvolumes that are directly nested in one, from its top. It lacks those that are deleted meanwhile,
/// and those whose path is longer than the kernel will tell.
pub fn nested(subvolume: impl AsFd) -> io::Result<Vec<PathBuf>> {
    let mut children = RawChildren { lowest_id: 0, found: [[0; 2]; 255], count: 0, padding: [0; 7] };
    let mut paths = Vec::new();
    loop {
        // SAFETY: `RawChildren` has the layout that the call takes.
        let outcome = unsafe { ioctl(&subvolume, Updater::<GET_SUBVOL_ROOTREF, RawChildren>::new(&mut children)) };
        // The call has then set `lowest_id` for the next.
        let has_more = outcome == Err(Errno::OVERFLOW);
        if !has_more {
            outcome?;
        }
        for &[id, directory] in &children.found[..children.count.into()] {
            let mut lookup = RawLookup { directory, id, name: [0; 256], path: [0; 3824] };
            // SAFETY: `RawLookup` has the layout that the call takes.
            match unsafe { ioctl(&subvolume, Updater::<INO_LOOKUP_USER, RawLookup>::new(&mut lookup)) } {
                Ok(()) => paths.push(Path::new(until_zero(&lookup.path)).join(until_zero(&lookup.name))),
                Err(Errno::NOENT | Errno::INVAL | Errno::NAMETOOLONG) => {}
                Err(error) => return Err(error.into()),
            }
        }
        if !has_more {
            return Ok(paths);
        }
    }
}

fn terminated<const N: usize>(name: &OsStr) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    bytes[..N - 1].get_mut(..name.len()).ok_or(Errno::NAMETOOLONG)?.copy_from_slice(name.as_bytes());
    Ok(bytes)
}

fn until_zero(bytes: &[u8]) -> &OsStr {
    OsStr::from_bytes(bytes.split(|&byte| byte == 0).next().unwrap_or_default())
}
