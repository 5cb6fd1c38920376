//! Removes names with all below them that may go. It reaches each directory from the root through no symlink, and
//! holds one open at a time, so a tree may have any depth.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{AtFlags, FileType, unlinkat};
use rustix::process::geteuid;

use super::scope::{Fate, Ruling, Scope};
use crate::error::Result;
use crate::monitor::{Exclusion, Monitor, Verdict};
use crate::restore::restorer::Obstructed;
use crate::restore::summary::Summary;
use crate::text::{cause_at, shown};
use crate::tree::meta::{Inode, twice};
use crate::tree::{Meta, Names, Status};
use crate::volume::Linking;

/// A directory whose names are being removed.
struct Level<'a> {
    ruling: Ruling<'a>,
    names: Names,
    next: usize,
    is_emptied: bool,
    /// What it had before, and gets back if it stays.
    before: Meta,
}

pub struct Remover<'a> {
    pub scope: &'a Scope<'a>,
    /// Of the volume that DEST lies in.
    pub linking: Option<&'a Linking<'a>>,
    pub dry_run: bool,
    pub monitor: &'a dyn Monitor,
    pub summary: &'a mut Summary,
}

impl<'a> Remover<'a> {
    /// Removes these names from a directory, which keeps its mode and its mtime. Says whether they are all gone.
    pub fn remove(&mut self, directory: &Path, ruling: Ruling<'a>, names: Names) -> Result<bool> {
        self.within(directory, |remover| remover.remove_names(directory, ruling, names))
    }

    /// Removes the directory that was in an entry's way and lies at `place` beside it, by the rules for where it was.
    /// Says whether it is gone.
    pub fn remove_as(&mut self, place: &Path, Obstructed { path, way, .. }: &Obstructed) -> Result<bool> {
        let (scope, parent) = (self.scope, path.parent().unwrap_or(path));
        let is_emptied = self.within(place, |remover| {
            let list = || {
                let mut ruling = scope.of_extra(scope.reach(way)?, path, &scope.root.status(place)?);
                if place != path {
                    scope.root.add_detour(path, scope.root.directory(place)?);
                }
                remover.list(&mut ruling, path).map(|names| (ruling, names))
            };
            match list() {
                Ok((ruling, names)) => Ok(ruling.is_open() && remover.remove_names(path, ruling, names)?),
                Err(error) => Ok(remover.fail(path, &error)),
            }
        })?;
        if !is_emptied {
            return Ok(false);
        }
        self.within(parent, |remover| match remover.unlink(place, None, &mut None) {
            Ok(()) => {
                remover.count(path, None);
                Ok(true)
            }
            Err(error) => Ok(remover.fail(place, &error)),
        })
    }

    /// Runs work that changes the names in a directory.
    fn within(&mut self, directory: &Path, work: impl FnOnce(&mut Self) -> Result<bool>) -> Result<bool> {
        let before = match self.scope.root.status(directory) {
            Ok(found) => self.open_up(directory, found),
            Err(error) => return Ok(self.fail(directory, &error)),
        };
        let outcome = work(self);
        self.put_back(directory, &before);
        outcome
    }

    fn remove_names(&mut self, directory: &Path, ruling: Ruling<'a>, names: Names) -> Result<bool> {
        let mut path = directory.to_owned();
        let mut levels = vec![Level { ruling, names, next: 0, is_emptied: true, before: Meta::default() }];
        let mut open = None;
        loop {
            let level = levels.last_mut().expect("the loop ends with the last level");
            if level.next < level.names.len() && !self.monitor.interrupted() {
                path.push(level.names.get(level.next));
                level.next += 1;
                match self.visit(&path, level.ruling, &mut open) {
                    Ok(Visited::Entered(inner)) => {
                        levels.push(inner);
                        open = None;
                        continue;
                    }
                    Ok(Visited::Gone) => {}
                    Ok(Visited::Stays) => level.is_emptied = false,
                    Err(error) => level.is_emptied &= self.fail(&path, &error),
                }
                path.pop();
                continue;
            }
            let Level { ruling, names, next, is_emptied, before } = levels.remove(levels.len() - 1);
            let is_emptied = is_emptied && next == names.len();
            open = None;
            let Some(outer) = levels.last_mut() else {
                return self.monitor.proceed().map(|()| is_emptied);
            };
            let is_gone = is_emptied
                && ruling.fate() == Fate::Delete
                && self.unlink(&path, None, &mut open).map_or_else(|error| self.fail(&path, &error), |()| true);
            if is_gone {
                self.count(&path, None);
            } else {
                self.put_back(&path, &before);
                outer.is_emptied = false;
            }
            path.pop();
        }
    }

    /// Tells of a place in which nothing is deleted. It gets a warning unless the backup's own rules are the reason.
    pub fn keep(&mut self, path: &Path, why: Exclusion) {
        self.summary.kept += 1;
        self.monitor.verdict(path, Verdict::Keep(why));
        let what = match why {
            Exclusion::Mount => {
                "is a mount point or a subvolume, and nothing in it is deleted unless it is named as a PATH"
            }
            Exclusion::OtherArchive => "is a sis archive, and nothing of it is deleted",
            Exclusion::PasswordFile => "is the password file, and is not deleted",
            _ => return,
        };
        self.monitor.warn(&format!("{} {what}", shown(self.scope.root.display(path))));
    }

    /// Says whether the path is gone all the same.
    pub fn fail(&self, path: &Path, error: &io::Error) -> bool {
        let (is_gone, path) = (error.kind() == io::ErrorKind::NotFound, self.scope.root.display(path));
        if !is_gone {
            self.monitor.left_out(&path, &format!("cannot delete it, or in it: {}", cause_at(&path, error)));
        }
        is_gone
    }

    /// `open` is the directory above `path`, if that has been opened.
    fn visit(&mut self, path: &Path, above: Ruling<'a>, open: &mut Option<OwnedFd>) -> io::Result<Visited<'a>> {
        let (parent, name) = self.place(path, open)?;
        let found = Status::at(parent, name)?;
        let mut ruling = self.scope.of_extra(above, path, &found);
        if found.file_type.is_dir() && ruling.is_open() {
            let before = self.open_up(path, found.clone());
            let listed = self.list(&mut ruling, path);
            if listed.is_err() || !ruling.is_open() {
                self.put_back(path, &before);
            }
            let names = listed?;
            if ruling.is_open() {
                return Ok(Visited::Entered(Level { ruling, names, next: 0, is_emptied: true, before }));
            }
        }
        match ruling.fate() {
            Fate::Delete => {
                self.unlink(path, Some(&found), open)?;
                self.count(path, Some(&found));
                return Ok(Visited::Gone);
            }
            Fate::Keep(why) => self.keep(path, why),
            Fate::Search | Fate::Untouched => {}
        }
        Ok(Visited::Stays)
    }

    /// `found` is `None` for a directory.
    fn unlink(&self, path: &Path, found: Option<&Status>, open: &mut Option<OwnedFd>) -> io::Result<()> {
        if !self.dry_run {
            let (parent, name) = self.place(path, open)?;
            let flags = if found.is_some() { AtFlags::empty() } else { AtFlags::REMOVEDIR };
            let unlink = || Ok(unlinkat(parent, name, flags)?);
            match self.linking.filter(|_| found.is_some()) {
                Some(linking) => linking.replacing(parent.as_fd(), name, unlink),
                None => unlink(),
            }?;
        }
        Ok(())
    }

    fn count(&mut self, path: &Path, found: Option<&Status>) {
        let size = found.filter(|found| found.file_type == FileType::RegularFile).map_or(0, |found| found.size);
        self.summary.deleted += 1;
        self.summary.deleted_bytes = self.summary.deleted_bytes.saturating_add(size);
        self.monitor.verdict(path, Verdict::Delete);
    }

    /// A dry run cannot open up a directory of the caller's own, which the real run will.
    fn list(&self, ruling: &mut Ruling<'a>, path: &Path) -> io::Result<Names> {
        let root = self.scope.root;
        let is_closed = |found: Status| found.meta.mode & 0o500 != 0o500 && is_users_own(&found);
        if self.dry_run && ruling.is_open() && root.status(path).is_ok_and(is_closed) {
            self.monitor.warn(&format!("{} is closed, so what it holds is not named", shown(root.display(path))));
            return Ok(Names::default());
        }
        self.scope.list(ruling, path)
    }

    fn place<'p>(&self, path: &'p Path, open: &'p mut Option<OwnedFd>) -> io::Result<(&'p OwnedFd, &'p OsStr)> {
        let parent = match open.take() {
            Some(parent) => parent,
            None => self.scope.root.directory(path.parent().unwrap_or(path))?,
        };
        Ok((open.insert(parent), path.file_name().unwrap_or_default()))
    }

    /// Lets the caller into a directory of their own. Returns the metadata that it had.
    pub fn open_up(&self, path: &Path, found: Status) -> Meta {
        let mode = found.meta.mode;
        if !self.dry_run && mode & 0o700 != 0o700 && is_users_own(&found) {
            // If this fails, so does what needs it, with the better message.
            let _ = self.with_inode(path, |inode| inode.set_mode(mode | 0o700));
        }
        found.meta
    }

    /// The directory may be another user's, whose times the caller cannot set.
    pub fn put_back(&self, path: &Path, before: &Meta) {
        let put_back = |inode: Inode| {
            let now = inode.status()?.meta;
            let touched = if now.mtime == before.mtime { Ok(()) } else { inode.touch(before.mtime) };
            if now.mode == before.mode { touched } else { inode.set_mode(before.mode) }
        };
        if !self.dry_run {
            let _ = twice(|| self.with_inode(path, put_back));
        }
    }

    fn with_inode(&self, path: &Path, work: impl FnOnce(Inode) -> io::Result<()>) -> io::Result<()> {
        let parent = self.scope.root.directory(path.parent().unwrap_or(path))?;
        work(Inode::Named(parent.as_fd(), path.file_name().unwrap_or(".".as_ref())))
    }
}

/// Root needs no permission, and so changes none.
fn is_users_own(found: &Status) -> bool {
    found.meta.uid == geteuid().as_raw() && !geteuid().is_root()
}

enum Visited<'a> {
    Gone,
    Stays,
    Entered(Level<'a>),
}
