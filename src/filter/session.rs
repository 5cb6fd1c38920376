//! A FUSE session from its mount to its end, whichever file system it serves.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use fuser::{Config, Filesystem, MountOption, Notifier, Session, SessionACL};
use rustix::process::{Resource, Rlimit, geteuid, getrlimit, setrlimit};

use crate::error::{Context, Error, MountError, Result};
use crate::monitor::Monitor;
use crate::sys::mounts::SUBTYPE;
use crate::text::cause;

const TICK: Duration = Duration::from_millis(200);

/// Fails, with what to do about it, unless this user can mount with FUSE. `path` is for the message.
pub fn available(path: &Path) -> Result<()> {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        return Err(MountError::NoDevice(cause(&error)).at(path));
    }
    let search = std::env::var_os("PATH").unwrap_or_default();
    let has_fusermount = std::env::split_paths(&search).any(|directory| directory.join("fusermount3").exists());
    if geteuid().is_root() || has_fusermount { Ok(()) } else { Err(MountError::NoFusermount.at(path)) }
}

/// Polls `happened`, and returns whether it became true in time.
pub fn wait_until(patience: Duration, monitor: &dyn Monitor, mut happened: impl FnMut() -> bool) -> Result<bool> {
    let start = Instant::now();
    while !happened() {
        monitor.proceed()?;
        if start.elapsed() > patience {
            return Ok(false);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(true)
}

pub struct Mount<F: Filesystem> {
    session: Session<F>,
    path: PathBuf,
}

impl<F: Filesystem> Mount<F> {
    /// Mounts a file system. Unless `shared` is set, only the user who mounts it can reach it.
    pub fn new(files: F, path: &Path, mut options: Vec<MountOption>, shared: bool) -> Result<Self> {
        // One process holds the open files of all the mount's users. If the limit stays low, it can hold fewer.
        let most = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
        options.extend([MountOption::FSName(SUBTYPE.into()), MountOption::CUSTOM(format!("subtype={SUBTYPE}"))]);
        let mut config = Config::default();
        config.mount_options = options;
        config.acl = if shared { SessionACL::All } else { SessionACL::Owner };
        // Requests wait for disks and leases, so there are more threads than cores.
        config.n_threads = Some((2 * crate::parallel::cores()).clamp(4, 32));
        let session =
            Session::new(files, path, &config).map_err(|error| MountError::Refused(cause(&error)).at(path))?;
        Ok(Self { session, path: path.to_owned() })
    }

    pub fn notifier(&self) -> Notifier {
        self.session.notifier()
    }

    pub fn device(&self) -> io::Result<OwnedFd> {
        self.session.as_fd().try_clone_to_owned()
    }

    /// Serves until the mount ends, or unmounts when interrupted. `tick` is called several times a second.
    pub fn serve(mut self, monitor: &dyn Monitor, ready: impl FnOnce(), tick: impl Fn()) -> Result<()> {
        let mut unmounter = self.session.unmount_callable();
        let (sender, ended) = channel();
        std::thread::spawn(move || sender.send(self.session.run()));
        ready();
        let served = loop {
            match ended.recv_timeout(TICK) {
                Ok(served) => break served,
                Err(RecvTimeoutError::Disconnected) => break Err(io::Error::other("a thread of the filter failed")),
                // The unmount is lazy: files still in use are served until they are closed, or the process ends.
                Err(RecvTimeoutError::Timeout) if monitor.interrupted() => {
                    unmounter.unmount().context("unmount", &self.path)?;
                }
                Err(RecvTimeoutError::Timeout) => tick(),
            }
        };
        served.context("serve", &self.path)?;
        if monitor.interrupted() { Err(Error::Interrupted) } else { Ok(()) }
    }
}
