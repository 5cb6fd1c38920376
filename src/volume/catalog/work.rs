//! What one run leaves for the next: files that need no second look, metadata to put back, and the work queue.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::links::key;
use super::{Catalog, Mark, Query};
use crate::tree::Time;
use crate::volume::FileKey;
use crate::volume::disturbed::Disturbed;

/// A file that the groveler compared with all that might equal it, and left as it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seen {
    pub mark: Mark,
    pub sample: u64,
}

fn path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

impl Catalog<'_> {
    pub fn seen(&self, file: FileKey) -> Query<Option<Seen>> {
        let read = |row: &rusqlite::Row<'_>| Ok(Seen { mark: Mark(row.get(0)?), sample: row.get::<_, i64>(1)? as u64 });
        self.row("SELECT stamp, sample FROM seen WHERE file = ?", [file.0 as i64], read)
    }

    /// Whether any file has a backpointer, and whether any was seen.
    pub fn knows_files(&self) -> Query<(bool, bool)> {
        let sql = "SELECT EXISTS (SELECT 1 FROM links), EXISTS (SELECT 1 FROM seen)";
        self.database.query_row(sql, [], |row| row.try_into())
    }

    pub(super) fn decode_seen(&self) -> Query<()> {
        self.rows("SELECT stamp, sample FROM seen", [], |row| <(i64, i64)>::try_from(row).map(drop)).map(drop)
    }

    pub fn seen_files(&self) -> Query<Vec<FileKey>> {
        self.rows("SELECT file FROM seen", [], |row| key(row, 0))
    }

    pub fn add_seen(&self, file: FileKey, seen: Seen) -> Query<()> {
        self.run("INSERT OR REPLACE INTO seen VALUES (?, ?, ?)", (file.0 as i64, seen.mark.0, seen.sample as i64))
            .map(drop)
    }

    /// For a copied volume, where the inode numbers are other files'.
    pub fn forget_all_files(&self) -> Query<()> {
        self.database.execute_batch("DELETE FROM links; DELETE FROM seen; DELETE FROM disturbed")
    }

    pub fn forget_seen(&self, file: FileKey) -> Query<()> {
        self.run("DELETE FROM seen WHERE file = ?", [file.0 as i64]).map(drop)
    }

    pub(in crate::volume) fn disturbed(&self) -> Query<Vec<Disturbed>> {
        self.rows("SELECT * FROM disturbed", [], |row| {
            Ok(Disturbed {
                file: key(row, 0)?,
                path: path(row.get(1)?),
                merging: row.get(2)?,
                mode: row.get(3)?,
                mtime: Time { seconds: row.get(4)?, nanos: row.get(5)? },
                capability: row.get(6)?,
                since: row.get(7)?,
            })
        })
    }

    /// An earlier record of the same inode stays: it has the metadata from before any step.
    pub(in crate::volume) fn add_disturbed(&self, record: &Disturbed) -> Query<()> {
        let Disturbed { file, path, merging, mode, mtime, capability, since } = record;
        let path = path.as_os_str().as_bytes();
        let row = (file.0 as i64, path, merging, mode, mtime.seconds, mtime.nanos, capability, since);
        self.run("INSERT OR IGNORE INTO disturbed VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row).map(drop)
    }

    pub(in crate::volume) fn forget_disturbed(&self, file: FileKey) -> Query<()> {
        self.run("DELETE FROM disturbed WHERE file = ?", [file.0 as i64]).map(drop)
    }

    pub fn queued(&self) -> Query<Vec<PathBuf>> {
        self.rows("SELECT path FROM queue", [], |row| row.get(0).map(path))
    }

    pub fn enqueue(&self, path: &Path) -> Query<()> {
        self.run("INSERT OR IGNORE INTO queue VALUES (?)", [path.as_os_str().as_bytes()]).map(drop)
    }

    pub fn dequeue(&self, path: &Path) -> Query<()> {
        self.run("DELETE FROM queue WHERE path = ?", [path.as_os_str().as_bytes()]).map(drop)
    }
}
