//! Where links were last seen. Directories are rows of their own, so a path costs a link only its last name.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Catalog, Query};
use crate::error::Result;
use crate::tree::MAX_DEPTH;
use crate::volume::{FileKey, Volume};

const TOP: i64 = 0;

/// A name in a numbered directory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Place {
    pub(super) directory: i64,
    pub(super) name: Vec<u8>,
}

impl Place {
    pub(super) fn new(directory: i64, name: Vec<u8>) -> Self {
        Self { directory, name }
    }
}

/// The place of every numbered directory.
#[derive(Default)]
pub struct Paths(HashMap<i64, Place>);

impl Paths {
    /// From the top of the tree. A damaged catalog gives some path that stays inside it.
    pub fn path(&self, place: &Place) -> PathBuf {
        let lineage = std::iter::successors(Some(place), |place| self.0.get(&place.directory)).take(MAX_DEPTH + 1);
        let names: Vec<&[u8]> = lineage.map(|place| &place.name[..]).collect();
        let plain = |name: &&[u8]| !name.contains(&b'/') && *name != b"..";
        names.into_iter().rev().filter(plain).map(OsStr::from_bytes).collect()
    }
}

impl Catalog<'_> {
    pub fn paths(&self) -> Query<Paths> {
        let read = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, Place::new(row.get(1)?, row.get(2)?)));
        Ok(Paths(self.rows("SELECT number, parent, name FROM directories", [], read)?.into_iter().collect()))
    }

    /// Forgets the directories that lead to no link.
    pub fn prune_paths(&self) -> Query<()> {
        let Paths(places) = self.paths()?;
        let mut used = HashSet::new();
        for mut number in self.rows("SELECT DISTINCT directory FROM links", [], |row| row.get::<_, i64>(0))? {
            while used.insert(number) {
                number = places.get(&number).map_or(TOP, |place| place.directory);
            }
        }
        places.iter().filter(|(number, _)| !used.contains(*number)).try_for_each(|(_, place)| self.unnumber(place))
    }

    /// Numbers the directories on the way.
    pub(super) fn place(&self, path: &Path) -> Query<Place> {
        let mut known = self.directories.borrow_mut();
        let parents: Vec<&Path> = path.ancestors().skip(1).take_while(|parent| !known.contains_key(*parent)).collect();
        let mut number = path.ancestors().nth(parents.len() + 1).map_or(TOP, |parent| known[parent]);
        let before = self.database.total_changes();
        let mut last = None;
        for parent in parents.into_iter().rev() {
            if let Some(name) = parent.file_name() {
                let place = Place::new(number, name.as_bytes().into());
                // Below a directory that was just numbered there is nothing to look up.
                let found = if self.database.total_changes() == before { self.number(&place)? } else { None };
                number = found.map_or_else(|| self.add_directory(&place, &mut last), Ok)?;
            }
            known.insert(parent.into(), number);
        }
        if let Some(last) = last {
            self.run("UPDATE volume SET directories = ?", [last])?;
        }
        Ok(Place::new(number, path.file_name().unwrap_or_default().as_bytes().into()))
    }

    fn add_directory(&self, place: &Place, last: &mut Option<i64>) -> Query<i64> {
        let count = || self.database.prepare_cached("SELECT directories FROM volume")?.query_row([], |row| row.get(0));
        let number = *last.insert(last.map_or_else(count, Ok)?.wrapping_add(1));
        self.run("INSERT OR REPLACE INTO directories VALUES (?, ?, ?)", (place.directory, &place.name, number))?;
        Ok(number)
    }

    fn number(&self, place: &Place) -> Query<Option<i64>> {
        let sql = "SELECT number FROM directories WHERE parent = ? AND name = ?";
        self.row(sql, (place.directory, &place.name), |row| row.get(0))
    }

    fn unnumber(&self, place: &Place) -> Query<()> {
        self.run("DELETE FROM directories WHERE parent = ? AND name = ?", (place.directory, &place.name)).map(drop)
    }

    fn numbered(&self, path: &Path) -> Query<Option<i64>> {
        path.iter().try_fold(Some(TOP), |parent, name| match parent {
            Some(parent) => self.number(&Place::new(parent, name.as_bytes().into())),
            None => Ok(None),
        })
    }
}

impl Volume {
    /// Follows renames in the tree, in the order in which they were made. Nothing is written unless one moved a link.
    pub fn renamed(&self, renames: &[Rename]) -> Result<()> {
        self.write_catalog(|catalog| {
            for Rename { file, from, to } in renames {
                if catalog.link_mark(*file)?.is_some() {
                    let place = catalog.place(to)?;
                    let sql = "UPDATE links SET directory = ?, name = ? WHERE file = ?";
                    catalog.run(sql, (place.directory, place.name, file.0 as i64))?;
                } else if catalog.numbered(from)?.is_some() {
                    let (old, new) = (catalog.place(from)?, catalog.place(to)?);
                    let sql = "UPDATE OR REPLACE directories SET parent = ?, name = ? WHERE parent = ? AND name = ?";
                    catalog.run(sql, (new.directory, new.name, old.directory, old.name))?;
                    catalog.directories.borrow_mut().clear();
                }
            }
            Ok(())
        })
    }
}

/// A link, or a directory, that got another path.
pub struct Rename {
    pub file: FileKey,
    pub from: PathBuf,
    pub to: PathBuf,
}
