//! The system's table of mounts: finding ours in it, live or dead, and taking them out.

use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::session::wait_until;
use crate::error::{Context, MountError, Result};
use crate::monitor::Monitor;
use crate::sys::mounts;
use crate::text::shown;
use crate::volume::Mounted;

/// How long a busy mount is given to become free.
const BUSY: Duration = Duration::from_secs(3);
/// How long a filter that had no work pending may take to end.
const LAST_WORK: Duration = Duration::from_secs(20);

#[derive(PartialEq)]
enum MountState {
    Absent,
    Live,
    /// Its filter was killed.
    Dead,
}

/// Returns the absolute path without symlinks, even of a dead mount.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    mounts::resolve(path).context("find", path)
}

fn state(path: &Path) -> Result<MountState> {
    let table = mounts::of(Path::new(mounts::OWN_PROCESS)).context("read the mounts of", mounts::OWN_PROCESS)?;
    if !table.iter().rfind(|mount| mount.target == path).is_some_and(|topmost| topmost.is_ours) {
        return Ok(MountState::Absent);
    }
    match rustix::fs::statfs(path) {
        Err(Errno::NOTCONN | Errno::CONNABORTED) => Ok(MountState::Dead),
        _ => Ok(MountState::Live),
    }
}

/// Returns whether a mount of ours is at `path`, even a dead one.
pub fn is_mounted(path: &Path) -> Result<bool> {
    Ok(state(&resolve(path)?)? != MountState::Absent)
}

/// Returns whether a mount of ours is at `path`, and its filter runs.
pub fn is_served(path: &Path) -> Result<bool> {
    Ok(state(&resolve(path)?)? == MountState::Live)
}

/// Makes `path` ready to be mounted on, by clearing a dead mount. Returns it resolved.
pub fn vacate(path: &Path, monitor: &dyn Monitor) -> Result<PathBuf> {
    let path = resolve(path)?;
    match state(&path)? {
        MountState::Absent => {}
        MountState::Live => return Err(MountError::AlreadyMounted(path.clone()).at(&path)),
        MountState::Dead => {
            detach(&path, true).context("clear the dead mount at", &path)?;
            monitor.warn(&format!("cleared the dead mount that a killed filter left at {}", shown(&path)));
        }
    }
    Ok(path)
}

/// Unmounts, and waits for the filter to finish its copies and end.
pub fn unmount(path: &Path, monitor: &dyn Monitor) -> Result<PathBuf> {
    let path = resolve(path)?;
    match state(&path)? {
        MountState::Absent => return Err(MountError::NotMounted.at(&path)),
        MountState::Dead => return detach(&path, true).context("unmount", &path).map(|()| path),
        MountState::Live => {}
    }
    // Attaching waits for pending work, however long. A filter that cannot be reached is unmounted all the same.
    let filter = Mounted::attach(&path).and_then(|_| Mounted::connect(&path)).ok().flatten();
    let mut outcome = Ok(());
    // A mount stays in use for a moment after the last close of a file.
    wait_until(BUSY, monitor, || {
        outcome = detach(&path, false);
        !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
    })?;
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            return Err(MountError::Busy(users(&path)).at(&path));
        }
        other => other.context("unmount", &path)?,
    }
    if let Some(mut filter) = filter {
        let ended = filter.set_read_timeout(Some(LAST_WORK)).and_then(|()| filter.read(&mut [0]));
        if ended.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            monitor.warn("the filter still runs; a bind mount or a container may have the volume too");
        }
    }
    Ok(path)
}

fn detach(path: &Path, lazily: bool) -> io::Result<()> {
    match rustix::mount::unmount(path, if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
        Err(Errno::PERM) => {}
        outcome => return Ok(outcome?),
    }
    let mut command = Command::new("fusermount3");
    let output = command.env("LC_ALL", "C").arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(path).output()?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        complaint if complaint.ends_with("busy") => Err(Errno::BUSY.into()),
        complaint => Err(io::Error::other(complaint)),
    }
}

/// Returns the processes that can be seen to use something below `path`, as in "vim (812)".
fn users(path: &Path) -> Vec<String> {
    let entries =
        |directory: &Path| std::fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let describe = |process: PathBuf| {
        let pid: u32 = process.file_name()?.to_str()?.parse().ok()?;
        let mut uses =
            ["cwd", "root", "exe"].map(|name| process.join(name)).into_iter().chain(entries(&process.join("fd")));
        uses.find(|link| link.read_link().is_ok_and(|target| target.starts_with(path)))?;
        let name = std::fs::read(process.join("comm")).ok().filter(|_| pid != std::process::id())?;
        Some(format!("{} ({pid})", shown(std::ffi::OsStr::from_bytes(name.trim_ascii_end()))))
    };
    entries(Path::new("/proc")).filter_map(describe).collect()
}
