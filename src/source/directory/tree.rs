//! What is backed up: the sources' common root, the parts of it that are wanted, and the way to their files.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::alias;
use super::block_device::{self, BlockDevice};
use super::frozen::Frozen;
use super::lacking::LackingXattrs;
use super::markers::Marker;
use super::named;
use super::omitted::Omitted;
use super::volumes::{Opened, Volumes};
use crate::archive::{Omissions, VolumeKind};
use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::text::{cause_at, shown};
use crate::tree::identity::{Devices, Landmark};
use crate::tree::{
    Entry, PRIVATE, Patterns, Purpose, Root, Selection, Status, Visitor, Walk, Xattr, disk, leads_to_any,
    list_directory,
};
use crate::volume::Volume;

/// The sources as the user gave them.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Sources {
    /// Named on the command line. No pattern excludes these.
    pub named: Vec<PathBuf>,
    /// From a file list.
    pub listed: Vec<PathBuf>,
    pub excludes: Vec<String>,
    pub exclude_caches: bool,
    /// Each is `NAME` or `NAME:HEADER`.
    pub exclude_if_present: Vec<OsString>,
    /// In bytes.
    pub exclude_larger_than: Option<u64>,
    pub one_file_system: bool,
    /// Save the bytes of each source that is a block device, or a symlink to one.
    pub read_special: bool,
}

pub struct SourceTree {
    /// The nearest common ancestor, with no symlink in it.
    pub path: PathBuf,
    /// What a set records in place of `path`.
    pub alias: Option<PathBuf>,
    parts: BTreeSet<PathBuf>,
    /// The parts, in the form that a walk takes.
    selection: Selection,
    pub root: Root,
    /// If `root` leads to snapshots.
    pub(super) frozen: Option<Frozen>,
    pub(super) volumes: Volumes,
    /// The named sources, and the directories that lead to them.
    pub(super) exempt: BTreeSet<PathBuf>,
    pub(super) excludes: Patterns,
    pub(super) markers: Vec<Marker>,
    pub(super) largest_file: u64,
    pub(super) one_file_system: bool,
    lacking_xattrs: LackingXattrs,
    pub(super) omitted: Omitted,
    /// The parts that are saved as files with the bytes of a device.
    pub block_devices: BTreeMap<PathBuf, BlockDevice>,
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

impl SourceTree {
    /// Fails unless every source exists.
    pub fn open(sources: &Sources, monitor: &dyn Monitor) -> Result<Self> {
        Self::open_as(sources, None, monitor)
    }

    /// As [`open`](Self::open), for sources that are to be recorded under another path.
    pub fn open_as(sources: &Sources, as_path: Option<&Path>, monitor: &dyn Monitor) -> Result<Self> {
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
        for (given, (source, is_directory)) in sources.named.iter().zip(&resolved) {
            if !is_directory {
                named::require_data_or_warn(given, source, is_alone, sources.read_special, monitor)?;
            }
        }
        for (given, (source, _)) in sources.listed.iter().zip(&resolved[sources.named.len()..]) {
            named::warn_of_descriptor(given, source, monitor);
        }
        let block_devices = if sources.read_special {
            block_device::open_all(path, &parts, sources.named.len(), monitor)?
        } else {
            BTreeMap::new()
        };
        let only_file = parts.first().and_then(|part| part.file_name()).filter(|_| is_alone);
        let alias = as_path.map(|given| alias::root(given, only_file)).transpose()?;
        let mut typed: Vec<_> = sources.named.iter().map(PathBuf::as_path).zip(parts.iter().copied()).collect();
        if let Some(alias) = &alias {
            typed.push((alias, Path::new("")));
            alias::warn_of_stray_patterns(&sources.excludes, path, alias, monitor);
        }
        let excludes = Patterns::new(Purpose::Exclude, path, &typed, &sources.excludes)?;
        excludes.warnings.iter().for_each(|warning| monitor.warn(warning));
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
            alias,
            exempt: parts[..sources.named.len()].iter().flat_map(|part| part.ancestors()).map(Path::to_owned).collect(),
            selection: parts.iter().collect(),
            parts: parts.into_iter().map(Path::to_owned).collect(),
            root,
            frozen: None,
            volumes,
            excludes,
            markers: Marker::all(&sources.exclude_if_present, sources.exclude_caches)?,
            largest_file: sources.exclude_larger_than.unwrap_or(u64::MAX),
            one_file_system: sources.one_file_system,
            lacking_xattrs: LackingXattrs::default(),
            omitted: Omitted::default(),
            block_devices,
        })
    }

    /// The sources, from the root.
    pub fn parts(&self) -> &BTreeSet<PathBuf> {
        &self.parts
    }

    /// Whether a path is a source, or lies above one.
    pub(super) fn leads_to_source(&self, path: &Path) -> bool {
        leads_to_any(path, &self.parts)
    }

    /// Takes these paths from the root for the sources, whether or not they exist.
    pub fn keep_only(&mut self, parts: BTreeSet<PathBuf>) {
        self.selection = parts.iter().collect();
        self.parts = parts;
    }

    /// Whether the one source is this file.
    pub fn is_only(&self, file: &Landmark) -> bool {
        self.parts.iter().map(|part| self.display(part)).all(|path| !path.is_symlink() && file.is_at(&path))
    }

    /// Whether every source is a directory with nothing in it. That takes no walk.
    pub fn is_plainly_empty(&self) -> bool {
        let names =
            |part: &PathBuf| self.root.directory(part).and_then(|_| list_directory(self.root.read(part)?.as_fd()));
        self.parts.iter().all(|part| names(part).is_ok_and(|names| names.is_empty()))
    }

    /// Whether this is a read-only image, whose times and inode numbers say nothing of change.
    pub fn is_image(&self) -> bool {
        disk::is_image(&self.root)
    }

    pub fn devices(&self) -> Devices<'_> {
        Devices::new(&self.root)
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
    pub fn open_entry(&self, path: &Path, entry: &Entry) -> io::Result<Opened> {
        self.volumes.open(&self.root, path, Some(entry))
    }

    /// The link method, if the one source is a whole volume.
    pub fn volume(&self) -> Option<VolumeKind> {
        self.volumes.kind_at_root().filter(|_| self.parts.contains(Path::new("")))
    }

    /// What has been left out so far, and by which rules.
    pub fn omissions(&self) -> Omissions {
        Omissions {
            patterns: self.excludes.lines().to_vec(),
            markers: self.markers.iter().map(Marker::spelled).collect(),
            largest_file: Some(self.largest_file).filter(|&size| size < u64::MAX),
            paths: self.omitted.paths(),
        }
    }

    /// Reports a file that cannot be saved. One that is gone is no loss.
    pub fn report(&self, path: &Path, error: &io::Error, monitor: &dyn Monitor) {
        self.omitted.note(path);
        match error.kind() {
            io::ErrorKind::NotFound => {
                monitor.warn(&format!("{} vanished before it was read", shown(self.display(path))))
            }
            _ => monitor.left_out(&self.display(path), &cause_at(&self.display(path), error)),
        }
    }

    /// The xattrs of the file at `path` that can be read, and whether they are all that it has.
    pub fn xattrs(&self, path: &Path, file: &Opened) -> (Box<[Xattr]>, bool) {
        let (xattrs, failure) = file.xattrs();
        if let Some(error) = &failure {
            self.note_lacking_xattrs(path, error);
        }
        (xattrs, failure.is_none())
    }

    pub(super) fn note_lacking_xattrs(&self, path: &Path, error: &io::Error) {
        self.lacking_xattrs.note(self.display(path), error);
    }

    /// Warns of the entries whose xattrs could not all be read, once for each cause.
    pub fn report_lacking_xattrs(&self, consequence: &str, monitor: &dyn Monitor) {
        self.lacking_xattrs.report(consequence, monitor);
    }

    pub(super) fn walk<'a>(&'a self, visitor: &'a dyn Visitor, monitor: &'a dyn Monitor) -> Result<Walk<'a>> {
        Walk::new(&self.root, &self.selection, visitor, monitor)
    }
}
