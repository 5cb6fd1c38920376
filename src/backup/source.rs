//! What is backed up: the sources' common root, the parts of it that are wanted, and what is left out of those.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, OFlags};

use super::volumes::{Opened, Volumes};
use crate::archive::VolumeKind;
use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::text::{cause, quoted, shown};
use crate::tree::{self, Admit, Entry, Excludes, PRIVATE, Root, Selection, Status, Tree, Visitor};
use crate::volume::{Mounted, Volume};

/// proc and sysfs: their files are views of the kernel, some of them endless.
const KERNEL_VIEWS: [u32; 2] = [0x9fa0, 0x6265_6572];
/// squashfs, EROFS, ISO 9660 and cramfs.
const IMAGES: [u32; 4] = [0x7371_7368, 0xe0f5_e1e2, 0x9660, 0x28cd_3d45];

/// The sources as the user gave them.
#[derive(Debug, Default)]
pub struct Sources {
    /// Named on the command line. No pattern excludes these.
    pub named: Vec<PathBuf>,
    /// From a file list.
    pub listed: Vec<PathBuf>,
    pub excludes: Vec<String>,
    pub one_file_system: bool,
}

pub struct Source {
    /// The nearest common ancestor, with no symlink in it.
    pub path: PathBuf,
    /// The sources from there.
    pub parts: BTreeSet<PathBuf>,
    root: Root,
    volumes: Volumes,
    /// The named sources, and the directories that lead to them.
    exempt: BTreeSet<PathBuf>,
    excludes: Excludes,
    one_file_system: bool,
}

/// An absolute path with no symlink before its last name, and whether it is a directory.
fn resolve(path: &Path, follow: bool) -> io::Result<(PathBuf, bool)> {
    let is_directory = fs::symlink_metadata(path)?.is_dir() || follow && path.is_dir();
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if !is_directory => {
            Ok((Path::new(".").join(parent).canonicalize()?.join(name), false))
        }
        _ => Ok((path.canonicalize()?, true)),
    }
}

/// As [`resolve`], also for a path in the tree of a stub volume that is not mounted, by either of its names.
fn locate(path: &Path, follow: bool) -> Result<(PathBuf, bool)> {
    let resolved = resolve(path, follow);
    if resolved.as_ref().is_ok_and(|(path, _)| path.iter().all(|name| name != PRIVATE)) {
        return resolved.context("read", path);
    }
    let Some((volume, inside)) = Volume::enclosing(path)? else { return resolved.context("read", path) };
    let status = volume.tree.open_at(&inside, OFlags::PATH).and_then(Status::of).context("read", path)?;
    let top = volume.path().canonicalize().context("read", volume.path())?;
    Ok((top.iter().chain(&inside).collect(), status.file_type.is_dir()))
}

impl Source {
    /// Fails unless every source exists.
    pub fn open(sources: &Sources, monitor: &dyn Monitor) -> Result<Self> {
        let is_alone = sources.named.len() == 1 && sources.listed.is_empty();
        let all = sources.named.iter().chain(&sources.listed);
        let resolved: Vec<_> = all.map(|path| locate(path, is_alone)).collect::<Result<_>>()?;
        let mut directories = resolved
            .iter()
            .map(|(path, is_directory)| if *is_directory { path } else { path.parent().unwrap_or(path) });
        let first =
            directories.next().ok_or_else(|| Error::Usage("there is nothing to back up: no source is given".into()))?;
        let path = directories
            .fold(first, |common, next| common.ancestors().find(|it| next.starts_with(it)).unwrap_or(common));
        let parts: Vec<&Path> = resolved.iter().filter_map(|(source, _)| source.strip_prefix(path).ok()).collect();
        for (given, _) in
            sources.named.iter().zip(&resolved).filter(|(_, (source, _))| source.is_symlink() && source.is_dir())
        {
            monitor.warn(&format!(
                "{} is a symlink and is saved as one; {} is its directory",
                shown(given),
                quoted(given.join(""))
            ));
        }
        let typed: Vec<_> = sources.named.iter().map(PathBuf::as_path).zip(parts.iter().copied()).collect();
        let volumes = Volumes::default();
        let root = match Volume::enclosing(path)? {
            Some((volume, inside)) => {
                // Where the path does not show, a detour leads to it.
                let shown = Root::open(if path.exists() { path } else { Path::new("/") })?;
                let root = Root::new(shown.directory(Path::new("")).context("open the directory", path)?, path);
                volumes.add(volume, Path::new(""), &inside, &root, monitor)?;
                root
            }
            None => Root::open(path)?,
        };
        if parts.contains(&Path::new("")) {
            root.read(Path::new("")).context("read the directory", path)?;
        }
        Ok(Self {
            path: path.to_owned(),
            exempt: parts[..sources.named.len()].iter().flat_map(|part| part.ancestors()).map(Path::to_owned).collect(),
            parts: parts.into_iter().map(Path::to_owned).collect(),
            root,
            volumes,
            excludes: Excludes::new(path, &typed, &sources.excludes)?,
            one_file_system: sources.one_file_system,
        })
    }

    /// Whether the one source is this inode.
    pub fn is_only(&self, identity: (u64, u64)) -> bool {
        let is_it = |part: &PathBuf| {
            fs::symlink_metadata(self.path.join(part)).is_ok_and(|it| (it.dev(), it.ino()) == identity)
        };
        self.parts.iter().all(is_it)
    }

    /// Whether this is a read-only image, whose builder chose its times and inode numbers: they say nothing of change.
    pub fn is_image(&self) -> bool {
        rustix::fs::fstatfs(&self.root).is_ok_and(|it| IMAGES.contains(&(it.f_type as u32)))
    }

    /// What messages call a path of the tree.
    pub fn display(&self, path: &Path) -> PathBuf {
        self.root.display(path)
    }

    /// Opens a regular file of the tree, for its true content.
    pub fn open_file(&self, path: &Path) -> io::Result<Opened> {
        self.volumes.open(&self.root, path, None)
    }

    /// As [`open_file`](Self::open_file), and recognises any link that is still as the walk saw it.
    pub(super) fn open_entry(&self, path: &Path, entry: &Entry) -> io::Result<Opened> {
        self.volumes.open(&self.root, path, Some(entry))
    }

    /// The link method, if the one source is a whole volume.
    pub fn volume(&self) -> Option<VolumeKind> {
        self.volumes.kind_at_root().filter(|_| self.parts.contains(Path::new("")))
    }

    /// Reports a file that cannot be saved. One that is gone is no loss.
    pub fn report(&self, path: &Path, error: &io::Error, monitor: &dyn Monitor) {
        match error.kind() {
            io::ErrorKind::NotFound => {
                monitor.warn(&format!("{} vanished before it was read", shown(self.display(path))))
            }
            _ => monitor.left_out(&self.display(path), &cause(error)),
        }
    }

    /// The tree with its files unread, and without the inode `archive`.
    pub fn walk(&self, archive: Option<(u64, u64)>, monitor: &dyn Monitor) -> Result<Tree> {
        let mut selection = Selection::default();
        self.parts.iter().for_each(|part| selection.add(part));
        tree::walk(&self.root, &selection, &Rules { source: self, archive, monitor }, monitor)
    }
}

struct Rules<'a> {
    source: &'a Source,
    archive: Option<(u64, u64)>,
    monitor: &'a dyn Monitor,
}

impl Visitor for Rules<'_> {
    fn admit(&self, directory: &Path, _parent: &Status, name: &OsStr, status: &Status) -> Admit {
        let Source { root, exempt, excludes, one_file_system, .. } = self.source;
        let is_directory = status.file_type == FileType::Directory;
        let note = |what: &str| self.monitor.warn(&format!("{} {what}", shown(root.display(&directory.join(name)))));
        let is_kernel_view = || {
            let kind = root.directory(&directory.join(name)).and_then(|it| Ok(rustix::fs::fstatfs(it)?.f_type));
            kind.is_ok_and(|kind| KERNEL_VIEWS.contains(&(kind as u32)))
        };
        // A mounted volume lies on the file system that it covers.
        let is_filter = || {
            let connect = |it: OwnedFd| Mounted::connect(&tree::meta::proc_path(it.as_fd()));
            root.directory(&directory.join(name)).and_then(connect).is_ok_and(|filter| filter.is_some())
        };
        let is_excluded = excludes.matches(directory, name, is_directory);
        if Some(status.stamp.identity()) == self.archive
            || is_excluded && !exempt.contains(&directory.join(name))
            || name == PRIVATE && is_directory && Volume::is_marked(root, directory)
        {
            Admit::Skip
        } else if status.file_type == FileType::Socket {
            note("is a socket, and is skipped");
            Admit::Skip
        } else if is_excluded || status.is_mount_point && *one_file_system && !is_filter() {
            Admit::Shallow
        } else if status.is_mount_point && is_directory && is_kernel_view() {
            note("is a view of the kernel, and is saved empty");
            Admit::Shallow
        } else {
            Admit::Whole
        }
    }

    fn enter(&self, directory: &Path) -> io::Result<bool> {
        self.source.volumes.enter(directory, &self.source.root, self.monitor)
    }

    fn unreadable(&self, path: &Path, error: &io::Error) {
        self.source.report(path, error, self.monitor);
    }
}
