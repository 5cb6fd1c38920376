//! What one run leaves for the next: files that need no second look, metadata to put back, and the work queue.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::records::Mark;
use super::sql::{Query, Sql, key};
use crate::tree::Time;
use crate::volume::FileKey;
use crate::volume::saved_metadata::SavedMetadata;

/// A file that the groveler compared with all that might equal it, and left as it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seen {
    pub mark: Mark,
    pub sample: u64,
}

fn path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

/// The table of the files that the groveler has seen.
pub struct SeenFiles<'a>(pub(super) Sql<'a>);

impl SeenFiles<'_> {
    pub fn get(&self, file: FileKey) -> Query<Option<Seen>> {
        let read = |row: &rusqlite::Row<'_>| Ok(Seen { mark: Mark(row.get(0)?), sample: row.get::<_, i64>(1)? as u64 });
        self.0.row("SELECT stamp, sample FROM seen WHERE file = ?", [file.0 as i64], read)
    }

    pub fn is_empty(&self) -> Query<bool> {
        self.0.0.query_row("SELECT NOT EXISTS (SELECT 1 FROM seen)", [], |row| row.get(0))
    }

    pub(super) fn decode_all(&self) -> Query<()> {
        self.0.rows("SELECT stamp, sample FROM seen", [], |row| <(i64, i64)>::try_from(row).map(drop)).map(drop)
    }

    pub fn files(&self) -> Query<Vec<FileKey>> {
        self.0.rows("SELECT file FROM seen", [], |row| key(row, 0))
    }

    pub fn add(&self, file: FileKey, seen: Seen) -> Query<()> {
        self.0
            .run("INSERT OR REPLACE INTO seen VALUES (?, ?, ?)", (file.0 as i64, seen.mark.0, seen.sample as i64))
            .map(drop)
    }

    pub fn remove(&self, file: FileKey) -> Query<()> {
        self.0.run("DELETE FROM seen WHERE file = ?", [file.0 as i64]).map(drop)
    }
}

/// The metadata of the files that are being written to. The format calls this table `disturbed`.
pub struct SavedMetadataTable<'a>(pub(super) Sql<'a>);

impl SavedMetadataTable<'_> {
    pub fn all(&self) -> Query<Vec<SavedMetadata>> {
        self.0.rows("SELECT * FROM disturbed", [], |row| {
            Ok(SavedMetadata {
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

    /// Adds a record, unless the inode has one already. The earlier record has the metadata from before any step.
    pub fn add(&self, record: &SavedMetadata) -> Query<()> {
        let SavedMetadata { file, path, merging, mode, mtime, capability, since } = record;
        let path = path.as_os_str().as_bytes();
        let row = (file.0 as i64, path, merging, mode, mtime.seconds, mtime.nanos, capability, since);
        self.0.run("INSERT OR IGNORE INTO disturbed VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row).map(drop)
    }

    pub fn remove(&self, file: FileKey) -> Query<()> {
        self.0.run("DELETE FROM disturbed WHERE file = ?", [file.0 as i64]).map(drop)
    }
}

/// The paths that the watching groveler has yet to look at.
pub struct Queue<'a>(pub(super) Sql<'a>);

impl Queue<'_> {
    pub fn all(&self) -> Query<Vec<PathBuf>> {
        self.0.rows("SELECT path FROM queue", [], |row| row.get(0).map(path))
    }

    pub fn add(&self, path: &Path) -> Query<()> {
        self.0.run("INSERT OR IGNORE INTO queue VALUES (?)", [path.as_os_str().as_bytes()]).map(drop)
    }

    pub fn remove(&self, path: &Path) -> Query<()> {
        self.0.run("DELETE FROM queue WHERE path = ?", [path.as_os_str().as_bytes()]).map(drop)
    }
}
