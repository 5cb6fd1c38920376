//! The volumes that a backup meets or starts inside. A mounted one is walked through its mount, like any directory;
//! an unmounted stub volume gets a detour to its tree. Either way a link's content id is known without reading it.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::clones::Clones;
use crate::archive::VolumeKind;
use crate::content::{self, Digest, Hole};
use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::quoted;
use crate::tree::meta::{Inode, LINK_XATTR, twice};
use crate::tree::{Entry, Root, Status, Xattr, disk};
use crate::volume::catalog::{Mark, Stored};
use crate::volume::fill::NotArrived;
use crate::volume::{Content, Link, Lock, Method, Stub, Volume};

struct Met {
    volume: Volume,
    /// The source's path `at` is the volume's path `inside`.
    at: PathBuf,
    inside: PathBuf,
    clones: Clones,
    _lock: Option<Lock>,
}

#[derive(Default)]
pub struct Volumes {
    /// Outer ones come first.
    met: Mutex<Vec<Arc<Met>>>,
}

/// A regular file, with its true content even if it is a stub.
pub struct Opened {
    file: File,
    link: Option<Link>,
    /// What the whole content is known to be, if the file is a link.
    pub stored: Option<Stored>,
    /// The claim is the caller's own volume's, and so needs no proof.
    pub is_trusted: bool,
    /// That of the mount, if the file was opened beneath one.
    device: Option<u64>,
}

impl Volumes {
    /// Takes a volume in. Says whether `root` now leads to its tree by a detour.
    pub fn add(&self, volume: Volume, at: &Path, inside: &Path, root: &Root, monitor: &dyn Monitor) -> Result<bool> {
        let has_stubs = volume.method == Method::Stub;
        let held = has_stubs.then(|| volume.lock_shared(monitor)).transpose()?;
        let is_hidden = !volume.shows_tree;
        if is_hidden {
            root.add_detour(at, volume.tree.directory(inside).context("read", volume.tree.display(inside))?);
            if inside.as_os_str().is_empty() {
                volume.name_strays(monitor)?;
            }
        }
        if has_stubs && volume.is_own() && volume.is_foreign() {
            let path = quoted(volume.path());
            monitor.warn(&format!("{path} is a copy or has lost its catalog; run `sis check --repair {path}` first"));
        }
        let met = Met { volume, at: at.into(), inside: inside.into(), clones: Clones::default(), _lock: held };
        lock(&self.met).push(Arc::new(met));
        Ok(is_hidden)
    }

    /// As [`add`](Self::add), for a directory of the walk that may be a volume's.
    pub fn enter(&self, path: &Path, root: &Root, monitor: &dyn Monitor) -> io::Result<bool> {
        if lock(&self.met).iter().any(|met| met.at == path) {
            return Ok(false);
        }
        match Volume::at(root.directory(path)?, &root.display(path)) {
            Ok(Some(volume)) => self.add(volume, path, Path::new(""), root, monitor).map_err(io::Error::other),
            // Another user's volume shows what it shows; its `.sis` is then named as unreadable.
            Err(Error::Io { source, .. }) if source.kind() == io::ErrorKind::PermissionDenied => Ok(false),
            other => other.map(|_| false).map_err(io::Error::other),
        }
    }

    /// Of the volume whose directory is the source's root.
    pub fn kind_at_root(&self) -> Option<VolumeKind> {
        let met = lock(&self.met);
        match met.iter().find(|met| met.at.as_os_str().is_empty() && met.inside.as_os_str().is_empty())?.volume.method {
            Method::Clone => Some(VolumeKind::Clone),
            Method::Stub => Some(VolumeKind::Stub),
            Method::Hard => None,
        }
    }

    /// Given the `entry` that the walk made, a clone or a link under a mount is recognised too.
    pub fn open(&self, root: &Root, path: &Path, entry: Option<&Entry>) -> io::Result<Opened> {
        let plain = |file| Opened { file, link: None, stored: None, is_trusted: false, device: None };
        let around: Vec<Arc<Met>> = lock(&self.met).iter().filter(|met| path.starts_with(&met.at)).cloned().collect();
        // Only its own volume can read a stub, whatever other volume has been made around it.
        let Some(met) = around.iter().rfind(|met| met.volume.method == Method::Stub).or(around.last()) else {
            return root.read(path).map(plain);
        };
        let (volume, is_trusted) = (&met.volume, met.volume.is_own());
        let as_stub = |file: File, status: &Status| match volume.fetched_content(&file, status)? {
            Content::Link(link) => {
                let stored = link.stub.partial.is_none().then(|| link.stored());
                Ok(Opened { link: Some(link), stored, is_trusted, ..plain(file) })
            }
            Content::Plain => Ok(plain(file)),
        };
        match (volume.method, entry) {
            (Method::Stub, _) if !volume.shows_tree => {
                let file = root.read(path)?;
                Status::of(&file).and_then(|status| as_stub(file, &status))
            }
            (Method::Stub, Some(entry)) => {
                let beneath = || {
                    let file = volume.tree.read(&met.inside.join(path.strip_prefix(&met.at).ok()?)).ok()?;
                    let status = Status::of(&file).ok()?;
                    let is_same = (status.stamp.inode, status.stamp.ctime) == (entry.stamp.inode, entry.stamp.ctime);
                    is_same.then(|| as_stub(file, &status))
                };
                match beneath() {
                    Some(Ok(link)) if link.stored.is_some() => Ok(Opened { device: Some(entry.stamp.device), ..link }),
                    // The mount would wait for it once more, and could not say why it fails. A partial link may need
                    // nothing of what is missing.
                    Some(Err(error)) if NotArrived::of(&error).is_some_and(|it| it.stub.partial.is_none()) => {
                        Err(error)
                    }
                    _ => root.read(path).map(plain),
                }
            }
            (Method::Clone, Some(entry)) => {
                let file = root.read(path)?;
                let key = volume.key_with(entry.stamp.identity(), || file.as_fd().try_clone_to_owned());
                let mark = Mark::new(entry.size(), entry.meta.mtime, entry.stamp.ctime);
                let stored = met.clones.content(volume, key, mark).filter(|stored| stored.size == entry.size());
                Ok(Opened { stored, is_trusted, ..plain(file) })
            }
            _ => root.read(path).map(plain),
        }
    }
}

impl Opened {
    pub fn is_stub(&self) -> bool {
        self.link.is_some()
    }

    pub fn status(&self) -> io::Result<Status> {
        let mut status = Status::of(&self.file)?;
        status.stamp.device = self.device.unwrap_or(status.stamp.device);
        Ok(status)
    }

    /// As [`Inode::readable_xattrs`], without the one that makes a file a stub.
    pub(super) fn xattrs(&self) -> (Box<[Xattr]>, Option<io::Error>) {
        let (all, failure) = Inode::Open(self.file.as_fd()).readable_xattrs();
        let is_ours = |it: &Xattr| it.name == LINK_XATTR && (self.link.is_some() || it.value == Stub::OWN_ZEROS);
        (if all.iter().any(is_ours) { all.into_iter().filter(|it| !is_ours(it)).collect() } else { all }, failure)
    }

    /// Holes are not read, so in doubt a file has none.
    pub fn holes(&self, size: u64) -> io::Result<Vec<Hole>> {
        if let Some(link) = &self.link {
            return link.holes(&self.file, size);
        }
        let holes = twice(|| content::find_holes(&self.file, size)).unwrap_or_default();
        let is_believed = holes.is_empty() || disk::is_native(&self.file) || self.status()?.allocated < size;
        Ok(if is_believed { holes } else { Vec::new() })
    }

    pub fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match &self.link {
            Some(link) => link.read_at(&self.file, buffer, offset),
            None => self.file.read_exact_at(buffer, offset),
        }
    }

    /// Of the first `size` bytes, which are read.
    pub fn digest(&self, size: u64, buffer: &mut Vec<u8>) -> io::Result<Digest> {
        match &self.link {
            Some(link) => link.digest(&self.file, size),
            None => content::digest_file(&self.file, size, buffer),
        }
    }
}
