//! One transaction on the catalog. It keeps the store files and their backpointers, and leads to the other tables.

use std::cell::Cell;
use std::path::Path;

use rusqlite::Row;

use super::directories::{Directories, DirectoryEntry, Paths};
use super::records::{Backpointer, KnownLinks, LinkRecord, Mark, Rename};
use super::sql::{Query, Sql, key};
use super::trust::{Trust, TrustRecord};
use super::work::{Queue, SavedMetadataTable, SeenFiles};
use crate::content::{ContentId, Digest, Signature};
use crate::volume::stored::Stored;
use crate::volume::{FileKey, LinkId};

const BACKPOINTERS: &str = "SELECT id, signature, size, file, serial, stamp, directory, name
    FROM links JOIN contents ON content = number";

fn stored(row: &Row<'_>) -> Query<Stored> {
    let digest = Digest { id: ContentId(row.get(0)?), signature: Signature(row.get(1)?) };
    Ok(Stored { digest, size: row.get::<_, i64>(2)? as u64 })
}

fn backpointer(row: &Row<'_>) -> Query<Backpointer> {
    Ok(Backpointer {
        stored: stored(row)?,
        link: LinkId { file: key(row, 3)?, serial: row.get::<_, i32>(4)? as u32 },
        mark: row.get::<_, Option<i64>>(5)?.map(Mark),
        entry: DirectoryEntry::new(row.get(6)?, row.get(7)?),
    })
}

pub struct Catalog<'a> {
    sql: Sql<'a>,
    trust: TrustRecord<'a>,
    directories: Directories<'a>,
    has_new_links: Cell<bool>,
}

impl<'a> Catalog<'a> {
    pub(super) fn new(sql: Sql<'a>, trust: TrustRecord<'a>) -> Self {
        Self { sql, trust, directories: Directories::new(sql), has_new_links: Cell::new(false) }
    }

    /// Writes what must precede the commit. Returns the new generation if backpointers were added.
    pub(super) fn finish(self) -> Query<Option<i64>> {
        self.directories.end_numbering()?;
        if self.has_new_links.get() { self.trust.next_generation() } else { Ok(None) }
    }

    pub fn trust(&self) -> Query<Trust> {
        self.trust.get()
    }

    pub fn set_trust(&self, trust: Trust) -> Query<()> {
        self.trust.set(trust)
    }

    pub fn seen(&self) -> SeenFiles<'a> {
        SeenFiles(self.sql)
    }

    pub fn saved_metadata(&self) -> SavedMetadataTable<'a> {
        SavedMetadataTable(self.sql)
    }

    pub fn queue(&self) -> Queue<'a> {
        Queue(self.sql)
    }

    pub fn paths(&self) -> Query<Paths> {
        self.directories.paths()
    }

    /// Forgets the directories that lead to no link.
    pub fn prune_paths(&self) -> Query<()> {
        self.directories.prune()
    }

    /// Runs SQLite's own check of the whole file, and checks that every row decodes. Returns the first fault.
    pub fn fault(&self) -> Query<Option<String>> {
        let verdict: Option<String> = self.sql.row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        self.contents()?;
        self.saved_metadata().all()?;
        self.paths()?;
        self.queue().all()?;
        self.sql.rows(BACKPOINTERS, [], |row| backpointer(row).map(drop))?;
        self.seen().decode_all()?;
        Ok(verdict.filter(|verdict| verdict != "ok").map(|verdict| verdict.replace('\n', " ")))
    }

    pub fn contents(&self) -> Query<Vec<Stored>> {
        self.sql.rows("SELECT id, signature, size FROM contents", [], stored)
    }

    pub fn has_content(&self, id: ContentId) -> Query<bool> {
        Ok(self.sql.row("SELECT 1 FROM contents WHERE id = ?", [id.0], |_| Ok(()))?.is_some())
    }

    /// Returns whether a content has a backpointer.
    pub fn is_linked(&self, id: ContentId) -> Query<bool> {
        let sql = "SELECT 1 FROM contents JOIN links ON content = number WHERE id = ? LIMIT 1";
        Ok(self.sql.row(sql, [id.0], |_| Ok(()))?.is_some())
    }

    /// Returns the store files of this size, each with the groveler's sample of it if that was ever taken.
    pub fn contents_of_size(&self, size: u64) -> Query<Vec<(Stored, Option<u64>)>> {
        let read = |row: &Row<'_>| Ok((stored(row)?, row.get::<_, Option<i64>>(3)?.map(|sample| sample as u64)));
        self.sql.rows("SELECT id, signature, size, sample FROM contents WHERE size = ?", [size as i64], read)
    }

    pub fn unreferenced(&self) -> Query<Vec<Stored>> {
        let sql = "SELECT id, signature, size FROM contents
            WHERE NOT EXISTS (SELECT 1 FROM links WHERE content = number)";
        self.sql.rows(sql, [], stored)
    }

    /// Records a store file, and returns the number that [`add_backpointer`](Self::add_backpointer) takes for it.
    pub fn add_content(&self, Stored { digest, size }: Stored, sample: Option<u64>) -> Query<i64> {
        let sql = "INSERT INTO contents (id, signature, size, sample) VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (id) DO UPDATE SET signature = ?2, size = ?3, sample = coalesce(?4, sample)";
        self.sql.run(sql, (digest.id.0, digest.signature.0, size as i64, sample.map(|sample| sample as i64)))?;
        self.sql
            .0
            .prepare_cached("SELECT number FROM contents WHERE id = ?")?
            .query_row([digest.id.0], |row| row.get(0))
    }

    /// Forgets a store file unless it has a backpointer. Returns whether it was forgotten.
    pub fn remove_content(&self, id: ContentId) -> Query<bool> {
        let sql = "DELETE FROM contents WHERE id = ? AND NOT EXISTS (SELECT 1 FROM links WHERE content = number)";
        Ok(self.sql.run(sql, [id.0])? > 0)
    }

    pub fn backpointer(&self, file: FileKey) -> Query<Option<Backpointer>> {
        static SQL: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| format!("{BACKPOINTERS} WHERE file = ?"));
        self.sql.row(&SQL, [file.0 as i64], backpointer)
    }

    /// Reads only the mark of a file's backpointer, which is much quicker than reading all of it.
    pub fn link_record(&self, file: FileKey) -> Query<LinkRecord> {
        let read = |row: &Row<'_>| match row.get(0)? {
            Some(mark) => Ok(LinkRecord::Marked(Mark(mark))),
            None => Ok(LinkRecord::Unmarked),
        };
        let found = self.sql.row("SELECT stamp FROM links WHERE file = ?", [file.0 as i64], read)?;
        Ok(found.unwrap_or(LinkRecord::NoBackpointer))
    }

    pub fn has_backpointer(&self, file: FileKey) -> Query<bool> {
        Ok(self.link_record(file)? != LinkRecord::NoBackpointer)
    }

    pub fn has_any_backpointer(&self) -> Query<bool> {
        self.sql.0.query_row("SELECT EXISTS (SELECT 1 FROM links)", [], |row| row.get(0))
    }

    /// Returns the content of a file that has not changed since it was known to be a link.
    pub fn known_link(&self, file: FileKey, mark: Mark) -> Query<Option<Stored>> {
        if self.trust()? == Trust::Foreign {
            return Ok(None);
        }
        let sql =
            "SELECT id, signature, size FROM links JOIN contents ON content = number WHERE file = ? AND stamp = ?";
        self.sql.row(sql, [file.0 as i64, mark.0], stored)
    }

    /// Returns all that [`known_link`](Self::known_link) would, unless the volume has more than `most` links.
    pub fn known_links(&self, most: usize) -> Query<Option<KnownLinks>> {
        if self.trust()? == Trust::Foreign {
            return Ok(Some(KnownLinks::default()));
        }
        if self.sql.row("SELECT 1 FROM links LIMIT 1 OFFSET ?", [most as i64], |_| Ok(()))?.is_some() {
            return Ok(None);
        }
        let link = |row: &Row<'_>| Ok((key(row, 0)?, Mark(row.get(1)?), row.get(2)?));
        let mut links = self.sql.rows("SELECT file, stamp, content FROM links WHERE stamp NOT NULL", [], link)?;
        links.sort_unstable_by_key(|link| link.0);
        let contents = self
            .sql
            .rows("SELECT id, signature, size, number FROM contents", [], |row| Ok((row.get(3)?, stored(row)?)))?;
        Ok(Some(KnownLinks { links, contents: contents.into_iter().collect() }))
    }

    /// Returns the files that have a backpointer.
    pub fn linked_files(&self) -> Query<Vec<FileKey>> {
        self.sql.rows("SELECT file FROM links", [], |row| key(row, 0))
    }

    /// Adds a backpointer, and replaces any that the file already has.
    pub fn add_backpointer(&self, link: LinkId, content: i64, mark: Option<Mark>, path: &Path) -> Query<()> {
        self.has_new_links.set(true);
        let entry = self.directories.entry(path)?;
        let file = link.file.0 as i64;
        let mark = mark.map(|mark| mark.0);
        let row = (file, link.serial as i32, content, mark, entry.directory, entry.name);
        self.sql.run("INSERT OR REPLACE INTO links VALUES (?, ?, ?, ?, ?, ?)", row).map(drop)
    }

    /// Updates the backpointer of a link that was touched or moved.
    pub fn update_backpointer(&self, file: FileKey, mark: Option<Mark>, path: &Path) -> Query<()> {
        let entry = self.directories.entry(path)?;
        let row = (mark.map(|mark| mark.0), entry.directory, entry.name, file.0 as i64);
        self.sql.run("UPDATE links SET stamp = ?, directory = ?, name = ? WHERE file = ?", row).map(drop)
    }

    /// Follows a rename in the tree. Nothing is written unless it moved a link.
    pub fn follow(&self, Rename { file, from, to }: &Rename) -> Query<()> {
        if !self.has_backpointer(*file)? {
            return self.directories.rename(from, to);
        }
        let entry = self.directories.entry(to)?;
        let sql = "UPDATE links SET directory = ?, name = ? WHERE file = ?";
        self.sql.run(sql, (entry.directory, entry.name, file.0 as i64)).map(drop)
    }

    /// Forgets all that is recorded by inode number. In a copied volume those numbers belong to other files.
    pub fn forget_all_files(&self) -> Query<()> {
        self.sql.0.execute_batch("DELETE FROM links; DELETE FROM seen; DELETE FROM disturbed")
    }

    pub fn set_mark(&self, file: FileKey, mark: Option<Mark>) -> Query<()> {
        self.sql.run("UPDATE links SET stamp = ? WHERE file = ?", (mark.map(|mark| mark.0), file.0 as i64)).map(drop)
    }

    pub fn drop_backpointer(&self, link: LinkId) -> Query<()> {
        self.sql
            .run("DELETE FROM links WHERE file = ? AND serial = ?", (link.file.0 as i64, link.serial as i32))
            .map(drop)
    }
}
