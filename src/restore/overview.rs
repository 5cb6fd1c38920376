//! What must be known of a whole set before the first of its batches is written. It costs a pass over the list, and a
//! look at each name that DEST has already, but reads no file.

use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::fs::FileType;

use super::destination::Destination;
use super::repeats::Repeats;
use super::request::Request;
use super::space::{Demand, Share};
use crate::archive::Listed;
use crate::error::Result;
use crate::sink::directory::is_as_near_as_can_be;
use crate::source::set::SetSource;
use crate::stream::{HardLinks, LinkKey};
use crate::tree::{Entry, Status};

pub struct Overview {
    /// The sizes of the regular files together.
    pub bytes: u64,
    pub repeats: Repeats,
    /// For hard-linked inodes, the name under which DEST has something of the right size and the best mtime.
    pub linked: HardLinks<PathBuf>,
}

/// A directory of the set that the pass is in.
#[derive(Clone, Copy)]
struct Level {
    /// Its file system's place among the shares.
    share: usize,
    presence: Presence,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    There,
    New,
    /// Something else has its place and stays, so nothing below it is written.
    Blocked,
}

struct Pass<'a> {
    destination: &'a Destination<'a>,
    request: &'a Request,
    overview: Overview,
    shares: Vec<Share>,
    /// The [`nearness`] of each name in `linked`.
    nearness: HardLinks<u64>,
    levels: Vec<Level>,
    /// Of the last of `levels`.
    path: PathBuf,
    /// The directory at `path`, once it has been needed.
    directory: Option<OwnedFd>,
}

impl Overview {
    /// For a set of one batch, where nothing lies outside that batch.
    pub fn empty() -> Self {
        Self { bytes: 0, repeats: Repeats::new(0), linked: HardLinks::default() }
    }

    /// Also gives the least that the restore will need.
    pub fn of(mut source: SetSource, destination: &Destination, request: &Request) -> Result<(Self, Demand)> {
        let presence = if destination.existing.is_some() { Presence::There } else { Presence::New };
        let mut pass = Pass {
            destination,
            request,
            overview: Self { repeats: Repeats::new(source.set.entries), ..Self::empty() },
            shares: vec![Share::of_dest(destination, request)?],
            nearness: HardLinks::default(),
            levels: vec![Level { share: 0, presence }],
            path: PathBuf::new(),
            directory: None,
        };
        while let Some(selected) = source.next_entry()? {
            source.archive.monitor().proceed()?;
            if selected.listed.depth > 0 {
                pass.visit(selected.listed)?;
            }
        }
        Ok((pass.overview, Demand(pass.shares)))
    }
}

impl Pass<'_> {
    fn visit(&mut self, Listed { depth, entry, .. }: Listed) -> Result<()> {
        while self.levels.len() > depth {
            self.levels.pop();
            self.path.pop();
            self.directory = None;
        }
        self.overview.bytes = self.overview.bytes.saturating_add(entry.size());
        let parent = self.levels[self.levels.len() - 1];
        let found = if parent.presence == Presence::There { self.look_at(&entry) } else { None };
        if let Some(found) = found.as_ref().filter(|it| it.file_type == FileType::RegularFile)
            && self.request.overwrite
            && entry.file().is_none()
        {
            self.shares[parent.share].free(storage_of_name(found));
        }
        if !entry.is_directory() {
            return self.visit_file(&entry, parent, found);
        }
        self.path.push(&*entry.name);
        self.directory = None;
        let mut level = parent;
        match found {
            Some(found) if found.file_type == FileType::Directory => {
                // If it cannot be opened, the survey of its batch says so.
                if found.is_mount_point
                    && let Ok(share) = Share::of_mount(self.destination, self.request, &self.path)
                {
                    level.share = self.shares.len();
                    self.shares.push(share);
                }
            }
            Some(_) if !self.request.overwrite => level.presence = Presence::Blocked,
            _ if parent.presence == Presence::There => level.presence = Presence::New,
            _ => {}
        }
        self.levels.push(level);
        Ok(())
    }

    fn look_at(&mut self, entry: &Entry) -> Option<Status> {
        if self.directory.is_none() {
            self.directory = self.destination.existing.as_ref()?.directory(&self.path).ok();
        }
        Status::at(self.directory.as_ref()?, &entry.name).ok()
    }

    fn visit_file(&mut self, entry: &Entry, parent: Level, found: Option<Status>) -> Result<()> {
        let Overview { repeats, linked, .. } = &mut self.overview;
        let share = &mut self.shares[parent.share];
        let same_size = found.as_ref().filter(|it| entry.file().is_none_or(|file| file.size == it.size));
        let near = same_size.map(|it| nearness(entry, it));
        let may_stay = |near: Option<u64>| near.is_some_and(|it| it == SAME_MTIME || !self.request.overwrite);
        let mut is_new_inode = true;
        if let Some(key) = LinkKey::of(entry) {
            is_new_inode = repeats.add(&key.0);
            if let Some(own) = near
                && let best = self.nearness.get(key)?
                && near > best
            {
                self.nearness.insert(key, &own)?;
                linked.insert(key, &self.path.join(&*entry.name))?;
                if let Some(file) = entry.file().filter(|_| !is_new_inode && may_stay(near) && !may_stay(best)) {
                    // An earlier name was counted, and becomes a link to this one.
                    share.free(share.storage(file));
                }
            }
        }
        let Some(file) = entry.file() else { return Ok(()) };
        let is_new_content = repeats.add(&file.digest.id.0);
        if parent.presence == Presence::Blocked || found.is_some() && !self.request.overwrite {
            return Ok(());
        }
        let volume = self.destination.enclosing.as_ref().filter(|_| self.destination.method.is_some());
        let is_in_store = || volume.is_some_and(|it| it.volume.store.open_unchecked(file.digest.id).is_ok());
        let takes_space = is_new_inode && (is_new_content || !share.stores_once);
        if let Some(found) = same_size.filter(|_| may_stay(near)) {
            // Only its bytes can tell whether it is replaced.
            let growth = share.storage(file).saturating_sub(found.allocated);
            if growth > 0 && takes_space && !is_in_store() {
                share.may_grow(growth);
            }
            return Ok(());
        }
        if let Some(found) = &found {
            share.free(storage_of_name(found));
        }
        if takes_space && !is_in_store() {
            share.write(file);
        }
        Ok(())
    }
}

const SAME_MTIME: u64 = 2;

/// How well the mtime of what DEST has agrees with the entry's. More is better.
fn nearness(entry: &Entry, found: &Status) -> u64 {
    let (wanted, actual) = (entry.meta.mtime, found.meta.mtime);
    if is_as_near_as_can_be(wanted, actual) { SAME_MTIME } else { wanted.is_near(actual).into() }
}

/// One name's part of the storage of its inode.
fn storage_of_name(found: &Status) -> u64 {
    found.allocated / u64::from(found.stamp.names.max(1))
}
