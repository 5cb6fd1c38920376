//! Making a directory a volume. Nothing is changed until all that could stand in the way has been ruled out.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{AtFlags, Mode, RenameFlags, mkdirat, renameat_with, unlinkat};

use super::busy::{find_immovable, find_inner_stub_volume, find_user};
use super::marker::{Marker, TreeState};
use super::moving::{finish_moving, remove_empty_private, remove_private};
use super::scan::Scan;
use super::{Lock, Method, PRIVATE, Volume, names};
use crate::error::{Context, Result, VolumeError};
use crate::monitor::Monitor;
use crate::sys::mounts::require_proc;
use crate::tree::cloning::Cloning;
use crate::tree::create::{Existing, Staged, create_new, keeping_mtime, sync_directory, temporary_name};
use crate::tree::disk;
use crate::tree::meta::{ACCESS_ACL, DEFAULT_ACL, Inode, LINK_XATTR};
use crate::tree::{Root, Selection};

/// Makes an existing directory a volume, and returns it with its lock. A stub volume is not yet mounted.
pub fn create(path: &Path, method: Method, monitor: &dyn Monitor) -> Result<(Volume, Lock)> {
    let directory = Root::open(path)?;
    ensure_possible(&directory, path, method, monitor)?;
    make_private(&directory, path, method)
        .inspect_err(|_| drop(remove_empty_private(&directory)))
        .context("create", path.join(PRIVATE))?;
    let gone = || VolumeError::NotAVolume.at(path);
    let volume = Volume::load(&directory, path)?.ok_or_else(gone)?;
    let lock = volume.lock(monitor)?;
    volume.catalog.initialize().inspect_err(|_| drop(remove_private(&volume)))?;
    Ok((finish_moving(volume, &lock, monitor)?.ok_or_else(gone)?, lock))
}

/// Fails unless a clone volume would work at `path`, which has this kind of cloning.
pub fn require_clones(cloning: Cloning, path: &Path) -> Result<()> {
    match cloning {
        Cloning::Full => Ok(()),
        Cloning::NewFilesOnly => Err(VolumeError::OnlyClones.at(path)),
        Cloning::None => Err(VolumeError::NoClones.at(path)),
    }
}

fn ensure_possible(directory: &Root, path: &Path, method: Method, monitor: &dyn Monitor) -> Result<()> {
    let refuse = |problem: VolumeError| Err(problem.at(path));
    match directory.directory(PRIVATE.as_ref()).and_then(|private| names(&Root::new(private, path))) {
        // A command that was killed at its first or last step leaves an empty `.sis`.
        Ok(names) if names.is_empty() => {}
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        _ if Volume::with_lost_marker(path).is_some() => return Err(Volume::why_absent(path)),
        _ => return refuse(VolumeError::NameTaken),
    }
    require_proc().context("make a volume of", path)?;
    let probe = Staged::trial(directory.as_fd()).context("write to", path)?;
    let takes_xattrs = Inode::Open(probe.file.as_fd()).set_xattr(LINK_XATTR, &[0]);
    drop(probe);
    if method == Method::Clone {
        require_clones(Cloning::of(directory.as_fd()), path)?;
    }
    if !disk::is_native(directory) {
        let scan = Scan::of(directory, &Selection::everything(), &|_, _, _| true, monitor)?;
        scan.require_distinct_inodes(directory, method)?;
    }
    if method != Method::Stub {
        return Ok(());
    }
    match takes_xattrs {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => return refuse(VolumeError::NoXattrs),
        other => other.context("write to", path)?,
    }
    if !disk::is_native(directory) && !can_move_names(directory).context("write to", path)? {
        let cause = "this file system cannot rename without replacing, which making a stub volume needs".into();
        return refuse(VolumeError::Immovable { path: path.into(), cause });
    }
    if let Some(inner) = find_inner_stub_volume(directory, monitor)? {
        let cause = "it is a stub volume, which cannot work inside another; expand it or move it".into();
        return refuse(VolumeError::Immovable { path: inner, cause });
    }
    let top = path.canonicalize().context("find", path)?;
    let obstacle = find_user(&top).or_else(|| find_immovable(directory, Some(PRIVATE)));
    match obstacle {
        Some((path, cause)) => refuse(VolumeError::Immovable { path, cause }),
        None => Ok(()),
    }
}

/// Returns whether the call that moves the tree works here. A move that stopped at its first name would leave half a
/// volume.
fn can_move_names(directory: &Root) -> io::Result<bool> {
    let from = temporary_name();
    let to = temporary_name();
    keeping_mtime(directory, || {
        create_new(directory, &from)?;
        let is_moved = renameat_with(directory, &from, directory, &to, RenameFlags::NOREPLACE).is_ok();
        unlinkat(directory, if is_moved { &to } else { &from }, AtFlags::empty())?;
        Ok(is_moved)
    })
}

/// Makes `.sis/` with its marker.
fn make_private(directory: &Root, path: &Path, method: Method) -> io::Result<()> {
    match keeping_mtime(directory, || Ok(mkdirat(directory, PRIVATE, Mode::RWXU)?)) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    let private = Root::new(directory.directory(PRIVATE.as_ref())?, path);
    let open = private.read(Path::new(""))?;
    // ACLs that `.sis/` inherited could open the store to other users.
    [DEFAULT_ACL, ACCESS_ACL].iter().try_for_each(|acl| Inode::Open(open.as_fd()).remove_xattr(acl))?;
    Inode::Open(open.as_fd()).set_mode(0o700)?;
    let state = if method == Method::Stub { TreeState::MovingIn } else { TreeState::Ready };
    Marker { method, state }.write(&private, Existing::Keep)?;
    sync_directory(directory)
}
