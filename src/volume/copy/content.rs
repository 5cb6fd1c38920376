//! How the files of a copy get their contents. All that the store lacks is put there, and is on disk, before the
//! first link to it is made.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::Mutex;

use super::End;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock, unshare};
use crate::tree::{EntryId, Status, Tree};
use crate::volume::catalog::{Mark, Stored};
use crate::volume::link::is_hollow;
use crate::volume::merge::{Merger, Target, is_clone_of};
use crate::volume::scan::{inodes, wait_for_the_clock};
use crate::volume::{Content, LinkId, Linking, Method, Volume, bytes};

/// The way from the source's files to the copy's.
pub struct Supply<'a> {
    source: &'a End<'a>,
    /// The volume of the copy, if it is the source's too.
    shared: Option<&'a Volume>,
    /// Files that are no links there, but whose content is in the store, as long as they have this mark.
    stocked: HashMap<EntryId, (Stored, Mark)>,
}

/// A file that cannot become a link, as when it is in use, is copied all the same, and so is not named.
struct Silent<'a>(&'a dyn Monitor);

impl Monitor for Silent<'_> {
    fn interrupted(&self) -> bool {
        self.0.interrupted()
    }
}

impl<'a> Supply<'a> {
    /// `volume` is the copy's, under its lock, if that has a store.
    pub fn prepare(
        source: &'a End<'a>,
        tree: &Tree,
        top: EntryId,
        volume: Option<&'a Volume>,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let shared = volume.filter(|&volume| source.volume.is_some_and(|own| std::ptr::eq(own, volume)));
        let mut supply = Self { source, shared, stocked: HashMap::new() };
        let Some(volume) = volume else { return Ok(supply) };
        let (mut files, names) = inodes(tree, tree.below(top).filter(|&id| tree[id].size() > 0));
        let is_plain =
            |&id: &EntryId| source.root.read(&tree.path(id)).is_ok_and(|file| matches!(supply.linked(&file), Ok(None)));
        files.retain(is_plain);
        wait_for_the_clock(files.iter().map(|&id| &tree[id]));
        monitor.phase("storing", None);
        if shared.is_some() && !files.is_empty() {
            let (target, silent) = (Target::real(volume), Silent(monitor));
            let merger = Merger::new(target, tree, &names, &silent);
            let outcome = parallel::for_each(&files, |(): &mut (), &id| merger.alone(id));
            merger.finish().and(outcome)?;
            files.retain(is_plain);
        }
        let stocked = Mutex::new(HashMap::new());
        parallel::for_each(files, |(): &mut (), id| {
            // What fails here is copied as a plain file, or fails again and is named then.
            if let Ok(Some(known)) =
                source.root.read(&tree.path(id)).and_then(|file| supply.stock(&file, volume, monitor))
            {
                lock(&stocked).insert(id, known);
            }
            monitor.advance(tree[id].size());
            monitor.proceed()
        })?;
        supply.stocked = unshare(stocked);
        let ids: Vec<_> = supply.stocked.values().map(|(stored, _)| stored.digest.id).collect();
        volume.store.sync(&ids).context("sync", volume.path()).map(|()| supply)
    }

    /// Fills the empty file `copy`, and says which link that made it.
    pub fn give(
        &self,
        id: EntryId,
        source: &File,
        status: &Status,
        copy: &File,
        linking: Option<&Linking>,
    ) -> io::Result<Option<(LinkId, Stored)>> {
        if let Some(linking) = linking {
            if let Some(stored) = self.linked(source)? {
                return Ok(Some((linking.link(copy, Some(source), stored)?, stored)));
            } else if let Some(&(stored, _)) = self.stocked.get(&id).filter(|(_, mark)| *mark == Mark::of(status)) {
                return Ok(Some((linking.link(copy, None, stored)?, stored)));
            }
        }
        match self.source.content(source, status)? {
            Content::Plain => bytes::copy(source, copy, status.size)?,
            Content::Link(link) => {
                link.copy_out(source, status.size, copy)?;
                if link.stub.partial.is_none() && bytes::digest(copy, status.size, || Ok(()))? != link.stub.digest {
                    return Err(crate::volume::damage("its store file is damaged"));
                }
            }
        }
        linking.map_or(Ok(()), |linking| linking.vouch_for_zeros(copy, status.size)).map(|()| None)
    }

    /// The content that a file is a whole link to in the copy's volume.
    fn linked(&self, file: &File) -> io::Result<Option<Stored>> {
        let Some(volume) = self.shared else { return Ok(None) };
        let status = Status::of(file)?;
        if volume.method == Method::Stub {
            return Ok(match volume.content(file, &status)? {
                Content::Link(link) if link.stub.partial.is_none() => Some(link.stored()),
                _ => None,
            });
        }
        let key = volume.key(file, &status);
        let known = volume.read_catalog(|catalog| catalog.backpointer(key)).map_err(io::Error::other)?;
        let Some((known, Ok(store))) =
            known.map(|it| (it.clone(), volume.store.open(it.stored.digest, it.stored.size)))
        else {
            return Ok(None);
        };
        Ok((known.mark == Some(Mark::of(&status)) || is_clone_of(file, &store, status.size)?).then_some(known.stored))
    }

    /// Copies a content into the store, unless it is all holes or is being written to.
    fn stock(&self, file: &File, volume: &Volume, monitor: &dyn Monitor) -> io::Result<Option<(Stored, Mark)>> {
        let status = Status::of(file)?;
        let content = self.source.content(file, &status)?;
        let (whole, named) = match &content {
            Content::Plain => (file, None),
            Content::Link(link) if link.stub.partial.is_none() => (&link.store, Some(link.stored())),
            Content::Link(_) => return Ok(None),
        };
        if is_hollow(whole) {
            return Ok(None);
        }
        let mut staged = volume.store.stage()?;
        bytes::copy(whole, &staged.file, status.size)?;
        let stored =
            Stored { digest: bytes::digest(&staged.file, status.size, || bytes::proceed(monitor))?, size: status.size };
        if named.is_some_and(|named| named != stored) {
            return Ok(None);
        }
        volume.store.publish(&mut staged, stored.digest).map(|_| Some((stored, Mark::of(&status))))
    }
}
