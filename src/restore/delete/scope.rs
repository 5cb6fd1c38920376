//! What a restore may delete: only what a backup with the set's own rules would have saved, had it been there, and
//! what this restore would then have brought back.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use crate::archive::{Location, is_archive_file};
use crate::monitor::Exclusion;
use crate::source::coverage::{Coverage, Standing};
use crate::source::sieve::PathFilter;
use crate::tree::identity::Landmark;
use crate::tree::{Entry, Names, PRIVATE, Root, Status, subvolume};
use crate::volume::Volume;

/// What is known of a path in DEST, and is handed down to those below it.
#[derive(Clone, Copy)]
pub struct Ruling<'a> {
    standing: Standing<'a>,
    /// Whether it is a PATH of the restore, or lies below one.
    is_chosen: bool,
    is_included: bool,
    /// Why nothing at or below it is deleted, whatever the set says.
    barrier: Option<Exclusion<'a>>,
    device: u64,
}

/// What becomes of a path if the set lacks it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate<'a> {
    /// The restore is not about it, nor about the names directly in it.
    Untouched,
    Keep(Exclusion<'a>),
    /// It stays, but `--include` may match something in it.
    Search,
    Delete,
}

impl<'a> Ruling<'a> {
    pub fn fate(self) -> Fate<'a> {
        match (self.standing, self.barrier) {
            (Standing::Outside, _) => Fate::Untouched,
            _ if !self.is_chosen => Fate::Untouched,
            (Standing::Excluded(why), _) | (_, Some(why)) => Fate::Keep(why),
            _ if self.is_included => Fate::Delete,
            _ => Fate::Search,
        }
    }

    /// Whether nothing below it can be deleted, at any depth.
    pub fn is_barred(self) -> bool {
        self.barrier.is_some()
    }

    /// Whether names in this directory may be deleted.
    pub fn is_open(self) -> bool {
        matches!(self.fate(), Fate::Search | Fate::Delete)
    }
}

pub struct Scope<'a> {
    pub root: &'a Root,
    pub coverage: &'a Coverage,
    pub filter: &'a PathFilter,
    /// The restore's paths, from the root.
    pub chosen: BTreeSet<PathBuf>,
    pub landmarks: Vec<(Landmark, Exclusion<'static>)>,
    /// The symlinks through which the archive and the password file were named, by device and inode.
    pub needed_symlinks: BTreeMap<(u64, u64), Exclusion<'static>>,
}

impl<'a> Scope<'a> {
    pub fn of_root(&self) -> io::Result<Ruling<'a>> {
        Ok(Ruling {
            standing: self.coverage.root(),
            is_chosen: self.chosen.contains(Path::new("")),
            is_included: self.filter.includes_root(),
            barrier: None,
            device: Status::of(self.root)?.stamp.device,
        })
    }

    /// For a path where DEST has `found`. `was_boundary` says that the set has a directory there which was on another
    /// device than its parent.
    pub fn of(&self, above: Ruling<'a>, path: &Path, found: &Status, was_boundary: bool) -> Ruling<'a> {
        let is_directory = found.file_type == FileType::Directory;
        let size = if found.file_type == FileType::RegularFile { found.size } else { 0 };
        // A PATH is where deleting begins, so no pattern is against it and no mount on the way to it is crossed.
        let is_start = !above.is_chosen || self.chosen.contains(path);
        // A btrfs subvolume is no mount. One that is new may well hold the snapshots of this very tree.
        let is_new_subvolume = is_directory && found.stamp.device != above.device && !was_boundary;
        let barrier = match self.filter.exclude.matching_path(path, is_directory) {
            Some(pattern) if above.is_chosen => Some(Exclusion::Pattern(pattern)),
            _ if (found.is_mount_point || is_new_subvolume) && !is_start => Some(Exclusion::Mount),
            _ => self.by_looks(path, found),
        };
        Ruling {
            standing: self.coverage.step(above.standing, path, is_directory, size),
            is_chosen: above.is_chosen || self.chosen.contains(path),
            is_included: self.filter.includes(path, is_directory, above.is_included),
            barrier: above.barrier.or(barrier),
            device: found.stamp.device,
        }
    }

    /// For a path that is to go.
    pub fn of_extra(&self, above: Ruling<'a>, path: &Path, found: &Status) -> Ruling<'a> {
        let mut ruling = self.of(above, path, found, false);
        // Not even as a PATH does a mount or a subvolume make way for something else.
        let is_foreign = found.is_mount_point || found.file_type.is_dir() && found.stamp.device != above.device;
        let is_archive = || self.root.read(path).is_ok_and(|file| is_archive_file(&file));
        if is_foreign {
            ruling.barrier.get_or_insert(Exclusion::Mount);
        } else if found.file_type == FileType::RegularFile && ruling.fate() == Fate::Delete && is_archive() {
            ruling.barrier = Some(Exclusion::OtherArchive);
        }
        ruling
    }

    /// The sorted names in a directory, if any of them may be deleted. They can show that none may.
    pub fn list(&self, ruling: &mut Ruling<'a>, path: &Path) -> io::Result<Names> {
        let mut names = Names::default();
        if ruling.standing == Standing::Inside && !ruling.is_barred() {
            ruling.barrier = self.coverage.marker_in(path, self.root).map(Exclusion::Marker);
        }
        if !ruling.is_open() {
            return Ok(names);
        }
        names.read(self.root.read(path)?.as_fd())?;
        names.sort();
        if names.contains("packs".as_ref()) && Location::new(self.root.display(path)).is_directory_archive() {
            ruling.barrier = Some(Exclusion::OtherArchive);
        } else if names.contains(PRIVATE.as_ref()) && Volume::hides_its_tree(self.root, path) {
            ruling.barrier = Some(Exclusion::VolumeStore);
        }
        Ok(if ruling.is_open() { names } else { Names::default() })
    }

    /// For a directory that the set has too, without a walk. `way` has its entries from the root down to that one.
    pub fn reach(&self, way: &[Entry]) -> io::Result<Ruling<'a>> {
        let (mut ruling, mut path) = (self.of_root()?, PathBuf::new());
        self.list(&mut ruling, &path)?;
        for (parent, directory) in way.iter().zip(way.iter().skip(1)) {
            path.push(&*directory.name);
            ruling = self.of(ruling, &path, &self.root.status(&path)?, directory.stamp.device != parent.stamp.device);
            self.list(&mut ruling, &path)?;
        }
        Ok(ruling)
    }

    /// What no backup saves, and what the restore itself needs.
    fn by_looks(&self, path: &Path, found: &Status) -> Option<Exclusion<'static>> {
        let (directory, name) = (path.parent()?, path.file_name()?);
        let is_volume = || Volume::is_marked(self.root, directory) || Volume::exists(&self.root.display(directory));
        if found.file_type == FileType::Socket {
            Some(Exclusion::Socket)
        } else if found.file_type == FileType::Symlink
            && let Some(&why) = self.needed_symlinks.get(&found.stamp.identity())
        {
            Some(why)
        } else if subvolume::is_holder(name, found) {
            Some(Exclusion::Snapshot)
        } else if name == PRIVATE && found.file_type.is_dir() && is_volume() {
            Some(Exclusion::VolumeStore)
        } else {
            self.landmarks.iter().find(|(landmark, _)| landmark.is(found, || self.root.display(path))).map(|it| it.1)
        }
    }
}
