//! The btrfs file systems that the sources lie on. Each is reached through a private mount of its top level, since the
//! user's mounts may show only a directory of a subvolume, and since a snapshot has to lie somewhere outside of them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::holder::Holder;
use crate::error::{Context, Error, Result, SnapshotError};
use crate::monitor::Monitor;
use crate::sys::btrfs;
use crate::sys::mounts::{self, MountEntry};
use crate::text::cause;
use crate::tree::{Graft, Root, Status, disk, subvolume};

/// Where on its file system a file or directory lies.
pub struct Position {
    /// The file system, by the number that the table of mounts gives it.
    file_system: Vec<u8>,
    top: Arc<Root>,
    /// From the top level.
    subvolume: PathBuf,
    /// From the top of the subvolume.
    inside: PathBuf,
    status: Status,
}

/// A file or directory in a snapshot.
pub struct Taken {
    pub graft: Graft,
    /// The device number of the snapshot, and that of its subvolume.
    pub devices: (u64, u64),
    /// The subvolumes below it, which the snapshot does not hold.
    pub nested: Vec<PathBuf>,
}

/// All snapshots are removed when this is dropped.
pub struct FileSystems<'a> {
    pub mounts: Vec<MountEntry>,
    tops: HashMap<Vec<u8>, Arc<Root>>,
    holders: HashMap<Vec<u8>, Holder<'a>>,
    /// The name of each snapshot, by the device number of its subvolume.
    names: HashMap<u64, PathBuf>,
    monitor: &'a dyn Monitor,
}

impl<'a> FileSystems<'a> {
    pub fn new(monitor: &'a dyn Monitor) -> Result<Self> {
        let process = Path::new(mounts::OWN_PROCESS);
        let mounts =
            mounts::require_proc().and_then(|()| mounts::of(process)).context("read the mounts in", process)?;
        Ok(Self { mounts, tops: HashMap::new(), holders: HashMap::new(), names: HashMap::new(), monitor })
    }

    /// Finds `path` of the tree on its file system, or says why it can have no snapshot. Changes nothing.
    pub fn locate(&mut self, live: &Root, path: &Path) -> Result<Position, SnapshotError> {
        let open = live.open_at(path, OFlags::PATH).map_err(|_| SnapshotError::NotFound)?;
        if !disk::is_btrfs(&open) {
            return Err(SnapshotError::NotBtrfs);
        } else if !rustix::process::geteuid().is_root() {
            return Err(SnapshotError::NotRoot);
        }
        let id = mounts::id(open.as_fd());
        let mount = self.mounts.iter().find(|mount| Some(mount.id) == id).ok_or(SnapshotError::NotFound)?;
        if mount.has_read_only_file_system {
            return Err(SnapshotError::ReadOnly);
        } else if mount.maps_ids {
            return Err(SnapshotError::MapsIds);
        }
        let top = match self.tops.entry(mount.device.clone()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(slot) => {
                let refused = |error| SnapshotError::NoMount(mount.origin.clone(), cause(&error));
                let top = btrfs::mount_top_level(&mount.origin).map_err(refused)?;
                slot.insert(Arc::new(Root::new(top, &mount.origin))).clone()
            }
        };
        let find = || {
            let (absolute, status) = (live.display(path), Status::of(&open).ok()?);
            let from_top = mount.source.iter().skip(1).chain(absolute.strip_prefix(&mount.target).ok()?);
            let from_top = PathBuf::from_iter(from_top);
            top.status(&from_top).ok().filter(|found| found.stamp.identity() == status.stamp.identity())?;
            let subvolume = from_top.ancestors().find(|it| top.status(it).is_ok_and(|it| subvolume::is_top(&it)))?;
            let (subvolume, inside) = (subvolume.into(), from_top.strip_prefix(subvolume).ok()?.into());
            Some(Position { file_system: mount.device.clone(), top: top.clone(), subvolume, inside, status })
        };
        find().ok_or(SnapshotError::NotFound)
    }

    /// Takes a snapshot of the subvolume that `position` is in, unless it has one. `path` is what messages call it.
    pub fn take(&mut self, position: Position, path: &Path) -> Result<Taken> {
        match self.try_take(position) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::TXTBSY) => Err(SnapshotError::SwapFile.at(path)),
            other => other.context("take a snapshot of", path),
        }
    }

    /// `None` if what is at `path` can have no snapshot, or has just been deleted.
    pub fn take_if_possible(&mut self, root: &Root, path: &Path) -> Result<Option<Taken>> {
        let Ok(position) = self.locate(root, path) else { return Ok(None) };
        match self.take(position, &root.display(path)) {
            Err(Error::Io { source, .. }) if source.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        }
    }

    fn try_take(&mut self, Position { file_system, top, subvolume, inside, status }: Position) -> io::Result<Taken> {
        let subvolume = top.read(&subvolume)?;
        let holder = match self.holders.entry(file_system) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => slot.insert(Holder::create(top, self.monitor)?),
        };
        let name = match self.names.entry(status.stamp.device) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => slot.insert(holder.add(&subvolume)?.into()),
        };
        let device = Status::at(&holder.directory, name.as_os_str())?.stamp.device;
        let nested = btrfs::nested(&subvolume)?;
        let nested = nested.iter().filter_map(|path| Some(path.strip_prefix(&inside).ok()?.into())).collect();
        let (directory, is_mount_point) = (holder.directory.clone(), status.is_mount_point);
        let graft = Graft { directory, inside: name.join(inside), is_mount_point };
        Ok(Taken { graft, devices: (device, status.stamp.device), nested })
    }
}
