//! Reads a directory tree on all cores, and gives its entries in tree order, in memory that does not grow with the tree.
//! Regular files are not opened: their content is unread and their xattrs are empty.

mod ahead;
mod names;
mod task;
mod visitor;

use std::path::Path;

use ahead::{Piece, ReadAhead, Ticket};
pub use names::{Names, list_directory};
use task::{Directory, Task};
pub use visitor::{Admit, Selection, Visitor};

use super::{Entry, Kind, Root, Status, Tree, TreeBuilder};
use crate::error::{Context, Result};
use crate::monitor::Monitor;

pub struct Walk<'a> {
    root: &'a Root,
    visitor: &'a dyn Visitor,
    monitor: &'a dyn Monitor,
    counts_progress: bool,
    ahead: ReadAhead<'a>,
    /// The piece that is being given out at each depth. The first holds only the root.
    open: Vec<Piece>,
}

impl<'a> Walk<'a> {
    /// Fails if the root cannot be read. The sizes of the files that are found count as the monitor's progress.
    pub fn new(
        root: &'a Root,
        selection: &'a Selection,
        visitor: &'a dyn Visitor,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        let top = Path::new("");
        let status = root.directory(top).and_then(Status::of).context("read", root.display(top))?;
        if selection.whole {
            root.read(top).context("read the directory", root.display(top))?;
        }
        let entry =
            Entry { name: Box::default(), kind: Kind::Directory, meta: status.meta.clone(), stamp: status.stamp };
        let directory =
            Directory { path: top.into(), depth: 0, status, whole: selection.whole, selection: Some(selection) };
        let mut ahead = ReadAhead::default();
        let first = Piece {
            meta: None,
            xattrs: Box::default(),
            entries: vec![entry].into_iter(),
            subdirectories: ahead.add(vec![Task::List(directory)]),
            later_pieces: 0..0,
        };
        Ok(Self { root, visitor, monitor, counts_progress: true, ahead, open: vec![first] })
    }

    /// For a caller that counts its own progress from now on.
    pub fn stop_counting_progress(&mut self) {
        self.counts_progress = false;
    }

    /// The next entry with its depth: the root first, each directory before what it holds, and siblings by name.
    pub fn next(&mut self) -> Result<Option<(usize, Entry)>> {
        while let Some(depth) = self.open.len().checked_sub(1) {
            let piece = &mut self.open[depth];
            if let Some(mut entry) = piece.entries.next() {
                if entry.is_directory()
                    && let Some(ticket) = piece.subdirectories.next()
                {
                    let mut inside = self.take(ticket)?;
                    entry.meta = inside.meta.take().unwrap_or(entry.meta);
                    entry.meta.xattrs = std::mem::take(&mut inside.xattrs);
                    self.open.push(inside);
                }
                return Ok(Some((depth, entry)));
            }
            match piece.later_pieces.next() {
                Some(ticket) => {
                    let later_pieces = piece.later_pieces.clone();
                    self.open[depth] = Piece { later_pieces, ..self.take(ticket)? };
                }
                None => self.open.truncate(depth),
            }
        }
        Ok(None)
    }

    fn take(&mut self, ticket: Ticket) -> Result<Piece> {
        let Self { root, visitor, monitor, counts_progress, .. } = *self;
        let run = |task: Task<'a>, age| {
            let found = task.run(root, visitor, age);
            if counts_progress {
                monitor.advance(found.entries.iter().map(Entry::size).fold(0, u64::saturating_add));
            }
            found
        };
        self.ahead.take(ticket, run, monitor)
    }
}

/// A whole tree in memory.
pub fn walk(root: &Root, selection: &Selection, visitor: &dyn Visitor, monitor: &dyn Monitor) -> Result<Tree> {
    let mut walk = Walk::new(root, selection, visitor, monitor)?;
    let mut builder = TreeBuilder::default();
    while let Some((depth, entry)) = walk.next()? {
        builder.push(depth, entry);
    }
    Ok(builder.finish().expect("a walk gives its root"))
}
