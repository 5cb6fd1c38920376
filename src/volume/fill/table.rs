//! What a fill has to fetch, and from where: an SQLite database. A row stays when its content arrives.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rusqlite::{Connection, OptionalExtension, Row, Transaction, TransactionBehavior};
use rustix::io::Errno;

use super::layout;
use crate::content::{ContentId, Digest, Signature};
use crate::error::{Context, Result};
use crate::parallel::lock;
use crate::tree::create::{create_new, sync_directory};
use crate::tree::{FileData, Root};
use crate::volume::catalog::{Query, Stored, connect};
use crate::volume::is_absent;

const FILE: &str = "table";

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS archives (number INTEGER PRIMARY KEY, location BLOB NOT NULL UNIQUE,
        encrypted INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS contents (number INTEGER PRIMARY KEY, id BLOB NOT NULL UNIQUE, signature BLOB NOT NULL,
        size INTEGER NOT NULL, dense INTEGER NOT NULL, archive INTEGER NOT NULL, lost INTEGER NOT NULL,
        layout BLOB NOT NULL);";
const ROWS: &str = "SELECT id, signature, size, dense, lost, location, encrypted, contents.number
    FROM contents JOIN archives ON archive = archives.number";

/// An archive that a volume is filled from.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Origin {
    /// An absolute path or a URL.
    pub location: PathBuf,
    pub is_encrypted: bool,
}

/// A content that a fill is to fetch.
#[derive(Debug, Clone)]
pub struct Awaited {
    pub stored: Stored,
    /// The bytes that are not in holes.
    pub dense_size: u64,
    pub origin: Origin,
    /// Whether the archive was there and could not give it.
    pub is_lost: bool,
    /// Its place in the table.
    pub number: i64,
}

fn awaited(row: &Row<'_>) -> Query<Awaited> {
    let digest = Digest { id: ContentId(row.get(0)?), signature: Signature(row.get(1)?) };
    Ok(Awaited {
        stored: Stored { digest, size: row.get::<_, i64>(2)? as u64 },
        dense_size: row.get::<_, i64>(3)? as u64,
        is_lost: row.get(4)?,
        origin: Origin { location: OsString::from_vec(row.get(5)?).into(), is_encrypted: row.get(6)? },
        number: row.get(7)?,
    })
}

pub struct FillTable {
    /// With the identity of its file, as a later fill has another. This field is dropped first, since SQLite reaches its
    /// files through `private`.
    connection: Mutex<Option<(Connection, (u64, u64))>>,
    /// The directory `.sis/`.
    private: Root,
}

impl FillTable {
    pub(in crate::volume) fn new(private: Root) -> Self {
        Self { connection: Mutex::default(), private }
    }

    pub fn get(&self, stored: Stored) -> Result<Option<Awaited>> {
        let sql = format!("{ROWS} WHERE id = ?");
        let found =
            self.read(|table| table.prepare_cached(&sql)?.query_row([stored.digest.id.0], awaited).optional())?;
        Ok(found.filter(|found| found.stored == stored))
    }

    /// Returns up to `most` rows, from the one after `number` on.
    pub fn rows_after(&self, number: i64, most: i64) -> Result<Vec<Awaited>> {
        let sql = format!("{ROWS} WHERE contents.number > ? ORDER BY contents.number LIMIT ?");
        self.read(|table| table.prepare_cached(&sql)?.query_map([number, most], awaited)?.collect())
    }

    /// Returns the holes and chunks of a content, or `None` if their record is damaged.
    pub fn layout(&self, stored: Stored) -> Result<Option<FileData>> {
        let sql = "SELECT layout FROM contents WHERE id = ?";
        let bytes: Option<Vec<u8>> =
            self.read(|table| table.prepare_cached(sql)?.query_row([stored.digest.id.0], |row| row.get(0)).optional())?;
        Ok(bytes.and_then(|bytes| layout::decode(stored, &bytes)))
    }

    pub fn archive_count(&self) -> Result<i64> {
        self.read(|table| table.query_row("SELECT count(*) FROM archives", [], |row| row.get(0)))
    }

    pub fn has_size(&self, size: u64) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT 1 FROM contents WHERE size = ?)";
        self.read(|table| table.query_row(sql, [size as i64], |row| row.get(0)))
    }

    /// Adds contents durably. One that is awaited already keeps its chunks, unless they are lost: its links were not
    /// made from this archive, and must not depend on what it says.
    pub(in crate::volume) fn add(&self, origin: &Origin, contents: &[&FileData]) -> Result<()> {
        super::make_directory(&self.private)?;
        let path = super::path(FILE);
        match create_new(&self.private, path.as_os_str()) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            made => made.and_then(|_| sync_directory(self.private.directory(super::NAME.as_ref())?)),
        }
        .context("create", self.private.display(&path))?;
        self.put(origin, contents, "lost OR layout = excluded.layout")
    }

    /// Has these contents fetched from another archive, as that has cut them.
    pub fn redirect(&self, origin: &Origin, contents: &[&FileData]) -> Result<()> {
        self.put(origin, contents, "TRUE")
    }

    fn put(&self, origin: &Origin, contents: &[&FileData], replaces: &str) -> Result<()> {
        let sql = format!(
            "INSERT INTO contents VALUES (NULL, ?, ?, ?, ?, ?, FALSE, ?) ON CONFLICT (id) DO UPDATE
            SET dense = excluded.dense, archive = excluded.archive, lost = FALSE, layout = excluded.layout
            WHERE signature = excluded.signature AND size = excluded.size AND ({replaces})"
        );
        self.write(|table| {
            table.execute_batch(SCHEMA)?;
            let archive: i64 = table.query_row(
                "INSERT INTO archives VALUES (NULL, ?1, ?2) ON CONFLICT DO UPDATE SET encrypted = ?2 RETURNING number",
                (origin.location.as_os_str().as_bytes(), origin.is_encrypted),
                |row| row.get(0),
            )?;
            let mut insert = table.prepare(&sql)?;
            for data in contents {
                let Digest { id, signature } = data.digest;
                let (size, dense) = (data.size as i64, data.dense_size() as i64);
                insert.execute((id.0, signature.0, size, dense, archive, layout::encode(data)))?;
            }
            Ok(())
        })
    }

    /// Records that this archive cannot give these contents.
    pub fn set_lost(&self, archive: &Path, ids: &[ContentId]) -> Result<()> {
        self.write(|table| {
            let mut update = table.prepare(
                "UPDATE contents SET lost = TRUE
                WHERE id = ? AND NOT lost AND archive = (SELECT number FROM archives WHERE location = ?)",
            )?;
            ids.iter().try_for_each(|id| update.execute((id.0, archive.as_os_str().as_bytes())).map(drop))
        })
    }

    fn read<T: Default>(&self, work: impl FnOnce(&Transaction) -> Query<T>) -> Result<T> {
        self.transact(TransactionBehavior::Deferred, |table| {
            // The first rows come with the schema.
            let sql = "SELECT EXISTS (SELECT 1 FROM sqlite_schema)";
            if table.prepare_cached(sql)?.query_row([], |row| row.get(0))? { work(table) } else { Ok(T::default()) }
        })
    }

    fn write(&self, work: impl FnOnce(&Transaction) -> Query<()>) -> Result<()> {
        self.transact(TransactionBehavior::Immediate, work)
    }

    /// A table that does not exist is an empty one.
    fn transact<T: Default>(
        &self,
        kind: TransactionBehavior,
        work: impl FnOnce(&Transaction) -> Query<T>,
    ) -> Result<T> {
        let path = super::path(FILE);
        let mut slot = lock(&self.connection);
        let identity = match self.private.status(&path) {
            Err(error) if is_absent(&error) => {
                *slot = None;
                return Ok(T::default());
            }
            status => status.context("read", self.private.display(&path))?.stamp.identity(),
        };
        let run = || {
            let mut connection = match slot.take() {
                Some((connection, connected)) if connected == identity => connection,
                _ => connect(&self.private, &path)?,
            };
            let transaction = connection.transaction_with_behavior(kind)?;
            let result = work(&transaction)?;
            transaction.commit()?;
            *slot = Some((connection, identity));
            Ok(result)
        };
        run().map_err(as_system_error).context("use", self.private.display(&path))
    }
}

fn as_system_error(error: rusqlite::Error) -> io::Error {
    match error.sqlite_error_code() {
        Some(rusqlite::ErrorCode::DiskFull) => Errno::NOSPC.into(),
        _ => io::Error::other(error.to_string()),
    }
}
