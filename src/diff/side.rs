//! One of the two trees that are compared.

use std::path::Path;

use crate::archive::{Entries, Listed};
use crate::error::Result;

/// What could not be read of an entry, and so is not compared.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gap {
    Xattrs,
    /// Not even whether it exists is known.
    Everything,
}

pub trait Side {
    /// The next entry in tree order.
    fn next_entry(&mut self) -> Result<Option<Listed>>;

    /// Passes over the subtree of the directory that was given last, which has this depth. A walk of a directory
    /// has no subtree to share and gives nothing outside the focus, so it is never asked to.
    fn skip_subtree(&mut self, _depth: usize) {}

    /// Is asked for each path of either tree, in tree order.
    fn gap_at(&mut self, _path: &Path) -> Option<Gap> {
        None
    }
}

impl Side for Entries<'_> {
    /// Damage is an error, or the entries that it hides would pass for added or removed.
    fn next_entry(&mut self) -> Result<Option<Listed>> {
        let next = self.next()?;
        self.damage().map_or(Ok(next), Err)
    }

    fn skip_subtree(&mut self, depth: usize) {
        self.leave(depth);
    }
}
