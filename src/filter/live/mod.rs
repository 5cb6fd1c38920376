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
mod worker;

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use fuser::{INodeNo, InitFlags, KernelConfig, MountOption, Notifier, Owner};
use rustix::fs::{Mode, StatVfsMountFlags};
use rustix::process::{getegid, geteuid};

use super::session::{self, Mount};
use super::table;
use crate::error::{Context, Error, MountError, Result, VolumeError};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::tree::Status;
use crate::volume::{Lock, Method, Store, Stub, Volume};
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
    let (volume, claim) = prepare(&path, monitor)?;
    let disk = rustix::fs::fstatvfs(&claim).context("examine", &path)?.f_flag;
    if !disk.contains(StatVfsMountFlags::RDONLY) {
        recover(&volume, monitor);
    }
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

    let (socket_name, socket) = listen().context("make a socket for", &path)?;
    let nodes = nodes::Nodes::new(&claim.metadata().context("examine", &path)?);
    let (worker, jobs) = Worker::new();
    let (kernel, notifier, device, guests, checks, turn) = Default::default();
    let filter = Arc::new(Filter {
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

/// Opens a volume that may be mounted, and claims it.
fn prepare(path: &Path, monitor: &dyn Monitor) -> Result<(Volume, File)> {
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
    session::available(path)?;
    let top = File::from(volume.tree.directory(Path::new("")).context("open", path)?);
    let claim = access::despite_mode(&top, || access::reopen(&top, false)).context("open", path)?;
    // A filter that was just killed or unmounted may need a moment to end.
    match session::wait_until(Duration::from_secs(5), monitor, || claim.try_lock().is_ok())? {
        true => Ok((volume, claim)),
        false => Err(MountError::ServedElsewhere.at(path)),
    }
}

/// Finishes what a killed command left, and rebuilds a catalog that cannot be trusted.
fn recover(volume: &Volume, monitor: &dyn Monitor) {
    // Links read right without any of this, so a full disk or a busy volume must not keep them from their users.
    let recovered = volume.try_lock().and_then(|lock| lock.map(|lock| volume.put_in_order(&lock, monitor)).transpose());
    if let Err(error) = recovered {
        monitor.warn(&error.to_string());
    }
}

/// A socket with a random abstract name, which is bound before anyone can learn it.
fn listen() -> io::Result<(String, UnixListener)> {
    let name = format!("sis-filter-{:016x}", getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?);
    let socket = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    Ok((name, socket))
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
        for node in self.nodes.forget_all() {
            if let Some(opened) = node.write().as_mut().filter(|_| !self.read_only) {
                opened.handles = 0;
                self.worker.send(Job::Fill(node.clone()));
            }
            self.retire(&node);
        }
        self.worker.send(Job::Stop);
    }
}
