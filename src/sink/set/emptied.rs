//! Finds the sources and former mount points that had data in the previous set and have none now.
//! Only the directories that are open in the stream are held.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::error::Result;
use crate::source::cursor::Cursor;
use crate::tree::{Entry, EntryId, Tree};

/// An open directory of the new tree.
struct Level {
    /// The device that it was on, if the previous set has it.
    old_device: Option<u64>,
    /// Its path, if it is a source or was a mount point.
    watched: Option<PathBuf>,
    /// The depth of the nearest watched directory at or above it.
    nearest_watched: Option<usize>,
    /// How many emptied directories had been found when it was opened.
    found_before: usize,
}

#[derive(Default)]
pub struct Emptied {
    open: Vec<Level>,
    /// How many of the open directories, from the root down, have a file with bytes below them.
    have_data: usize,
    /// The same of the previous set.
    had_data: usize,
    has_files: bool,
    found: Vec<PathBuf>,
}

impl Emptied {
    /// As [`Cursor::find`] for the entry `id`, and takes note of both entries and of what the cursor passes.
    pub fn follow(
        &mut self,
        cursor: &mut Cursor,
        depth: usize,
        tree: &Tree,
        id: EntryId,
        sources: &BTreeSet<PathBuf>,
    ) -> Result<Option<Entry>> {
        let new = &tree[id];
        self.close(cursor, depth)?;
        if self.is_undecided() && cursor.passes_data(depth - 1, Some(&new.name))? {
            self.had_data = depth;
        }
        let old = cursor.find(depth, new)?;
        self.has_files |= new.file().is_some();
        if new.size() > 0 {
            self.have_data = depth;
        }
        if old.as_ref().is_some_and(|old| old.size() > 0) {
            self.had_data = depth;
        }
        if new.is_directory() {
            let old_device = old.as_ref().filter(|old| old.is_directory()).map(|old| old.stamp.device);
            let parent = self.open.last();
            let was_mount_point = parent.is_some_and(|parent| parent.old_device != old_device);
            let watched = old_device.map(|_| tree.path(id)).filter(|path| was_mount_point || sources.contains(path));
            let nearest_watched =
                if watched.is_some() { Some(depth) } else { parent.and_then(|it| it.nearest_watched) };
            self.open.push(Level { old_device, watched, nearest_watched, found_before: self.found.len() });
        }
        Ok(old)
    }

    /// Closes the open directories of this depth and below.
    pub fn close(&mut self, cursor: &mut Cursor, depth: usize) -> Result<()> {
        for own in (depth..self.open.len()).rev() {
            if self.is_undecided() && cursor.passes_data(own, None)? {
                self.had_data = own + 1;
            }
            if let Some(Level { watched: Some(path), found_before, .. }) = self.open.pop()
                && self.have_data <= own
                && self.had_data > own
            {
                // It stands for all that was found inside it.
                self.found.truncate(found_before);
                self.found.push(path);
            }
            self.have_data = self.have_data.min(own);
            self.had_data = self.had_data.min(own);
        }
        Ok(())
    }

    /// None for a set without any file, which gets a warning of its own.
    pub fn paths(&self) -> &[PathBuf] {
        if self.has_files { &self.found } else { &[] }
    }

    /// Whether an open, watched directory has shown no data so far, in either tree. Only then does it matter what the
    /// previous set had at paths that are gone.
    fn is_undecided(&self) -> bool {
        let watched = self.open.last().and_then(|level| level.nearest_watched);
        watched.is_some_and(|depth| depth >= self.have_data.max(self.had_data))
    }
}
