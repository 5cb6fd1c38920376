//! The last set of the same source, which a backup compares its files with.

use super::emptied::Emptied;
use super::trust::Trust;
use crate::archive::{Archive, Origin, Set};
use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::source::cursor::Cursor;
use crate::source::directory::SourceTree;
use crate::text::shown;
use crate::tree::{Entry, EntryId, Tree};

/// The newest set of the same host, root and user, of the same sources if there is one. Another user's set will not
/// do: it may lack xattrs that this user can see, and have files that this user cannot read.
pub fn previous_set<'s>(sets: &'s [Set], origin: &Origin) -> Option<&'s Set> {
    let is_related =
        |set: &&Set| (&set.origin.host, &set.origin.root, set.origin.uid) == (&origin.host, &origin.root, origin.uid);
    sets.iter().filter(is_related).max_by_key(|set| (set.origin.selection == origin.selection, set.number))
}

/// Damage to the set costs a warning, and the reading of the files that it hides.
pub struct Previous<'a> {
    set: &'a Set,
    monitor: &'a dyn Monitor,
    /// `None` if the rest of the list is lost.
    cursor: Option<Cursor<'a>>,
    emptied: Emptied,
    has_warned: bool,
}

impl<'a> Previous<'a> {
    pub fn new(archive: &'a Archive<'a>, set: &'a Set) -> Result<Self> {
        let monitor = archive.monitor();
        let mut previous = Self { set, monitor, cursor: None, emptied: Emptied::default(), has_warned: false };
        previous.cursor = previous.despite_damage(Cursor::new(archive, set).map(Some))?;
        Ok(previous)
    }

    /// The entry that the set has at the path of `id`. Every entry of the new tree must be asked for, in tree order.
    pub fn counterpart(
        &mut self,
        depth: usize,
        tree: &Tree,
        id: EntryId,
        source: &SourceTree,
    ) -> Result<Option<Entry>> {
        let Some(cursor) = &mut self.cursor else { return Ok(None) };
        let found = self.emptied.follow(cursor, depth, tree, id, source.parts());
        self.despite_damage(found)
    }

    /// Whether the numbers and times of a regular file prove that it is still what `old` describes.
    pub fn looks_unchanged(&self, new: &Entry, old: &Entry, trust: Trust) -> bool {
        trust.looks_unchanged(new, old, self.set.origin.time)
    }

    /// Warns of sources and mount points that have lost all their data, as they do when a disk is not mounted.
    /// If `refuses`, they are an error.
    pub fn report_emptied(mut self, source: &SourceTree, refuses: bool) -> Result<()> {
        if let Some(cursor) = &mut self.cursor {
            let closed = self.emptied.close(cursor, 0);
            self.despite_damage(closed)?;
        }
        let number = self.set.number;
        let paths = Vec::from_iter(self.emptied.paths().iter().map(|path| source.display(path)));
        if refuses && !paths.is_empty() {
            return Err(Error::EmptySource { paths, had_data_in: Some(number) });
        }
        for path in paths.iter().map(shown) {
            self.monitor
                .warn(&format!("{path} is empty of data, and in set {number} it was not; is a disk not mounted?"));
        }
        Ok(())
    }

    fn despite_damage<T: Default>(&mut self, outcome: Result<T>) -> Result<T> {
        let (value, damage) = match outcome {
            Ok(value) => (value, self.cursor.as_mut().and_then(Cursor::damage)),
            Err(damage) if damage.is_damage() => {
                self.cursor = None;
                (T::default(), Some(damage))
            }
            Err(error) => return Err(error),
        };
        if let Some(damage) = damage.filter(|_| !self.has_warned) {
            self.monitor.warn(&damage.to_string());
            self.has_warned = true;
        }
        Ok(value)
    }
}
