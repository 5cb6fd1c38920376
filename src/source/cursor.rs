//! Follows another tree through a set. Both are in tree order, so finding the set's entry for each path is a merge,
//! which holds one entry and does not read what the other tree lacks.

use std::ffi::OsStr;

use crate::archive::{Archive, Entries, Listed, Set};
use crate::error::{Error, Result};
use crate::tree::Entry;

pub struct Cursor<'a> {
    entries: Entries<'a>,
    /// The set's next entry, if it has been read.
    ahead: Option<Listed>,
    /// How many of the other tree's open directories, from the root down, the set has too.
    shared: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(archive: &'a Archive<'a>, set: &Set) -> Result<Self> {
        Ok(Self { entries: archive.entries(set)?, ahead: None, shared: 0 })
    }

    /// The set's entry with the path of `entry`. Every directory of the other tree must be asked for, in tree order.
    pub fn find(&mut self, depth: usize, entry: &Entry) -> Result<Option<Entry>> {
        self.shared = self.shared.min(depth);
        if self.shared < depth {
            return Ok(None);
        }
        while depth > 0 && self.take_before(depth, Some(&entry.name))?.is_some() {
            self.entries.skip_to(depth - 1, &entry.name)?;
        }
        let found = self.take_if(|next| next.depth == depth && next.entry.name == entry.name)?;
        if entry.is_directory() && found.as_ref().is_some_and(Entry::is_directory) {
            self.shared += 1;
        }
        Ok(found)
    }

    /// Whether the set has a file with bytes among what is left of the other tree's open directory of this depth, up
    /// to `name` or else to its end. What this reads cannot be found any more.
    pub fn passes_data(&mut self, directory: usize, name: Option<&OsStr>) -> Result<bool> {
        if self.shared <= directory {
            return Ok(false);
        }
        while let Some(passed) = self.take_before(directory + 1, name)? {
            if passed.size() > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// As [`Entries::damage`].
    pub fn damage(&mut self) -> Option<Error> {
        self.entries.damage()
    }

    fn take_before(&mut self, depth: usize, name: Option<&OsStr>) -> Result<Option<Entry>> {
        self.take_if(|next| next.depth > depth || next.depth == depth && name.is_none_or(|it| *next.entry.name < *it))
    }

    fn take_if(&mut self, is_wanted: impl Fn(&Listed) -> bool) -> Result<Option<Entry>> {
        if self.ahead.is_none() {
            self.ahead = self.entries.next()?;
        }
        Ok(self.ahead.take_if(|next| is_wanted(next)).map(|listed| listed.entry))
    }
}
