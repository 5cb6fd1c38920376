//! The directory that holds one backup's snapshots of one file system, at its top level. The backup keeps it locked, so
//! one that is not locked is left over. A second process waits for the lock, and clears up after a kill.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FlockOperation, Mode, OFlags, Timespec, Timestamps, flock};
use rustix::io::{Errno, retry_on_intr};

use crate::monitor::Monitor;
use crate::sys::btrfs;
use crate::sys::process::this_program;
use crate::text::{cause, hex, shown};
use crate::tree::subvolume::{HOLDER_MODE, HOLDER_PREFIX, is_holder};
use crate::tree::{Root, Status, list_directory};

/// How often a new directory may be lost to another backup, which takes it for a leftover until it is locked.
const ATTEMPTS: usize = 10;

/// It is removed, with its snapshots, when this is dropped.
pub struct Holder<'a> {
    /// The top level. Messages call it by its device.
    top: Arc<Root>,
    name: OsString,
    /// Locked.
    pub directory: Arc<OwnedFd>,
    snapshots: usize,
    watcher: Option<Child>,
    monitor: &'a dyn Monitor,
}

impl<'a> Holder<'a> {
    /// First removes what earlier backups have left.
    pub fn create(top: Arc<Root>, monitor: &'a dyn Monitor) -> io::Result<Self> {
        for name in list_directory(top.read(Path::new(""))?.as_fd())? {
            if name.as_encoded_bytes().starts_with(HOLDER_PREFIX.as_bytes())
                && let Err(error) = remove_unused(&top, &name, FlockOperation::NonBlockingLockExclusive)
            {
                warn_of_leftover(&top, &name, &error, monitor);
            }
        }
        let (name, directory) = create_locked(&top)?;
        // Without it a leftover only stays longer.
        let watcher = start_watcher(&top, &name).inspect_err(|error| tracing::debug!(%error, "no watcher")).ok();
        Ok(Self { top, name, directory: Arc::new(directory.into()), snapshots: 0, watcher, monitor })
    }

    /// Takes a snapshot, and returns its name.
    pub fn add(&mut self, subvolume: &File) -> io::Result<OsString> {
        let name = OsString::from(self.snapshots.to_string());
        btrfs::snapshot(subvolume, &self.directory, &name)?;
        self.snapshots += 1;
        Ok(name)
    }
}

impl Drop for Holder<'_> {
    fn drop(&mut self) {
        if let Err(error) = remove(&self.top, &self.name, self.directory.as_fd()) {
            warn_of_leftover(&self.top, &self.name, &error, self.monitor);
        }
        if let Some(watcher) = &mut self.watcher {
            let _ = watcher.kill().and_then(|()| watcher.wait());
        }
    }
}

fn create_locked(top: &Root) -> io::Result<(OsString, File)> {
    for _ in 0..ATTEMPTS {
        let mut random = [0; 8];
        getrandom::fill(&mut random).map_err(|error| io::Error::other(error.to_string()))?;
        let name = OsString::from(format!("{HOLDER_PREFIX}{}", hex(&random)));
        keeping_mtime(top, || fs::mkdirat(top, &name, Mode::from_raw_mode(HOLDER_MODE)))?;
        if let Some(directory) = lock(top, &name, FlockOperation::NonBlockingLockExclusive)? {
            return Ok((name, directory));
        }
    }
    Err(io::Error::other("the directory for it keeps vanishing"))
}

/// `None` if there is no such holder, or it is in use.
fn lock(top: &Root, name: &OsStr, how: FlockOperation) -> io::Result<Option<File>> {
    if !Status::at(top, name).is_ok_and(|status| is_holder(name, &status) && !status.is_mount_point) {
        return Ok(None);
    }
    let directory = match top.read(name.as_ref()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    match retry_on_intr(|| flock(&directory, how)) {
        Err(Errno::WOULDBLOCK) => Ok(None),
        // Whoever had the lock may have removed it.
        other => Ok(other.map(|()| is_named(top, name, &directory).then_some(directory))?),
    }
}

fn remove_unused(top: &Root, name: &OsStr, how: FlockOperation) -> io::Result<()> {
    match lock(top, name, how)? {
        Some(locked) => remove(top, name, locked.as_fd()),
        None => Ok(()),
    }
}

/// Deletes nothing in it but read-only subvolumes that are named by a number, and fails if there is more. It goes by the
/// `locked` directory: whoever can write to the top level can give the name to another.
fn remove(top: &Root, name: &OsStr, locked: BorrowedFd) -> io::Result<()> {
    let holder = Root::new(locked.try_clone_to_owned()?, Path::new(name));
    let directory = holder.read(Path::new(""))?;
    let mut outcome = Ok(());
    for snapshot in list_directory(directory.as_fd())? {
        let is_numbered = snapshot.as_encoded_bytes().iter().all(u8::is_ascii_digit);
        let open = || holder.open_at(snapshot.as_ref(), OFlags::RDONLY | OFlags::DIRECTORY);
        if is_numbered && open().and_then(btrfs::is_read_only).unwrap_or(false) {
            outcome = outcome.and(btrfs::destroy(&directory, &snapshot));
        }
    }
    outcome?;
    if !is_named(top, name, &directory) {
        return Err(io::Error::other("it has been renamed"));
    }
    keeping_mtime(top, || fs::unlinkat(top, name, AtFlags::REMOVEDIR))
}

/// Whether `name` leads to this directory, and that is a holder.
fn is_named(top: &Root, name: &OsStr, directory: &File) -> bool {
    let (Ok(named), Ok(open)) = (Status::at(top, name), Status::of(directory)) else { return false };
    (named.stamp.device, named.stamp.inode) == (open.stamp.device, open.stamp.inode) && is_holder(name, &open)
}

/// The top level may be a source, of this backup or of another, and must not seem to have changed.
fn keeping_mtime(top: &Root, change: impl FnOnce() -> Result<(), Errno>) -> io::Result<()> {
    let directory = top.read(Path::new(""))?;
    let mtime = Status::of(&directory)?.meta.mtime;
    change()?;
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        last_modification: Timespec { tv_sec: mtime.seconds, tv_nsec: mtime.nanos.into() },
    };
    // A new mtime is no reason to fail, now that the change is made.
    let _ = fs::futimens(&directory, &times);
    Ok(())
}

fn warn_of_leftover(top: &Root, name: &OsStr, error: &io::Error, monitor: &dyn Monitor) {
    let (name, device, cause) = (shown(name), shown(top.display(Path::new(""))), cause(error));
    monitor.warn(&format!(
        "cannot remove {name} from the top level of {device}: {cause}; the next --snapshot tries again"
    ));
}

/// It has a process group of its own, so that a signal to the backup's group does not end it too.
fn start_watcher(top: &Root, name: &OsStr) -> io::Result<Child> {
    let mut command = this_program();
    command.args(["backup", "--remove-snapshots"]).arg(name).current_dir("/").process_group(0);
    command.stdin(top.read(Path::new(""))?).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
}

/// The work of the second process: waits until the holder `name` is no longer in use, and removes it. Standard input
/// is the top level.
pub fn watch(name: &OsStr) -> io::Result<()> {
    let top = Root::new(io::stdin().as_fd().try_clone_to_owned()?, Path::new("-"));
    remove_unused(&top, name, FlockOperation::LockExclusive)
}
