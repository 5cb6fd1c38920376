//! What a walk of the sources leaves out, and what the user hears of that.

use std::ffi::OsStr;
use std::io;
use std::ops::Bound;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use super::tree::SourceTree;
use crate::monitor::{Exclusion, Monitor, Verdict};
use crate::text::{cause, shown};
use crate::tree::identity::Landmark;
use crate::tree::meta::proc_path;
use crate::tree::{Admit, Names, PRIVATE, Status, Visitor, disk, subvolume};
use crate::volume::{Mounted, Volume};

pub struct Rules<'a> {
    pub(super) tree: &'a SourceTree,
    pub(super) monitor: &'a dyn Monitor,
    archive: Option<Landmark>,
    cache: Option<PathBuf>,
    /// The last name of the cache's path.
    cache_name: Option<Box<OsStr>>,
}

impl<'a> Rules<'a> {
    /// Beside what the user excludes, `archive` and the directory `cache` are left out.
    pub fn new(
        tree: &'a SourceTree,
        archive: Option<Landmark>,
        cache: Option<PathBuf>,
        monitor: &'a dyn Monitor,
    ) -> Self {
        // A symlink in its place may lead to a directory that has other things in it too.
        let cache = cache.filter(|path| !path.is_symlink());
        let cache_name = cache.as_ref().and_then(|path| path.file_name()).map(Box::from);
        Self { tree, monitor, archive, cache, cache_name }
    }

    /// What becomes of a name, and the reason if there is one to tell. Nothing is reported.
    pub(super) fn judge(&self, directory: &Path, name: &OsStr, status: &Status) -> (Admit, Option<Exclusion<'a>>) {
        let SourceTree { root, exempt, excludes, largest_file, one_file_system, .. } = self.tree;
        let as_live = self.tree.frozen.as_ref().map(|frozen| frozen.as_live(status));
        let status = as_live.as_ref().unwrap_or(status);
        let is_directory = status.file_type == FileType::Directory;
        let path = || directory.join(name);
        let is_kernel_view = || root.directory(&path()).is_ok_and(disk::is_kernel_view);
        // A mounted volume lies on the file system that it covers.
        let is_filter = || {
            let connect = |it: OwnedFd| Mounted::connect(&proc_path(it.as_fd()));
            root.directory(&path()).and_then(connect).is_ok_and(|filter| filter.is_some())
        };
        let unwanted = match excludes.matching(directory, name, is_directory) {
            Some(pattern) => Some(Exclusion::Pattern(pattern)),
            None if subvolume::is_holder(name, status) => Some(Exclusion::Snapshot),
            None if is_directory && self.is_cache(directory, name, status) => Some(Exclusion::Cache),
            None if status.size > *largest_file && status.file_type == FileType::RegularFile => {
                Some(Exclusion::LargerThan(*largest_file))
            }
            None if is_directory => self.marker_despite_exemption(directory, name).map(Exclusion::Marker),
            None => None,
        };
        if self.archive.as_ref().is_some_and(|archive| archive.is(status, || root.display(&path()))) {
            (Admit::Skip, Some(Exclusion::Archive))
        } else if unwanted.is_some() && !exempt.contains(&path()) {
            (Admit::Skip, unwanted)
        } else if name == PRIVATE && is_directory && Volume::is_marked(root, directory) {
            (Admit::Skip, Some(Exclusion::VolumeStore))
        } else if status.file_type == FileType::Socket {
            (Admit::Skip, Some(Exclusion::Socket))
        } else if unwanted.is_some() {
            (Admit::Shallow, None)
        } else if status.is_mount_point && *one_file_system && !is_filter() {
            let is_emptied = is_directory && !self.tree.parts().contains(&path());
            (Admit::Shallow, is_emptied.then_some(Exclusion::OtherFileSystem))
        } else if status.is_mount_point && is_directory && is_kernel_view() {
            (Admit::Shallow, Some(Exclusion::KernelView))
        } else {
            (Admit::Whole, None)
        }
    }

    /// Whether the set must name a path that it does not have whole, as its patterns and sources will not tell of it.
    fn needs_record(&self, directory: &Path, name: &OsStr, status: &Status, exclusion: Option<Exclusion>) -> bool {
        let (tree, path) = (self.tree, directory.join(name));
        match exclusion {
            // These are known by their looks wherever they are.
            Some(Exclusion::Snapshot | Exclusion::VolumeStore | Exclusion::Socket) => false,
            // A source from a file list, which would else count as saved.
            Some(Exclusion::Pattern(_)) => tree.leads_to_source(&path),
            Some(_) => true,
            // It was only passed through, on the way to a named source.
            None => {
                status.file_type.is_dir()
                    && !tree.parts().contains(&path)
                    && !tree.excludes.matches(directory, name, true)
            }
        }
    }

    /// The name of the first marker that the directory has. `doubt` hears of what only has the name of one.
    fn marker_in(&self, directory: &Path, doubt: impl Fn(&OsStr, io::Error)) -> Option<&'a OsStr> {
        let SourceTree { root, volumes, markers, .. } = self.tree;
        for marker in markers {
            match marker.is_in(directory, root, volumes) {
                Ok(true) => return Some(&marker.name),
                Ok(false) => {}
                Err(error) => doubt(&marker.name, error),
            }
        }
        None
    }

    fn is_marker_name(&self, name: &OsStr) -> bool {
        self.tree.markers.iter().any(|marker| marker.name == name)
    }

    /// If the directory has a marker, keeps only the markers' names and the ways to named sources.
    /// Returns the marker if that has left anything out.
    pub(super) fn keep_markers(
        &self,
        directory: &Path,
        names: &mut Names,
        doubt: impl Fn(&OsStr, io::Error),
    ) -> Option<&'a OsStr> {
        let before = Some(names.len()).filter(|&count| count > 0)?;
        let marker = self.marker_in(directory, doubt)?;
        names.retain(|name| self.stays_beside_marker(directory, name));
        (names.len() < before).then_some(marker)
    }

    /// Whether [`keep_markers`](Self::keep_markers) drops this name.
    pub(super) fn is_dropped_by_marker(&self, directory: &Path, name: &OsStr) -> bool {
        !self.stays_beside_marker(directory, name) && self.marker_in(directory, |_, _| {}).is_some()
    }

    fn stays_beside_marker(&self, directory: &Path, name: &OsStr) -> bool {
        self.is_marker_name(name) || self.tree.exempt.contains(&directory.join(name))
    }

    /// The marker that would have left this name out, did it not lead to a named source.
    fn marker_despite_exemption(&self, directory: &Path, name: &OsStr) -> Option<&'a OsStr> {
        let SourceTree { markers, exempt, .. } = self.tree;
        if markers.is_empty() || self.is_marker_name(name) || !exempt.contains(&directory.join(name)) {
            return None;
        }
        self.marker_in(directory, |_, _| {})
    }

    /// Tells of a name whose files a snapshot does not hold: they are read live, or are not there to be read.
    fn report_end_of_snapshot(&self, directory: &Path, parent: &Status, name: &OsStr, status: &Status) {
        let SourceTree { root, frozen, alias, .. } = self.tree;
        let is_placeholder = subvolume::is_placeholder(status);
        if frozen.is_none() && !is_placeholder {
            return;
        }
        let path = directory.join(name);
        let warn = |what: &str| self.monitor.warn(&format!("{} {what}", shown(root.display(&path))));
        if frozen.as_ref().is_some_and(|frozen| frozen.thaws_at(&path, parent)) {
            warn("is not in the snapshot and can have none of its own, so it is read live");
        } else if is_placeholder && root.directory(&path).is_ok_and(disk::is_btrfs) {
            self.tree.omitted.note(&path);
            match frozen {
                None if alias.is_none() => {}
                None => warn("is a nested subvolume, which this snapshot does not hold, and is saved empty"),
                Some(frozen) if frozen.live.status(&path).is_ok_and(|live| subvolume::is_placeholder(&live)) => {}
                Some(_) => self.monitor.left_out(
                    &root.display(&path),
                    "it is a subvolume that got no snapshot, as it was moved or deleted just then or lies too deep",
                ),
            }
        }
    }

    /// The cache may come into being during the walk, so it is looked for whenever its name comes up.
    fn is_cache(&self, directory: &Path, name: &OsStr, status: &Status) -> bool {
        if self.cache_name.as_deref() != Some(name) {
            return false;
        }
        let cache = self.cache.as_deref().and_then(Landmark::at);
        cache.is_some_and(|cache| cache.is(status, || self.tree.display(&directory.join(name))))
    }
}

impl Visitor for Rules<'_> {
    fn admit(&self, directory: &Path, parent: &Status, name: &OsStr, status: &Status) -> Admit {
        let (admit, exclusion) = self.judge(directory, name, status);
        if admit != Admit::Whole && self.needs_record(directory, name, status, exclusion) {
            self.tree.omitted.note(&directory.join(name));
        }
        if let Some(exclusion) = exclusion {
            let path = directory.join(name);
            let warn = |what: &str| self.monitor.warn(&format!("{} {what}", shown(self.tree.display(&path))));
            match exclusion {
                Exclusion::Socket => warn("is a socket, and is skipped"),
                Exclusion::KernelView => warn("is a view of the kernel, and is saved empty"),
                _ => {}
            }
            self.monitor.verdict(&path, Verdict::Excluded(exclusion));
        } else if admit == Admit::Whole {
            self.report_end_of_snapshot(directory, parent, name, status);
        }
        admit
    }

    fn enter(&self, directory: &Path) -> io::Result<bool> {
        self.tree.volumes.enter(directory, &self.tree.root, self.monitor)
    }

    fn sift(&self, directory: &Path, names: &mut Names) {
        let doubt = |name: &OsStr, error: io::Error| {
            let path = shown(self.tree.display(&directory.join(name)));
            self.monitor
                .warn(&format!("{path} does not count as a marker, so its directory is saved: {}", cause(&error)));
        };
        let Some(marker) = self.keep_markers(directory, names, doubt) else { return };
        self.tree.omitted.note(directory);
        if self.tree.parts().contains(directory) && self.tree.exempt.contains(directory) {
            let (source, marker) = (shown(self.tree.display(directory)), shown(marker));
            self.monitor.warn(&format!("the source {source} has {marker} in it, so nothing else of it is saved"));
        }
        let below = self.tree.parts().range::<Path, _>((Bound::Excluded(directory), Bound::Unbounded));
        let mut listed =
            below.take_while(|part| part.starts_with(directory)).filter(|&it| !self.tree.exempt.contains(it));
        if let Some(first) = listed.find(|part| !part.file_name().is_some_and(|name| self.is_marker_name(name))) {
            let (first, marker) = (shown(self.tree.display(first)), shown(self.tree.display(&directory.join(marker))));
            self.monitor.warn(&format!("listed sources such as {first} are not saved, because of {marker}"));
        }
        self.monitor.verdict(directory, Verdict::Excluded(Exclusion::Marker(marker)));
    }

    fn unreadable(&self, path: &Path, error: &io::Error) {
        self.tree.report(path, error, self.monitor);
    }

    fn lacks_xattrs(&self, path: &Path, error: &io::Error) {
        self.tree.note_lacking_xattrs(path, error);
    }
}
