//! The steps before a volume is mounted, in their order.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{AtFlags, unlinkat};
use rustix::process::geteuid;

use super::access;
use crate::error::{Context, Error, MountError, Result, VolumeError, is_disk_full};
use crate::filter::session;
use crate::monitor::Monitor;
use crate::tree::Status;
use crate::tree::meta::Inode;
use crate::volume::catalog::RESERVE;
use crate::volume::mounted::SOCKET_XATTR;
use crate::volume::{Method, Volume, put_in_order};

/// Opens a volume that may be mounted.
pub fn open(path: &Path, monitor: &dyn Monitor) -> Result<Volume> {
    let volume = match Volume::open(path) {
        Err(Error::Volume { problem: VolumeError::HalfMoved { .. }, .. }) => Volume::open_to_change(path, monitor)?.0,
        other => other?,
    };
    if volume.method != Method::Stub {
        return Err(MountError::NeedsNoFilter.at(path));
    }
    let owner = Status::of(&volume.private).context("examine", path)?.meta.uid;
    // Root would otherwise serve setuid programs, to everyone, from files that another user can change.
    if owner != geteuid().as_raw() {
        return Err(MountError::NotTheOwner(owner).at(path));
    }
    let strays = volume.stray_files()?;
    if !strays.is_empty() {
        return Err(MountError::WouldHide(strays.into_iter().map(PathBuf::from).collect()).at(path));
    }
    session::available(path).map(|()| volume)
}

/// Finishes what a killed command left, and rebuilds a catalog that cannot be trusted.
pub fn recover(volume: &Volume, monitor: &dyn Monitor) {
    // Links can be read without any of this, so a full disk or a busy volume must not prevent the mount.
    let recovered = volume.try_lock().and_then(|lock| match lock {
        Some(lock) => put_in_order(volume, &lock, monitor),
        None => Ok(()),
    });
    if let Err(error) = recovered {
        monitor.warn(&error.to_string());
    }
}

/// Locks the top of the tree, as the sign that a filter serves it.
pub fn lock_tree(volume: &Volume, path: &Path, monitor: &dyn Monitor) -> Result<File> {
    let top = File::from(volume.tree.directory(Path::new("")).context("open", path)?);
    let locked = access::despite_mode(&top, || access::reopen(&top, false)).context("open", path)?;
    // A filter that was just killed or unmounted may need a moment to end.
    if session::wait_until(Duration::from_secs(5), monitor, || locked.try_lock().is_ok())? {
        Ok(locked)
    } else {
        Err(MountError::ServedElsewhere.at(path))
    }
}

/// Makes the control socket and returns its name. The name is random, and is bound before anyone can learn it.
pub fn listen(volume: &Volume) -> io::Result<(String, UnixListener)> {
    let name = format!("sis-filter-{:016x}", getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?);
    let socket = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    let private = volume.private.read(Path::new(""))?;
    let announce = || Inode::Open(private.as_fd()).set_xattr(SOCKET_XATTR.as_bytes(), name.as_bytes());
    match announce() {
        // The xattr may need a block, and only through the mount can the user delete files to make room.
        Err(error) if is_disk_full(&error) && unlinkat(&private, RESERVE, AtFlags::empty()).is_ok() => announce()?,
        // No command can change a read-only volume, so none needs to find the socket.
        Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => {}
        outcome => outcome?,
    }
    Ok((name, socket))
}
