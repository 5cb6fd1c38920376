//! A set's entries one at a time, in tree order: each directory before what it holds, and siblings by name.

use std::ffi::OsStr;

use super::flat::FlatCursor;
use super::node::{Listed, NodeRef};
use super::node_cursor::NodeCursor;
use crate::archive::blobs::Blobs;
use crate::archive::format::BlobRecord;
use crate::archive::sets::set::{ListRoot, Set};
use crate::error::{Error, Result};

enum Cursor<'a> {
    Flat(Box<FlatCursor<'a>>),
    Nodes(NodeCursor<'a>),
}

pub struct Entries<'a> {
    blobs: &'a Blobs<'a>,
    set: u64,
    cursor: Cursor<'a>,
    has_begun: bool,
    damage: Option<Error>,
}

impl<'a> Entries<'a> {
    pub fn new(blobs: &'a Blobs<'a>, set: &Set) -> Result<Self> {
        let cursor = match &set.list {
            ListRoot::Flat { depth, blobs: top } => {
                Cursor::Flat(Box::new(FlatCursor::new(blobs, *depth, top, set.entries)?))
            }
            ListRoot::Nodes(top) => Cursor::Nodes(NodeCursor::new(blobs, NodeRef::top(*top, set.entries))),
        };
        Ok(Self { blobs, set: set.number, cursor, has_begun: false, damage: None })
    }

    /// The root comes first, and it is an error if even that is lost. Other parts of the list that are lost are passed
    /// over: see [`damage`](Self::damage).
    pub fn next(&mut self) -> Result<Option<Listed>> {
        let next = self.next_of(|_| true)?;
        if !std::mem::replace(&mut self.has_begun, true)
            && next.is_none()
            && let Some(damage) = self.damage()
        {
            return Err(damage);
        }
        if let Cursor::Nodes(cursor) = &mut self.cursor {
            cursor.used.clear();
        }
        Ok(next)
    }

    /// The next entry outside the nodes that are not `wanted`.
    pub(super) fn next_of(&mut self, wanted: impl FnMut(&NodeRef) -> bool) -> Result<Option<Listed>> {
        let next = match &mut self.cursor {
            Cursor::Flat(cursor) => cursor.next(),
            Cursor::Nodes(cursor) => cursor.next(wanted),
        };
        self.take_fault().map(|()| next)
    }

    /// The blobs of a format 2 list that [`next_of`](Self::next_of) has read since the last call.
    pub(super) fn take_used(&mut self) -> Vec<BlobRecord> {
        match &mut self.cursor {
            Cursor::Flat(_) => Vec::new(),
            Cursor::Nodes(cursor) => std::mem::take(&mut cursor.used),
        }
    }

    /// Passes over all that is still to come below the open directory of this depth. Format 2 does not read it.
    pub fn leave(&mut self, depth: usize) {
        match &mut self.cursor {
            Cursor::Flat(cursor) => cursor.leave(depth),
            Cursor::Nodes(cursor) => cursor.leave(depth),
        }
    }

    /// In the open directory of this depth, passes over all names before `name`. Format 2 does not read them.
    pub fn skip_to(&mut self, depth: usize, name: &OsStr) -> Result<()> {
        match &mut self.cursor {
            Cursor::Flat(cursor) => cursor.skip_to(depth, name),
            Cursor::Nodes(cursor) => cursor.skip_to(depth, name),
        }
        self.take_fault()
    }

    /// The first damage that has been met since the last call. It is known before any entry behind it is given.
    pub fn damage(&mut self) -> Option<Error> {
        self.damage.take()
    }

    fn take_fault(&mut self) -> Result<()> {
        let fault = match &mut self.cursor {
            Cursor::Flat(cursor) => cursor.fault.take(),
            Cursor::Nodes(cursor) => cursor.fault.take(),
        };
        match fault.map(|fault| fault.into_error(&self.blobs.objects, self.set)) {
            Some(error) if !error.is_damage() => return Err(error),
            damage => self.damage = self.damage.take().or(damage),
        }
        Ok(())
    }
}
