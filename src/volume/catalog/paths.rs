//! Where links were last seen. Directories are rows of their own, so a path costs a link only its last name.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::ops::RangeInclusive;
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

/// What one transaction knows of the directories' numbers.
#[derive(Default)]
pub(super) struct Numbering {
    known: HashMap<Box<[u8]>, i64>,
    given: Option<RangeInclusive<i64>>,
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
        self.end_numbering()?;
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
        let path = path.as_os_str().as_bytes();
        let mut numbering = self.numbering.borrow_mut();
        let slashes = || memchr::memchr_iter(b'/', path);
        let nearest = slashes().rev().find_map(|end| Some((*numbering.known.get(&path[..end])?, end + 1)));
        let (mut number, mut start) = nearest.unwrap_or((TOP, 0));
        while let Some(end) = memchr::memchr(b'/', &path[start..]).map(|length| start + length) {
            let place = Place::new(number, path[start..end].into());
            // All that lies in a directory that this transaction numbered is known.
            let is_new = numbering.given.as_ref().is_some_and(|given| given.contains(&number));
            let found = if is_new { None } else { self.number(&place)? };
            number = found.map_or_else(|| self.add_directory(&place, &mut numbering), Ok)?;
            numbering.known.insert(path[..end].into(), number);
            start = end + 1;
        }
        Ok(Place::new(number, path[start..].into()))
    }

    fn add_directory(&self, place: &Place, numbering: &mut Numbering) -> Query<i64> {
        let count = || self.database.query_row("SELECT directories FROM volume", [], |row| row.get(0));
        let number = numbering.given.as_ref().map_or_else(count, |given| Ok(*given.end()))?.wrapping_add(1);
        numbering.given = Some(numbering.given.as_ref().map_or(number, |given| *given.start())..=number);
        self.run("INSERT OR REPLACE INTO directories VALUES (?, ?, ?)", (place.directory, &place.name, number))?;
        Ok(number)
    }

    /// To be called before the transaction ends, and whenever directories are moved or removed.
    pub(super) fn end_numbering(&self) -> Query<()> {
        let given = self.numbering.take().given;
        given.map_or(Ok(0), |given| self.run("UPDATE volume SET directories = ?", [given.end()])).map(drop)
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
                    catalog.end_numbering()?;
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
