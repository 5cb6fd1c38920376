//! What is backed up: the sources' common root, the parts of it that are wanted, and what is left out of those.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::{FileType, OFlags};

use super::named;
use super::volumes::{Opened, Volumes};
use crate::archive::VolumeKind;
use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::{cause, cause_at, shown, some};
use crate::tree::identity::{Devices, Landmark, part_false_links};
use crate::tree::{self, Admit, Entry, Excludes, PRIVATE, Root, Selection, Status, Tree, Visitor, Xattr, disk};
use crate::volume::{Mounted, Volume};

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
    /// The entries of which not all xattrs could be read, by cause.
    lacking_xattrs: Mutex<BTreeMap<String, BTreeSet<PathBuf>>>,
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
        for (given, (source, is_directory)) in sources.named.iter().zip(&resolved) {
            if !is_directory {
                named::require_data_or_warn(given, source, is_alone, monitor)?;
            }
        }
        for (given, (source, _)) in sources.listed.iter().zip(&resolved[sources.named.len()..]) {
            named::warn_of_descriptor(given, source, monitor);
        }
        let typed: Vec<_> = sources.named.iter().map(PathBuf::as_path).zip(parts.iter().copied()).collect();
        let excludes = Excludes::new(path, &typed, &sources.excludes)?;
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
            exempt: parts[..sources.named.len()].iter().flat_map(|part| part.ancestors()).map(Path::to_owned).collect(),
            parts: parts.into_iter().map(Path::to_owned).collect(),
            root,
            volumes,
            excludes,
            one_file_system: sources.one_file_system,
            lacking_xattrs: Mutex::default(),
        })
    }

    /// Whether the one source is this file.
    pub fn is_only(&self, file: &Landmark) -> bool {
        self.parts.iter().map(|part| self.display(part)).all(|path| !path.is_symlink() && file.is_at(&path))
    }

    /// Whether this is a read-only image, whose times and inode numbers say nothing of change.
    pub fn is_image(&self) -> bool {
        disk::is_image(&self.root)
    }

    pub(super) fn devices(&self) -> Devices<'_> {
        Devices::new(&self.root)
    }

    /// To be called once the files have been read.
    pub fn part_false_links(&self, tree: &mut Tree) {
        part_false_links(tree, &self.root, |tree, id| tree[id].file().map(|file| file.digest));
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

    fn note_lacking_xattrs(&self, path: &Path, error: &io::Error) {
        lock(&self.lacking_xattrs).entry(cause(error)).or_default().insert(path.to_owned());
    }

    /// Warns of the entries whose xattrs could not all be read, once for each cause, and returns them.
    pub fn report_lacking_xattrs(&self, consequence: &str, monitor: &dyn Monitor) -> BTreeSet<PathBuf> {
        let by_cause = std::mem::take(&mut *lock(&self.lacking_xattrs));
        for (cause, paths) in &by_cause {
            let paths = some(paths.iter().map(|path| shown(self.display(path))));
            monitor.warn(&format!("could not read the xattrs of {paths}: {cause}; {consequence}"));
        }
        by_cause.into_values().flatten().collect()
    }

    /// The tree with its files unread, and without `archive`.
    pub fn walk(&self, archive: Option<&Landmark>, monitor: &dyn Monitor) -> Result<Tree> {
        let mut selection = Selection::default();
        self.parts.iter().for_each(|part| selection.add(part));
        tree::walk(&self.root, &selection, &Rules { source: self, archive, monitor }, monitor)
    }
}

struct Rules<'a> {
    source: &'a Source,
    archive: Option<&'a Landmark>,
    monitor: &'a dyn Monitor,
}

impl Visitor for Rules<'_> {
    fn admit(&self, directory: &Path, _parent: &Status, name: &OsStr, status: &Status) -> Admit {
        let Source { root, exempt, excludes, one_file_system, .. } = self.source;
        let is_directory = status.file_type == FileType::Directory;
        let note = |what: &str| self.monitor.warn(&format!("{} {what}", shown(root.display(&directory.join(name)))));
        let is_kernel_view = || root.directory(&directory.join(name)).is_ok_and(disk::is_kernel_view);
        // A mounted volume lies on the file system that it covers.
        let is_filter = || {
            let connect = |it: OwnedFd| Mounted::connect(&tree::meta::proc_path(it.as_fd()));
            root.directory(&directory.join(name)).and_then(connect).is_ok_and(|filter| filter.is_some())
        };
        let is_excluded = excludes.matches(directory, name, is_directory);
        if self.archive.is_some_and(|archive| archive.is(status, || root.display(&directory.join(name))))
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

    fn lacks_xattrs(&self, path: &Path, error: &io::Error) {
        self.source.note_lacking_xattrs(path, error);
    }
}
