//! How the files of a batch get their contents. All that the store lacks is put there, and is on disk, before the
//! first link to it is made.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Mutex;

use super::end::End;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock, unshare};
use crate::tree::{EntryId, Status, Tree};
use crate::volume::catalog::{Mark, Stored};
use crate::volume::merge::is_clone_of;
use crate::volume::scan::wait_for_the_clock;
use crate::volume::{Content, LinkId, Linking, Method, Volume, bytes, is_hollow};

/// The way from the source's files to the copy's.
pub struct Supply<'a> {
    source: &'a End<'a>,
    /// Of the copy's volume, if that has a store.
    linking: Option<&'a Linking<'a>>,
    /// Files that are no links there, but whose content is in the store, as long as they have this mark.
    stocked: HashMap<EntryId, (Stored, Mark)>,
}

impl<'a> Supply<'a> {
    pub fn new(source: &'a End<'a>, linking: Option<&'a Linking<'a>>) -> Self {
        Self { source, linking, stocked: HashMap::new() }
    }

    /// Puts the contents of these files into the store, but for those that are links to it. `path` is in the source.
    pub fn stock_all(
        &mut self,
        tree: &Tree,
        files: Vec<EntryId>,
        path: impl Fn(EntryId) -> PathBuf + Sync,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let Some(volume) = self.linking.map(|linking| linking.volume) else { return Ok(()) };
        wait_for_the_clock(files.iter().map(|&id| &tree[id]));
        monitor.phase("storing", None);
        let stocked = Mutex::new(HashMap::new());
        parallel::for_each(files, |(): &mut (), id| {
            // What fails here is copied as a plain file, or fails again and is named then.
            if let Ok(file) = self.source.root.read(&path(id))
                && let Ok(None) = linked(self.source, &file, volume)
            {
                if let Ok(Some(known)) = self.stock(&file, volume, monitor) {
                    lock(&stocked).insert(id, known);
                }
                monitor.advance(tree[id].size());
            }
            monitor.proceed()
        })?;
        self.stocked = unshare(stocked);
        let ids: Vec<_> = self.stocked.values().map(|(stored, _)| stored.digest.id).collect();
        volume.store.sync(&ids).context("sync", volume.path())
    }

    /// Fills the empty file `copy`, and says which link that made it.
    pub fn give(
        &self,
        id: EntryId,
        source: &File,
        status: &Status,
        copy: &File,
    ) -> io::Result<Option<(LinkId, Stored)>> {
        if let Some(linking) = self.linking {
            if let Some(stored) = linked(self.source, source, linking.volume)? {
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
        Ok(None)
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

/// The content that a file of the source is a whole link to in the copy's volume.
pub fn linked(source: &End, file: &File, volume: &Volume) -> io::Result<Option<Stored>> {
    if !source.is_in(volume) {
        return Ok(None);
    }
    let status = Status::of(file)?;
    if volume.method == Method::Stub {
        return volume.linked_content(file, &status);
    }
    let key = volume.key(file, &status);
    let known = volume.read_catalog(|catalog| catalog.backpointer(key)).map_err(io::Error::other)?;
    let Some((known, Ok(store))) = known.map(|it| (it.clone(), volume.store.open(it.stored.digest, it.stored.size)))
    else {
        return Ok(None);
    };
    Ok((known.mark == Some(Mark::of(&status)) || is_clone_of(file, &store, status.size)?).then_some(known.stored))
}
