//! Where a restore goes: a plain directory, a volume that DEST lies in, or one that is still to be made.

use std::fs::DirBuilder;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, mkdirat};
use rustix::io::Errno;

use super::request::{LinkChoice, Request};
use crate::archive::VolumeKind;
use crate::error::{Context, Error, Result, VolumeError};
use crate::monitor::Monitor;
use crate::sink::directory::UNFINISHED;
use crate::tree::cloning::can_clone;
use crate::tree::identity::Landmark;
use crate::tree::meta::Inode;
use crate::tree::{Root, Status, list_directory};
use crate::volume::{Lock, Method, PRIVATE, Volume};

/// A volume, and where DEST is in its tree.
pub struct Enclosing {
    pub volume: Volume,
    /// `None` in a dry run.
    pub lock: Option<Lock>,
    pub inside: PathBuf,
}

pub struct Destination<'a> {
    request: &'a Request,
    pub enclosing: Option<Enclosing>,
    /// DEST, if it exists.
    pub existing: Option<Root>,
    /// DEST, or the nearest directory above it that exists.
    pub nearest: Root,
    /// Whether files can share blocks here, and may.
    pub clones: bool,
    /// What restored files become: `Clone` or `Stub`, or else plain files.
    pub method: Option<Method>,
    /// The volume was made by this restore, or by one that was cut off.
    pub is_new: bool,
}

impl<'a> Destination<'a> {
    /// Changes nothing but what a killed command left undone. `has_private` says whether `.sis` is restored
    /// at the top. `was` is of a set that is restored whole.
    pub fn find(
        request: &'a Request,
        has_private: bool,
        was: Option<VolumeKind>,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let dest = &request.dest;
        let enclosing = enclosing_volume(request, monitor)?;
        let (existing, nearest) = match &enclosing {
            Some(Enclosing { volume, inside, .. }) => {
                let open = |path: &Path| volume.tree.directory(path).map(|directory| Root::new(directory, dest));
                let existing = match open(inside) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => None,
                    other => Some(other.context("open the directory", dest)?),
                };
                let nearest = inside.ancestors().find_map(|path| open(path).ok());
                (existing, nearest.ok_or(Errno::NOENT).context("open the directory", dest)?)
            }
            None => (
                dest.try_exists().context("open", dest)?.then(|| Root::open(dest)).transpose()?,
                Root::open(dest.ancestors().find(|path| path.exists()).unwrap_or(Path::new(".")))?,
            ),
        };
        let clones = request.link != LinkChoice::None && can_clone(nearest.as_fd());
        let refuse = |problem| Err(Error::Volume { path: dest.clone(), problem });
        let method = match (&enclosing, request.link) {
            (_, LinkChoice::None) => None,
            (Some(Enclosing { volume, .. }), LinkChoice::Make(asked)) if asked != volume.method => {
                let (has, asked) = (volume.method.name(), asked.name());
                return Err(volume.error(VolumeError::OtherMethod { has, asked, volume: volume.path() }));
            }
            (Some(Enclosing { volume, .. }), _) => Some(volume.method).filter(|&method| method != Method::Hard),
            (None, LinkChoice::Make(Method::Clone)) if !clones => return refuse(VolumeError::NoClones),
            (None, LinkChoice::Make(_)) if has_private => return refuse(VolumeError::NameTaken),
            (None, LinkChoice::Make(method)) => Some(method),
            // A directory with other things in it is not made a volume unasked.
            (None, LinkChoice::Auto { .. }) if has_private || !existing.as_ref().is_none_or(is_empty) => None,
            (None, LinkChoice::Auto { .. }) if clones => was.map(|_| Method::Clone),
            (None, LinkChoice::Auto { stubs }) => (stubs && was == Some(VolumeKind::Stub)).then_some(Method::Stub),
        };
        let is_new = enclosing.as_ref().is_some_and(|enclosing| is_unfinished(&enclosing.volume.directory));
        Ok(Self { request, enclosing, existing, nearest, clones, method, is_new })
    }

    /// Makes DEST, and the volume, if they are new.
    pub fn make(&mut self, monitor: &dyn Monitor) -> Result<Root> {
        let dest = &self.request.dest;
        if let Some(Enclosing { volume, inside, .. }) = &self.enclosing {
            let made = || make_below(&volume.tree, inside).map(|directory| Root::new(directory, dest));
            return self.existing.take().map_or_else(made, Ok).context("create the directory", dest);
        }
        let root = self.existing.take().map_or_else(|| make_dest(dest), Ok)?;
        let Some(method) = self.method else { return Ok(root) };
        match Volume::create(dest, method, monitor) {
            Ok((volume, lock)) => {
                (self.enclosing, self.is_new) =
                    (Some(Enclosing { volume, lock: Some(lock), inside: PathBuf::new() }), true);
                self.make(monitor)
            }
            Err(Error::Volume { problem, .. }) if matches!(self.request.link, LinkChoice::Auto { .. }) => {
                monitor.warn(&format!("the set was made from a volume, but is restored as plain files: {problem}"));
                self.method = None;
                Ok(root)
            }
            Err(error) => Err(error),
        }
    }

    /// A file as it looks from DEST: a mounted volume is written to beneath its mount.
    pub fn as_seen(&self, mut landmark: Landmark) -> Landmark {
        if let Some(Enclosing { volume, .. }) = &self.enclosing {
            landmark.status.stamp.device = volume.beneath(landmark.status.stamp.identity()).0;
        }
        landmark
    }

    /// The directory around a new stub volume's tree is no part of the set, but must not stay closed.
    pub fn finish(&self) {
        if let Some(Enclosing { volume, .. }) = self.enclosing.as_ref().filter(|it| it.volume.method == Method::Stub)
            && is_unfinished(&volume.directory)
            && let (Ok(outer), Ok(tree)) = (volume.directory.read(Path::new("")), Status::of(&volume.tree))
        {
            let _ = Inode::Open(outer.as_fd()).set_mode(tree.meta.mode & 0o755 | 0o700);
        }
    }
}

/// The caller's own volume around DEST. Another user's is written to like any directory, if its files show.
fn enclosing_volume(request: &Request, monitor: &dyn Monitor) -> Result<Option<Enclosing>> {
    let found = match Volume::enclosing(&request.dest) {
        Err(Error::Volume { problem: VolumeError::HalfMoved { .. }, .. }) if !request.dry_run => None,
        Ok(Some((volume, _))) if !volume.is_own() && volume.shows_tree => {
            return Ok(None);
        }
        Ok(None) => return Ok(None),
        other => other?,
    };
    if request.dry_run {
        return Ok(found.map(|(volume, inside)| Enclosing { volume, lock: None, inside }));
    }
    let found = Volume::enclosing_to_change(&request.dest, monitor)?;
    Ok(found.map(|(volume, lock, inside)| Enclosing { volume, lock: Some(lock), inside }))
}

fn is_unfinished(directory: &Root) -> bool {
    Status::of(directory).is_ok_and(|status| status.meta.mode & !0o2000 == UNFINISHED)
}

/// But for the empty `.sis` of a killed command.
fn is_empty(directory: &Root) -> bool {
    let names = |path: &str| directory.read(path.as_ref()).and_then(|it| list_directory(it.as_fd()));
    names("").is_ok_and(|top| top.is_empty() || top == [PRIVATE] && names(PRIVATE).is_ok_and(|it| it.is_empty()))
}

fn make_dest(dest: &Path) -> Result<Root> {
    // Without its trailing `.` and `/`, which `mkdir` would take for a name inside it.
    let dest = dest.components().as_path();
    let parents = dest.parent().map_or(Ok(()), |parent| DirBuilder::new().recursive(true).create(parent));
    parents.and_then(|()| DirBuilder::new().mode(UNFINISHED).create(dest)).context("create the directory", dest)?;
    Root::open(dest)
}

/// As [`make_dest`], through no symlink: a stub must not land outside its volume.
fn make_below(tree: &Root, path: &Path) -> io::Result<std::os::fd::OwnedFd> {
    for step in path.ancestors().collect::<Vec<_>>().into_iter().rev().skip(1) {
        let (parent, mode) = (step.parent().unwrap_or(step), if step == path { UNFINISHED } else { 0o777 });
        match mkdirat(tree.directory(parent)?, step.file_name().unwrap_or_default(), Mode::from_raw_mode(mode)) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
    }
    tree.directory(path)
}
