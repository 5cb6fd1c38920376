//! The filter of a stub volume: the tree under `.sis/` as a POSIX file system, in which stubs read as their content.
//!
//! `fuse` hands each of the kernel's requests to the part that answers it. The parts share the table of `nodes`, and
//! leave slow work to the `worker`. Other commands reach the filter through the `control` socket.
//!
//! Locks are taken in this order: a node's, the naming lock, the move log's, the table of nodes.

mod access;
mod attributes;
mod backpointers;
mod caller;
mod check;
mod control;
mod copy;
mod data;
mod expiry;
mod fuse;
mod handles;
mod jobs;
mod kernel;
mod link;
mod listing;
mod lookout;
mod move_log;
mod names;
mod node;
mod nodes;
mod pages;
mod real_file;
mod splice;
mod start;
mod store_file;
mod worker;

use std::cell::RefCell;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Mutex};

use fuser::{MountOption, Owner};
use rustix::fs::{Mode, StatVfsMountFlags};
use rustix::process::{getegid, geteuid};

use super::session::Mount;
use super::table;
use crate::archive::Secret;
use crate::error::{Context, Result};
use crate::fill::Filler;
use crate::monitor::Monitor;
use crate::tree::Root;
use crate::volume::Volume;
use attributes::Attributes;
use backpointers::Backpointers;
use check::Checks;
use control::ControlServer;
use copy::RangeCopier;
use data::FileData;
use expiry::Expiry;
use fuse::Filter;
use handles::Handles;
use jobs::{Job, JobQueue};
use kernel::Kernel;
use listing::Lister;
use lookout::Lookout;
use move_log::MoveLog;
use names::Namespace;
use nodes::Nodes;
use pages::Pages;
use worker::Worker;

/// Mounts a stub volume over its directory, calls `ready`, and serves it until it is unmounted. If the volume is
/// filling, that goes on with these passphrases.
pub fn serve_volume(
    path: &Path,
    read_only: bool,
    passphrases: Vec<Secret>,
    monitor: &dyn Monitor,
    ready: impl FnOnce(&Path),
) -> Result<()> {
    let path = table::vacate(path, monitor)?;
    let mut volume = start::open(&path, monitor)?;
    let disk = rustix::fs::fstatvfs(&volume.private).context("examine", &path)?.f_flag;
    if !disk.contains(StatVfsMountFlags::RDONLY) {
        start::recover(&volume, monitor);
    }
    let tree_lock = Arc::new(start::lock_tree(&volume, &path, monitor)?);
    // If opening the volume met an earlier filter, that one has ended by now.
    volume.mounted = None;
    let volume = Arc::new(volume);
    let read_only = read_only || disk.contains(StatVfsMountFlags::RDONLY);
    let own = Owner { uid: geteuid().as_raw(), gid: getegid().as_raw() };

    let (socket_name, socket) = start::listen(&volume).context("make a socket for", &path)?;
    let tree = Root::new(volume.tree.as_fd().try_clone_to_owned().context("open", &path)?, &path);
    let nodes = Arc::new(Nodes::new(tree, &tree_lock.metadata().context("examine", &path)?));
    let (jobs, receiver) = JobQueue::new();
    let checks = Arc::new(Checks::new(&path, read_only, nodes.clone(), jobs.clone()));
    let filter = assemble(&volume, &nodes, &jobs, &checks, own, read_only, socket_name);
    let kernel = filter.kernel.clone();
    let expiry = filter.expiry.clone();
    let filler = filter.handles.filler.clone();
    // On a disk that cannot be written, only what has arrived can be read.
    let is_to_fill = volume.was_filling() && !disk.contains(StatVfsMountFlags::RDONLY);
    let backpointers = filter.backpointers.clone();
    let worker = Worker {
        volume: volume.clone(),
        nodes: nodes.clone(),
        filler: filler.clone(),
        kernel: kernel.clone(),
        backpointers: backpointers.clone(),
        read_only,
        top: tree_lock.clone(),
    };
    let control = Arc::new(ControlServer {
        volume,
        expiry: expiry.clone(),
        filler: filler.clone(),
        jobs: jobs.clone(),
        moves: filter.namespace.moves.clone(),
        owner: own.uid,
        _tree_lock: tree_lock,
    });

    // Each request brings its caller's umask.
    rustix::process::umask(Mode::empty());
    let is_root = own.uid == 0;
    let mount = Mount::new(filter, &path, mount_options(disk, read_only, is_root), is_root)?;
    kernel.notifier.get_or_init(|| mount.notifier());
    if let Ok(device) = mount.device() {
        kernel.device.get_or_init(|| device);
    }

    if is_to_fill {
        filler.resume(passphrases);
    }
    std::thread::spawn(move || control.serve(&socket));
    std::thread::scope(|scope| {
        scope.spawn(move || worker.run(&receiver, monitor));
        // A command that had the lock before there was a socket has not said that it changes the tree.
        let is_locked = || backpointers.with_lock(|_| ()).is_none();
        let unannounced = RefCell::new(is_locked().then(|| expiry.add_writer()));
        let tick = || {
            unannounced.borrow_mut().take_if(|_| !is_locked());
            checks.poll();
            expiry.poll();
            filler.poll(monitor);
        };
        let served = mount.serve(monitor, || ready(&path), tick);
        checks.stop();
        release_all(&nodes, &backpointers, &jobs, read_only);
        jobs.send(Job::Stop);
        served
    })
}

/// The mount allows no more than the disk beneath it. Only root may allow setuid and devices at all.
fn mount_options(disk: StatVfsMountFlags, read_only: bool, is_root: bool) -> Vec<MountOption> {
    let mut options =
        vec![MountOption::CUSTOM(format!("max_read={}", splice::MAX_READ)), MountOption::DefaultPermissions];
    if read_only {
        options.push(MountOption::RO);
    }
    if is_root && !disk.contains(StatVfsMountFlags::NOSUID) {
        options.push(MountOption::Suid);
    }
    if is_root && !disk.contains(StatVfsMountFlags::NODEV) {
        options.push(MountOption::Dev);
    }
    if disk.contains(StatVfsMountFlags::NOEXEC) {
        options.push(MountOption::NoExec);
    }
    options
}

/// Makes the parts that answer requests. Each is given the ones before it that it uses.
fn assemble(
    volume: &Arc<Volume>,
    nodes: &Arc<Nodes>,
    jobs: &JobQueue,
    checks: &Arc<Checks>,
    own: Owner,
    read_only: bool,
    socket_name: String,
) -> Filter {
    let is_on_native_disk = crate::tree::disk::is_native(&volume.tree);
    let kernel = Arc::new(Kernel::default());
    let backpointers = Arc::new(Backpointers {
        volume: volume.clone(),
        nodes: nodes.clone(),
        jobs: jobs.clone(),
        checks: checks.clone(),
        read_only,
        turn: Mutex::default(),
    });
    let handles = Arc::new(Handles {
        volume: volume.clone(),
        nodes: nodes.clone(),
        kernel: kernel.clone(),
        jobs: jobs.clone(),
        checks: checks.clone(),
        backpointers: backpointers.clone(),
        filler: Filler::new(volume.clone()),
        pages: Pages::new(jobs.clone(), read_only && own.uid == 0),
        read_only,
    });
    let attributes =
        Arc::new(Attributes { volume: volume.clone(), nodes: nodes.clone(), handles: handles.clone(), socket_name });
    let namespace = Arc::new(Namespace {
        nodes: nodes.clone(),
        kernel: kernel.clone(),
        jobs: jobs.clone(),
        attributes: attributes.clone(),
        backpointers: backpointers.clone(),
        moves: Arc::new(MoveLog::default()),
        own,
        is_on_native_disk,
    });
    let lister = Lister {
        nodes: nodes.clone(),
        attributes: attributes.clone(),
        namespace: namespace.clone(),
        backpointers: backpointers.clone(),
    };
    let data = Arc::new(FileData {
        nodes: nodes.clone(),
        handles: handles.clone(),
        kernel: kernel.clone(),
        checks: checks.clone(),
        read_only,
        is_on_native_disk,
    });
    let copier = RangeCopier {
        volume: volume.clone(),
        nodes: nodes.clone(),
        handles: handles.clone(),
        backpointers: backpointers.clone(),
    };
    let expiry = Arc::new(Expiry::new(kernel.clone(), nodes.clone(), is_on_native_disk));
    Filter {
        own,
        lookout: Lookout::new(kernel.clone()),
        kernel,
        expiry,
        nodes: nodes.clone(),
        backpointers,
        attributes,
        namespace,
        lister,
        handles,
        data,
        copier,
    }
}

/// When a mount ends, the kernel sends neither the last closes nor word that deleted files are forgotten. This does
/// what those requests would have done.
fn release_all(nodes: &Nodes, backpointers: &Backpointers, jobs: &JobQueue, read_only: bool) {
    for node in nodes.all() {
        if let Some(opened) = node.write().as_mut().filter(|_| !read_only) {
            opened.handles = 0;
            nodes.hold(node.id);
            jobs.send(Job::Fill(node.clone()));
        }
        backpointers.drop_if_deleted(&node);
    }
}
