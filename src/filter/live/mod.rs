//! The filter of a stub volume: the tree under `.sis/` as a POSIX file system, in which stubs read as their content.
//!
//! Locks are taken in this order: a node's, the naming lock, the guests', the table of nodes.

mod access;
mod attributes;
mod backpointers;
mod check;
mod copy;
mod data;
mod fuse;
mod guests;
mod handles;
mod link;
mod listing;
mod names;
mod nodes;
mod splice;
mod start;
mod worker;

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use fuser::{INodeNo, InitFlags, KernelConfig, MountOption, Notifier, Owner};
use rustix::fs::{Mode, StatVfsMountFlags};
use rustix::process::{getegid, geteuid};

use super::session::Mount;
use super::table;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::sys::process::acting_as;
use crate::tree::Status;
use crate::volume::{Lock, Store, Stub, Volume};
use worker::{Job, Worker};

/// How long the kernel may cache names and attributes.
const TTL: Duration = Duration::from_secs(1);

/// What the kernel agreed to.
#[derive(Default, Clone, Copy)]
struct Kernel {
    passthrough: bool,
    maps_direct_files: bool,
}

struct Filter {
    volume: Volume,
    /// The mount point.
    path: PathBuf,
    /// The top of the tree, locked so that no second filter serves it.
    claim: File,
    read_only: bool,
    /// Whether the kernel itself keeps the files beneath the mount.
    is_on_native_disk: bool,
    own: Owner,
    socket_name: String,
    kernel: OnceLock<Kernel>,
    notifier: OnceLock<Notifier>,
    /// The connection to the kernel, for replies that are spliced.
    device: OnceLock<OwnedFd>,
    nodes: nodes::Nodes,
    worker: Worker,
    guests: guests::Guests,
    checks: check::Checks,
    /// The filter's threads take the volume's lock in turn, so that only another command can be in their way.
    turn: Mutex<()>,
}

/// Mounts a stub volume over its directory, calls `ready`, and serves it until it is unmounted.
pub fn serve_volume(path: &Path, read_only: bool, monitor: &dyn Monitor, ready: impl FnOnce(&Path)) -> Result<()> {
    let path = table::vacate(path, monitor)?;
    let mut volume = start::open(&path, monitor)?;
    let disk = rustix::fs::fstatvfs(&volume.private).context("examine", &path)?.f_flag;
    if !disk.contains(StatVfsMountFlags::RDONLY) {
        start::recover(&volume, monitor);
    }
    let claim = start::claim(&volume, &path, monitor)?;
    // The filter that it may have met has ended.
    volume.mounted = None;
    let read_only = read_only || disk.contains(StatVfsMountFlags::RDONLY);
    let own = Owner { uid: geteuid().as_raw(), gid: getegid().as_raw() };
    // The mount allows no more than the disk beneath it. Only root may allow setuid and devices at all.
    let options = [
        (true, MountOption::CUSTOM(format!("max_read={}", splice::MAX_READ))),
        (true, MountOption::DefaultPermissions),
        (read_only, MountOption::RO),
        (own.uid == 0 && !disk.contains(StatVfsMountFlags::NOSUID), MountOption::Suid),
        (own.uid == 0 && !disk.contains(StatVfsMountFlags::NODEV), MountOption::Dev),
        (disk.contains(StatVfsMountFlags::NOEXEC), MountOption::NoExec),
    ];
    let options = options.into_iter().filter_map(|(wanted, option)| wanted.then_some(option)).collect();

    let (socket_name, socket) = start::listen(&volume).context("make a socket for", &path)?;
    let nodes = nodes::Nodes::new(&claim.metadata().context("examine", &path)?);
    let (worker, jobs) = Worker::new();
    let (kernel, notifier, device, guests, checks, turn) = Default::default();
    let filter = Arc::new(Filter {
        is_on_native_disk: crate::tree::disk::is_native(&volume.tree),
        volume,
        path,
        claim,
        read_only,
        own,
        socket_name,
        kernel,
        notifier,
        device,
        nodes,
        worker,
        guests,
        checks,
        turn,
    });
    // Each request brings its caller's umask.
    rustix::process::umask(Mode::empty());
    let mount = Mount::new(fuse::Requests(filter.clone()), &filter.path, options, own.uid == 0)?;
    filter.notifier.get_or_init(|| mount.notifier());
    let _ = mount.device().map(|device| filter.device.set(device));

    let host = filter.clone();
    std::thread::spawn(move || host.receive_guests(&socket));
    std::thread::scope(|scope| {
        let filter = &*filter;
        scope.spawn(move || filter.work(&jobs, monitor));
        let served = mount.serve(monitor, || ready(&filter.path), || filter.tend_check());
        filter.wind_up();
        served
    })
}

impl Filter {
    fn negotiate(&self, config: &mut KernelConfig) {
        // `O_TRUNC` comes with the open, so that `cp` over an old file is seen to start from an empty one.
        let wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
            | if self.own.uid == 0 { InitFlags::FUSE_PASSTHROUGH } else { InitFlags::empty() };
        let mut agreed = wanted & config.capabilities();
        // Without this the kernel would leave setuid on a file that `open` empties.
        if !agreed.contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2) {
            agreed.remove(InitFlags::FUSE_ATOMIC_O_TRUNC);
        }
        if config.add_capabilities(agreed).is_ok() {
            let passthrough = agreed.contains(InitFlags::FUSE_PASSTHROUGH) && config.set_max_stack_depth(1).is_ok();
            let maps_direct_files = agreed.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
            self.kernel.get_or_init(|| Kernel { passthrough, maps_direct_files });
        }
    }

    fn kernel(&self) -> Kernel {
        self.kernel.get().copied().unwrap_or_default()
    }

    /// Runs what makes files or takes space on behalf of a user of the mount.
    fn as_user<T>(&self, user: Owner, act: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        if self.own.uid == 0 && user != self.own { acting_as(user.uid, user.gid, act) } else { act() }
    }

    fn expire_attributes(&self, id: INodeNo) {
        // It fails if the kernel no longer knows the node, which is as good.
        let _ = self.notifier.get().map(|kernel| kernel.inval_inode(id, -1, 0));
    }

    fn shown_path(&self, id: INodeNo) -> PathBuf {
        self.path.join(self.nodes.path(id))
    }

    fn store_blocks(&self, stub: &Stub) -> io::Result<u64> {
        Ok(Status::at(&self.volume.private, Store::path(stub.digest.id).as_os_str())?.allocated / 512)
    }

    /// Runs `work` under the volume's lock, unless another command has that. The filter never waits for one.
    fn with_lock<T>(&self, work: impl FnOnce(&Lock) -> T) -> Option<T> {
        let _turn = lock(&self.turn);
        self.volume.try_lock().ok().flatten().map(|held| work(&held))
    }

    /// Does what the kernel leaves unsaid when a mount ends: the last closes, and forgetting deleted files.
    fn wind_up(&self) {
        self.end_check();
        for node in self.nodes.all() {
            if let Some(opened) = node.write().as_mut().filter(|_| !self.read_only) {
                opened.handles = 0;
                self.nodes.hold(node.id);
                self.worker.send(Job::Fill(node.clone()));
            }
            self.retire(&node);
        }
        self.worker.send(Job::Stop);
    }
}
