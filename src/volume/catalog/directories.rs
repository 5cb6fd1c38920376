//! The paths at which links were last seen. Each directory is a row of its own, so a link stores only its last name.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::sql::{Query, Sql};
use crate::tree::MAX_DEPTH;

const TOP: i64 = 0;

/// A name in a numbered directory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DirectoryEntry {
    pub(super) directory: i64,
    pub(super) name: Vec<u8>,
}

impl DirectoryEntry {
    pub(super) fn new(directory: i64, name: Vec<u8>) -> Self {
        Self { directory, name }
    }
}

/// What one transaction knows of the directories' numbers.
#[derive(Default)]
struct Numbering {
    known: HashMap<Box<[u8]>, i64>,
    given: Option<RangeInclusive<i64>>,
}

/// The entry of every numbered directory, by its number.
#[derive(Default)]
pub struct Paths(HashMap<i64, DirectoryEntry>);

impl Paths {
    /// Returns the path of an entry from the top of the tree. Even with a damaged catalog, the path stays inside the
    /// tree.
    pub fn path(&self, entry: &DirectoryEntry) -> PathBuf {
        let lineage = std::iter::successors(Some(entry), |entry| self.0.get(&entry.directory)).take(MAX_DEPTH + 1);
        let names: Vec<&[u8]> = lineage.map(|entry| &entry.name[..]).collect();
        let plain = |name: &&[u8]| !name.contains(&b'/') && *name != b"..";
        names.into_iter().rev().filter(plain).map(OsStr::from_bytes).collect()
    }
}

/// The table of directories, within one transaction.
pub struct Directories<'a> {
    sql: Sql<'a>,
    numbering: RefCell<Numbering>,
}

impl<'a> Directories<'a> {
    pub fn new(sql: Sql<'a>) -> Self {
        Self { sql, numbering: RefCell::default() }
    }

    pub fn paths(&self) -> Query<Paths> {
        let read = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, DirectoryEntry::new(row.get(1)?, row.get(2)?)));
        Ok(Paths(self.sql.rows("SELECT number, parent, name FROM directories", [], read)?.into_iter().collect()))
    }

    /// Forgets the directories that lead to no link.
    pub fn prune(&self) -> Query<()> {
        self.end_numbering()?;
        let Paths(entries) = self.paths()?;
        let mut used = HashSet::new();
        for mut number in self.sql.rows("SELECT DISTINCT directory FROM links", [], |row| row.get::<_, i64>(0))? {
            while used.insert(number) {
                number = entries.get(&number).map_or(TOP, |entry| entry.directory);
            }
        }
        entries.iter().filter(|(number, _)| !used.contains(*number)).try_for_each(|(_, entry)| self.unnumber(entry))
    }

    /// Returns the entry for a path, and gives a number to each directory on the way that has none.
    pub fn entry(&self, path: &Path) -> Query<DirectoryEntry> {
        let path = path.as_os_str().as_bytes();
        let mut numbering = self.numbering.borrow_mut();
        let slashes = || memchr::memchr_iter(b'/', path);
        let nearest = slashes().rev().find_map(|end| Some((*numbering.known.get(&path[..end])?, end + 1)));
        let (mut number, mut start) = nearest.unwrap_or((TOP, 0));
        while let Some(end) = memchr::memchr(b'/', &path[start..]).map(|length| start + length) {
            let entry = DirectoryEntry::new(number, path[start..end].into());
            // If this transaction numbered the parent, it knows all of its children and need not look.
            let is_new = numbering.given.as_ref().is_some_and(|given| given.contains(&number));
            let found = if is_new { None } else { self.number(&entry)? };
            number = match found {
                Some(number) => number,
                None => self.add_directory(&entry, &mut numbering)?,
            };
            numbering.known.insert(path[..end].into(), number);
            start = end + 1;
        }
        Ok(DirectoryEntry::new(number, path[start..].into()))
    }

    fn add_directory(&self, entry: &DirectoryEntry, numbering: &mut Numbering) -> Query<i64> {
        let (first, number) = match &numbering.given {
            Some(given) => (*given.start(), given.end().wrapping_add(1)),
            None => {
                let count: i64 = self.sql.0.query_row("SELECT directories FROM volume", [], |row| row.get(0))?;
                (count.wrapping_add(1), count.wrapping_add(1))
            }
        };
        numbering.given = Some(first..=number);
        self.sql.run("INSERT OR REPLACE INTO directories VALUES (?, ?, ?)", (entry.directory, &entry.name, number))?;
        Ok(number)
    }

    /// Saves the count of directories and empties the cache of their numbers. Call this before the transaction ends,
    /// and whenever directories are moved or removed.
    pub fn end_numbering(&self) -> Query<()> {
        if let Some(given) = self.numbering.take().given {
            self.sql.run("UPDATE volume SET directories = ?", [given.end()])?;
        }
        Ok(())
    }

    /// Records that a directory was renamed, if it has a number.
    pub fn rename(&self, from: &Path, to: &Path) -> Query<()> {
        if self.numbered(from)?.is_none() {
            return Ok(());
        }
        let old = self.entry(from)?;
        let new = self.entry(to)?;
        let sql = "UPDATE OR REPLACE directories SET parent = ?, name = ? WHERE parent = ? AND name = ?";
        self.sql.run(sql, (new.directory, new.name, old.directory, old.name))?;
        self.end_numbering()
    }

    fn number(&self, entry: &DirectoryEntry) -> Query<Option<i64>> {
        let sql = "SELECT number FROM directories WHERE parent = ? AND name = ?";
        self.sql.row(sql, (entry.directory, &entry.name), |row| row.get(0))
    }

    fn unnumber(&self, entry: &DirectoryEntry) -> Query<()> {
        self.sql.run("DELETE FROM directories WHERE parent = ? AND name = ?", (entry.directory, &entry.name)).map(drop)
    }

    fn numbered(&self, path: &Path) -> Query<Option<i64>> {
        path.iter().try_fold(Some(TOP), |parent, name| match parent {
            Some(parent) => self.number(&DirectoryEntry::new(parent, name.as_bytes().into())),
            None => Ok(None),
        })
    }
}
