//! Change events for a tree. They come from inotify, which needs no privilege but takes a watch for each directory.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use crate::parallel::lock;
use crate::tree::Root;
use crate::tree::meta::proc_path;

/// Writes are not watched: a file that is open is left alone anyway, and closing it is an event.
const WATCHED: WatchFlags = WatchFlags::CLOSE_WRITE
    .union(WatchFlags::CREATE)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::EXCL_UNLINK)
    .union(WatchFlags::ONLYDIR);

pub enum Event {
    /// Something happened to this name, which may be a whole directory's.
    Changed(PathBuf),
    /// Events were lost.
    Gap,
}

pub struct Events {
    /// This is `None` if the user has no inotify instance left.
    inotify: Option<OwnedFd>,
    directories: Mutex<HashMap<i32, PathBuf>>,
    exhausted: AtomicBool,
}

impl Events {
    pub fn new() -> Self {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        Self { exhausted: inotify.is_none().into(), inotify, directories: Mutex::default() }
    }

    /// Returns whether some directory is not watched because the limit on watches was reached.
    pub fn is_exhausted(&self) -> bool {
        self.exhausted.load(Ordering::Relaxed)
    }

    /// Watches a directory. Call this before the directory is listed, and again after it has moved.
    pub fn watch(&self, root: &Root, path: &Path) {
        let (Some(inotify), Ok(directory)) = (&self.inotify, root.directory(path)) else { return };
        match inotify::add_watch(inotify, proc_path(directory.as_fd()), WATCHED) {
            Ok(watch) => drop(lock(&self.directories).insert(watch, path.into())),
            Err(Errno::NOSPC | Errno::NOMEM) => self.exhausted.store(true, Ordering::Relaxed),
            // The scan reports a directory that cannot be read.
            Err(_) => {}
        }
    }

    /// Returns the events so far. If there are none, it waits at most `patience` for one.
    pub fn take(&self, patience: Duration) -> io::Result<Vec<Event>> {
        let mut events = Vec::new();
        let Some(inotify) = &self.inotify else {
            std::thread::sleep(patience);
            return Ok(events);
        };
        match poll(&mut [PollFd::new(inotify, PollFlags::IN)], patience.try_into().ok().as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        let mut buffer = vec![MaybeUninit::uninit(); 64 << 10];
        let mut reader = inotify::Reader::new(inotify, &mut buffer);
        let mut directories = lock(&self.directories);
        while events.len() < 65_536 || !reader.is_buffer_empty() {
            let event = match reader.next() {
                Err(Errno::AGAIN | Errno::INTR) => break,
                other => other?,
            };
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                events.push(Event::Gap);
            } else if event.events().contains(ReadFlags::IGNORED) {
                directories.remove(&event.wd());
            } else if let (Some(directory), Some(name)) = (directories.get(&event.wd()), event.file_name()) {
                events.push(Event::Changed(directory.join(OsStr::from_bytes(name.to_bytes()))));
            }
        }
        Ok(events)
    }
}
