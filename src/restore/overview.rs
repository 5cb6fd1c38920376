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
use crate::source::set::SetSource;
use crate::stream::{HardLinks, LinkKey};
use crate::tree::{Entry, Status};

pub struct Overview {
    /// The sizes of the regular files together.
    pub bytes: u64,
    pub repeats: Repeats,
    /// For hard-linked inodes, the first name under which DEST has something of the right size.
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
        let may_match = found.as_ref().is_some_and(|it| entry.file().is_none_or(|file| file.size == it.size));
        let mut is_new_inode = true;
        if let Some(key) = LinkKey::of(entry) {
            is_new_inode = repeats.add(&key.0);
            if may_match && linked.get(key)?.is_none() {
                linked.insert(key, &self.path.join(&*entry.name))?;
                if let Some(file) = entry.file().filter(|_| !is_new_inode) {
                    // An earlier name was counted, and becomes a link to this one.
                    share.free(share.storage(file));
                }
            }
        }
        let Some(file) = entry.file() else { return Ok(()) };
        let is_new_content = repeats.add(&file.digest.id.0);
        if may_match || parent.presence == Presence::Blocked || found.is_some() && !self.request.overwrite {
            return Ok(());
        }
        if let Some(found) = found {
            share.free(found.allocated / u64::from(found.stamp.names.max(1)));
        }
        let volume = self.destination.enclosing.as_ref().filter(|_| self.destination.method.is_some());
        let is_in_store = || volume.is_some_and(|it| it.volume.store.open_unchecked(file.digest.id).is_ok());
        if is_new_inode && (is_new_content || !share.stores_once) && !is_in_store() {
            share.write(file);
        }
        Ok(())
    }
}
