//! Store files and their backpointers.

use std::collections::HashMap;
use std::path::Path;

use rusqlite::Row;

use super::{Catalog, Mark, Place, Query, Trust};
use crate::content::{ContentId, Digest, Signature};
use crate::error::{Context, Result};
use crate::volume::{FileKey, LinkId, Lock, Store, Volume};

/// A store file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Stored {
    pub digest: Digest,
    pub size: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Backpointer {
    pub link: LinkId,
    pub stored: Stored,
    /// Of the link, when it was last known to be one.
    pub mark: Option<Mark>,
    /// One name that the link had. It is a hint: nothing tells the catalog when a clone is renamed.
    pub place: Place,
}

/// Every link that has a mark, in little memory.
#[derive(Default)]
pub struct KnownLinks {
    /// In order of key, each with its content's number.
    links: Vec<(FileKey, Mark, i64)>,
    contents: HashMap<i64, Stored>,
}

impl KnownLinks {
    /// The content of a file that has not changed since it was known to be a link.
    pub fn get(&self, file: FileKey, mark: Mark) -> Option<Stored> {
        let (_, known, number) = self.links[self.links.binary_search_by_key(&file, |link| link.0).ok()?];
        self.contents.get(&number).copied().filter(|_| known == mark)
    }
}

const BACKPOINTERS: &str = "SELECT id, signature, size, file, serial, stamp, directory, name
    FROM links JOIN contents ON content = number";

fn stored(row: &Row<'_>) -> Query<Stored> {
    let digest = Digest { id: ContentId(row.get(0)?), signature: Signature(row.get(1)?) };
    Ok(Stored { digest, size: row.get::<_, i64>(2)? as u64 })
}

pub(super) fn key(row: &Row<'_>, column: usize) -> Query<FileKey> {
    Ok(FileKey(row.get::<_, i64>(column)? as u64))
}

fn backpointer(row: &Row<'_>) -> Query<Backpointer> {
    Ok(Backpointer {
        stored: stored(row)?,
        link: LinkId { file: key(row, 3)?, serial: row.get::<_, i32>(4)? as u32 },
        mark: row.get::<_, Option<i64>>(5)?.map(Mark),
        place: Place::new(row.get(6)?, row.get(7)?),
    })
}

impl Catalog<'_> {
    pub fn contents(&self) -> Query<Vec<Stored>> {
        self.rows("SELECT id, signature, size FROM contents", [], stored)
    }

    /// Each with the groveler's sample of it, if that was ever taken.
    pub fn contents_of_size(&self, size: u64) -> Query<Vec<(Stored, Option<u64>)>> {
        let read = |row: &Row<'_>| Ok((stored(row)?, row.get::<_, Option<i64>>(3)?.map(|sample| sample as u64)));
        self.rows("SELECT id, signature, size, sample FROM contents WHERE size = ?", [size as i64], read)
    }

    pub fn unreferenced(&self) -> Query<Vec<Stored>> {
        let sql = "SELECT id, signature, size FROM contents
            WHERE NOT EXISTS (SELECT 1 FROM links WHERE content = number)";
        self.rows(sql, [], stored)
    }

    /// Gives the content's number, for [`add_backpointer`](Self::add_backpointer).
    pub fn add_content(&self, Stored { digest, size }: Stored, sample: Option<u64>) -> Query<i64> {
        let sql = "INSERT INTO contents (id, signature, size, sample) VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (id) DO UPDATE SET signature = ?2, size = ?3, sample = coalesce(?4, sample)";
        self.run(sql, (digest.id.0, digest.signature.0, size as i64, sample.map(|sample| sample as i64)))?;
        self.database
            .prepare_cached("SELECT number FROM contents WHERE id = ?")?
            .query_row([digest.id.0], |row| row.get(0))
    }

    /// Does nothing while the content has a backpointer, and says whether it did.
    pub fn remove_content(&self, id: ContentId) -> Query<bool> {
        let sql = "DELETE FROM contents WHERE id = ? AND NOT EXISTS (SELECT 1 FROM links WHERE content = number)";
        Ok(self.run(sql, [id.0])? > 0)
    }

    pub fn backpointer(&self, file: FileKey) -> Query<Option<Backpointer>> {
        static SQL: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| format!("{BACKPOINTERS} WHERE file = ?"));
        self.row(&SQL, [file.0 as i64], backpointer)
    }

    pub(super) fn decode_backpointers(&self) -> Query<()> {
        self.rows(BACKPOINTERS, [], |row| backpointer(row).map(drop)).map(drop)
    }

    /// Only the mark of a file's backpointer, which is much quicker.
    pub fn link_mark(&self, file: FileKey) -> Query<Option<Option<Mark>>> {
        let read = |row: &Row<'_>| Ok(row.get::<_, Option<i64>>(0)?.map(Mark));
        self.row("SELECT stamp FROM links WHERE file = ?", [file.0 as i64], read)
    }

    pub fn known_links(&self) -> Query<KnownLinks> {
        if self.trust()? == Trust::Foreign {
            return Ok(KnownLinks::default());
        }
        let link = |row: &Row<'_>| Ok((key(row, 0)?, Mark(row.get(1)?), row.get(2)?));
        let mut links = self.rows("SELECT file, stamp, content FROM links WHERE stamp NOT NULL", [], link)?;
        links.sort_unstable_by_key(|link| link.0);
        let contents =
            self.rows("SELECT id, signature, size, number FROM contents", [], |row| Ok((row.get(3)?, stored(row)?)))?;
        Ok(KnownLinks { links, contents: contents.into_iter().collect() })
    }

    /// The files that have a backpointer.
    pub fn linked_files(&self) -> Query<Vec<FileKey>> {
        self.rows("SELECT file FROM links", [], |row| key(row, 0))
    }

    /// Replaces any that the file has.
    pub fn add_backpointer(&self, link: LinkId, content: i64, mark: Option<Mark>, path: &Path) -> Query<()> {
        self.has_new_links.set(true);
        let place = self.place(path)?;
        let (file, mark) = (link.file.0 as i64, mark.map(|mark| mark.0));
        let row = (file, link.serial as i32, content, mark, place.directory, place.name);
        self.run("INSERT OR REPLACE INTO links VALUES (?, ?, ?, ?, ?, ?)", row).map(drop)
    }

    /// For a link that was touched or moved.
    pub fn update_backpointer(&self, file: FileKey, mark: Option<Mark>, path: &Path) -> Query<()> {
        let place = self.place(path)?;
        let row = (mark.map(|mark| mark.0), place.directory, place.name, file.0 as i64);
        self.run("UPDATE links SET stamp = ?, directory = ?, name = ? WHERE file = ?", row).map(drop)
    }

    pub fn set_mark(&self, file: FileKey, mark: Option<Mark>) -> Query<()> {
        self.run("UPDATE links SET stamp = ? WHERE file = ?", (mark.map(|mark| mark.0), file.0 as i64)).map(drop)
    }

    pub fn drop_backpointer(&self, link: LinkId) -> Query<()> {
        self.run("DELETE FROM links WHERE file = ? AND serial = ?", (link.file.0 as i64, link.serial as i32)).map(drop)
    }
}

impl Volume {
    /// Forgets links that are durably gone. It is safe however late, and needs no lock.
    pub fn drop_backpointers(&self, links: &[LinkId]) -> Result<()> {
        self.write_catalog(|catalog| links.iter().try_for_each(|&link| catalog.drop_backpointer(link)))
    }

    /// Deletes the store files that have no backpointer, if the catalog lists every link, and gives their number.
    /// Whoever has one open can still read it.
    pub fn collect(&self, _: &Lock) -> Result<u64> {
        let unreferenced = self.read_catalog(|catalog| match catalog.trust()? {
            Trust::Complete => catalog.unreferenced(),
            _ => Ok(Vec::new()),
        })?;
        if !unreferenced.is_empty() && !crate::tree::disk::is_native(&self.tree) {
            // Two links with one inode number would have one backpointer between them. A walk fails on such a pair.
            crate::volume::scan::Scan::whole(self, &())?;
        }
        // Files go first: on a full disk that makes room to change the catalog.
        for id in unreferenced.iter().map(|stored| stored.digest.id) {
            self.store.remove(id).context("remove", self.private.display(&Store::path(id)))?;
        }
        if !unreferenced.is_empty() {
            self.write_catalog(|catalog| {
                unreferenced.iter().try_for_each(|stored| catalog.remove_content(stored.digest.id).map(drop))
            })?;
            self.replenish_reserve();
        }
        Ok(unreferenced.len() as u64)
    }
}
