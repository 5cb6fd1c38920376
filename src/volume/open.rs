//! Opening a volume, mounted or not, and finding the one that holds a path.

use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Component, Path, PathBuf};

use super::catalog::Database;
use super::fill::FillTable;
use super::keys::FileKeys;
use super::marker::{Marker, Method, TreeState};
use super::{Mounted, PRIVATE, Store, TREE, Volume, catalog, is_absent, store};
use crate::error::{Context, Error, Result, VolumeError};
use crate::tree::meta::proc_path;
use crate::tree::{Root, Status, Time};

impl Volume {
    /// Opens the volume whose directory this is.
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_in_any_state(path)?.ok_or_else(|| Self::why_absent(path))?.require_ready()
    }

    /// Returns the volume whose directory is open as `directory`, if it is one. `path` is what messages call it.
    pub fn at(directory: impl AsFd, path: &Path) -> Result<Option<Self>> {
        Self::load(directory, path)?.map(Self::require_ready).transpose()
    }

    /// Returns whether `path` is a volume's directory, in whatever state.
    pub fn exists(path: &Path) -> bool {
        let marked = |root: Root| Self::is_marked(&root, Path::new(""));
        Mounted::connect(path).is_ok_and(|filter| filter.is_some())
            || Root::open(path).is_ok_and(marked)
            || Self::with_lost_marker(path).is_some()
    }

    /// Returns whether the directory at `relative` has a marker. A mounted volume shows none.
    pub fn is_marked(root: &Root, relative: &Path) -> bool {
        marker_of(root, relative).is_ok_and(|marker| marker.is_some())
    }

    /// Returns whether the directory at `relative` is a stub volume that is not mounted.
    pub fn hides_its_tree(root: &Root, relative: &Path) -> bool {
        Self::is_marked(root, relative) && root.directory(&relative.join(PRIVATE).join(TREE)).is_ok()
    }

    /// Finds the nearest volume that holds `path`, which need not exist. Also returns the place of `path` in the
    /// volume's tree. Volumes that are closed to the caller do not count.
    pub fn enclosing(path: &Path) -> Result<Option<(Self, PathBuf)>> {
        Self::enclosing_in_any_state(path)?.map(|(volume, inside)| Ok((volume.require_ready()?, inside))).transpose()
    }

    /// Opens the volume whose directory this is, even if its tree is half moved.
    pub(super) fn open_in_any_state(path: &Path) -> Result<Option<Self>> {
        Self::load(Root::open(path)?, path)
    }

    /// Does what [`enclosing`](Self::enclosing) does, even if the volume's tree is half moved.
    pub(super) fn enclosing_in_any_state(path: &Path) -> Result<Option<(Self, PathBuf)>> {
        let resolved = resolve(path).context("find", path)?;
        for ancestor in resolved.ancestors() {
            let Ok(directory) = Root::open(ancestor) else { continue };
            let inside = resolved.strip_prefix(ancestor).unwrap_or(&resolved);
            // Messages keep the user's spelling where it names the same directory.
            let spelled = path.ancestors().find(|part| resolve(part).is_ok_and(|part| part == ancestor));
            match Self::load(&directory, spelled.filter(|part| !part.as_os_str().is_empty()).unwrap_or(ancestor)) {
                // The path names something that lies beside a hidden tree, and that is not part of the volume.
                Ok(Some(volume)) if !volume.shows_tree && !volume.is_half_moved() && volume.has_stray(inside) => break,
                Ok(Some(volume)) => {
                    let inside = match inside.strip_prefix(PRIVATE) {
                        Err(_) => Some(inside),
                        Ok(private) => private.strip_prefix(TREE).ok().filter(|_| volume.method == Method::Stub),
                    };
                    let inside = inside.ok_or_else(|| VolumeError::Private.at(path))?;
                    return Ok(Some((volume, inside.into())));
                }
                Err(Error::Io { source, .. }) if source.kind() == io::ErrorKind::PermissionDenied => return Ok(None),
                Err(error) => return Err(error),
                Ok(None) if Status::of(&directory).is_ok_and(|status| status.is_mount_point) => break,
                Ok(None) => {}
            }
        }
        Ok(None)
    }

    fn has_stray(&self, inside: &Path) -> bool {
        let Some(first) = inside.iter().next() else { return false };
        self.stray_files().is_ok_and(|strays| strays.iter().any(|stray| stray == first))
    }

    /// Returns the error that says why there is no volume at `path`.
    pub(super) fn why_absent(path: &Path) -> Error {
        let unmarked = Self::with_lost_marker(path).map(|_| VolumeError::LostMarker { volume: path.into() });
        unmarked.unwrap_or(VolumeError::NotAVolume).at(path)
    }

    /// Recognises a directory that has all the files of a volume except a valid marker. Returns its method and its
    /// `.sis`.
    pub(super) fn with_lost_marker(path: &Path) -> Option<(Method, Root)> {
        let private = Root::new(Root::open(path).ok()?.directory(PRIVATE.as_ref()).ok()?, &path.join(PRIVATE));
        let mut magic = [0; 15];
        private.read(catalog::NAME.as_ref()).ok()?.read_exact(&mut magic).ok()?;
        if &magic != b"SQLite format 3" {
            return None;
        }
        let has = |name: &str| private.directory(name.as_ref()).is_ok();
        let method = [(TREE, Method::Stub), (store::NAME, Method::Clone)].into_iter().find(|(name, _)| has(name))?.1;
        Marker::parse(&Marker::read(&private, Path::new("")).ok()?).is_none().then_some((method, private))
    }

    /// Returns whether the volume was filling when it was opened.
    pub fn was_filling(&self) -> bool {
        self.state == TreeState::Filling
    }

    pub(super) fn is_half_moved(&self) -> bool {
        matches!(self.state, TreeState::MovingIn | TreeState::MovingOut)
    }

    fn require_ready(self) -> Result<Self> {
        if self.is_half_moved() { Err(self.error(VolumeError::HalfMoved { volume: self.path() })) } else { Ok(self) }
    }

    pub(super) fn load(directory: impl AsFd, path: &Path) -> Result<Option<Self>> {
        let reach = proc_path(directory.as_fd());
        let opened = Time::now();
        let mounted = Mounted::attach(&reach).context("reach the volume beneath", path)?;
        let directory = mounted.as_ref().map_or(directory.as_fd(), Mounted::directory);
        let directory = Root::new(directory.try_clone_to_owned().context("open", path)?, path);
        let private_path = path.join(PRIVATE);
        let Some(marker) = marker_of(&directory, Path::new("")).context("read the volume", path)? else {
            return Ok(None);
        };
        let Marker { method, state } = marker.map_err(|problem| problem.at(path))?;

        let shows_tree = mounted.is_some() || method != Method::Stub;
        let last_socket = super::mounted::last_socket(&directory);
        let mounted = match mounted {
            None if method == Method::Stub => {
                Mounted::attach_elsewhere(&directory).context("reach the filter of", path)?
            }
            mounted => mounted,
        };

        let open = |relative: &Path| -> io::Result<OwnedFd> { directory.directory(relative) };
        let private = || open(PRIVATE.as_ref()).map(|it| Root::new(it, &private_path)).context("open", &private_path);
        let store = Store::new(private()?);
        let tree = match method {
            Method::Stub => match open(&Path::new(PRIVATE).join(TREE)) {
                Err(error) if is_absent(&error) && matches!(state, TreeState::MovingIn | TreeState::MovingOut) => {
                    open("".as_ref())
                }
                tree => tree,
            },
            Method::Clone | Method::Hard => open("".as_ref()),
        };
        let tree = Root::new(tree.context("open", private_path.join(TREE))?, path);
        let fill = FillTable::new(private()?);
        let for_catalog = private()?;
        let private = private()?;
        let status = Status::of(&private).context("read", &private_path)?;
        let catalog = Database::new(for_catalog, status.stamp.inode, path);
        let keys = FileKeys::new(status.stamp.device);
        Ok(Some(Self {
            method,
            directory,
            private,
            tree,
            store,
            catalog,
            fill,
            mounted,
            shows_tree,
            last_socket,
            state,
            opened,
            status,
            keys,
        }))
    }
}

/// Reads the marker of a directory. In a sticky directory like `/tmp` anyone can plant one, so there a stranger's
/// marker does not count.
fn marker_of(root: &Root, directory: &Path) -> io::Result<Option<Result<Marker, VolumeError>>> {
    let private = directory.join(PRIVATE);
    let Some(marker) = Marker::parse(&Marker::read(root, &private)?) else { return Ok(None) };
    let [outer, private] = [directory, &private].map(|path| root.directory(path).and_then(Status::of));
    let outer = outer?.meta;
    let owner = private?.meta.uid;
    let is_planted = outer.mode & 0o1000 != 0 && ![0, outer.uid, rustix::process::geteuid().as_raw()].contains(&owner);
    Ok((!is_planted).then_some(marker))
}

/// Returns the absolute path without symlinks. Its end need not exist, since an unmounted stub volume shows no tree.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(if path.as_os_str().is_empty() { Path::new(".") } else { path })?;
    let (existing, mut resolved) =
        (path.ancestors().find_map(|part| Some((part, part.canonicalize().ok()?)))).ok_or(io::ErrorKind::NotFound)?;
    for component in path.strip_prefix(existing).unwrap_or(Path::new("")).components() {
        match component {
            Component::ParentDir => drop(resolved.pop()),
            other => resolved.push(other),
        }
    }
    Ok(resolved)
}
