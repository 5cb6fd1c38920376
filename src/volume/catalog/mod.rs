//! The catalog, an SQLite database that several processes use at once. It holds nothing that a walk cannot find
//! again, and no store file is deleted on its word unless it is known to list every link.

mod links;
mod paths;
mod trust;
mod work;

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use rusqlite::{ErrorCode, OpenFlags, TransactionBehavior};
use rustix::fs::{AtFlags, FallocateFlags, fallocate, unlinkat};
use rustix::io::Errno;

pub use links::{Backpointer, KnownLinks, Stored};
pub use paths::{Paths, Place, Rename};
pub use trust::Trust;
pub use work::Seen;

use super::{Volume, is_absent};
use crate::error::{Context, Error, Result, VolumeError};
use crate::parallel::lock;
use crate::sys::mounts::require_proc;
use crate::sys::process::literal_path_vfs;
use crate::tree::create::create_new;
use crate::tree::meta::proc_path;
use crate::tree::{Status, Time};

pub const NAME: &str = "catalog";
const JOURNAL: &str = "catalog-journal";
/// Space that is given up when the disk is full, so that deleting links can still free store files.
pub const RESERVE: &str = "reserve";
const RESERVE_SIZE: u64 = 128 << 10;
const FORMAT: u32 = 1;

const SCHEMA: &str = "
    CREATE TABLE volume (identity BLOB, doubt INTEGER NOT NULL, directories INTEGER NOT NULL,
        generation INTEGER NOT NULL);
    INSERT INTO volume VALUES (NULL, 0, 0, 0);
    CREATE TABLE contents (number INTEGER PRIMARY KEY, id BLOB NOT NULL UNIQUE, signature BLOB NOT NULL,
        size INTEGER NOT NULL, sample INTEGER);
    CREATE INDEX contents_by_size ON contents (size);
    CREATE TABLE links (file INTEGER PRIMARY KEY, serial INTEGER NOT NULL, content INTEGER NOT NULL, stamp INTEGER,
        directory INTEGER NOT NULL, name BLOB NOT NULL);
    CREATE INDEX links_by_content ON links (content);
    CREATE TABLE directories (parent INTEGER, name BLOB, number INTEGER NOT NULL, PRIMARY KEY (parent, name))
        WITHOUT ROWID;
    CREATE TABLE seen (file INTEGER PRIMARY KEY, stamp INTEGER NOT NULL, sample INTEGER NOT NULL);
    CREATE TABLE disturbed (file INTEGER PRIMARY KEY, path BLOB NOT NULL, merging INTEGER NOT NULL,
        mode INTEGER NOT NULL, seconds INTEGER NOT NULL, nanos INTEGER NOT NULL, capability BLOB, since INTEGER NOT NULL);
    CREATE TABLE queue (path BLOB PRIMARY KEY) WITHOUT ROWID;
    PRAGMA user_version = 1;";

pub type Query<T> = rusqlite::Result<T>;

/// What the catalog keeps of a file's size and times, to tell later whether it changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mark(pub i64);

impl Mark {
    pub fn new(size: u64, mtime: Time, ctime: Time) -> Self {
        let parts = [size, mtime.as_nanos() as u64, ctime.as_nanos() as u64];
        Self(parts.into_iter().fold(0, |mix: u64, part| mix.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ part) as i64)
    }

    pub fn of(status: &Status) -> Self {
        Self::new(status.size, status.meta.mtime, status.stamp.ctime)
    }

    /// The mark of a status just read, unless a write within the same tick of the clock could leave it unchanged.
    pub fn if_telling(status: &Status) -> Option<Self> {
        let now = Time::now();
        (status.stamp.ctime.is_clearly_before(now) || status.meta.mtime.is_clearly_before(now))
            .then(|| Self::of(status))
    }
}

pub(super) struct Connection {
    database: rusqlite::Connection,
    /// A repair may replace the file under a running filter.
    inode: u64,
}

/// One transaction.
pub struct Catalog<'a> {
    database: &'a rusqlite::Connection,
    volume: &'a Volume,
    numbering: RefCell<paths::Numbering>,
    has_new_links: Cell<bool>,
}

impl Catalog<'_> {
    fn run(&self, sql: &str, parameters: impl rusqlite::Params) -> Query<usize> {
        self.database.prepare_cached(sql)?.execute(parameters)
    }

    fn rows<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        read: impl FnMut(&rusqlite::Row<'_>) -> Query<T>,
    ) -> Query<Vec<T>> {
        self.database.prepare_cached(sql)?.query_map(parameters, read)?.collect()
    }

    fn row<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        read: impl FnMut(&rusqlite::Row<'_>) -> Query<T>,
    ) -> Query<Option<T>> {
        self.database.prepare_cached(sql)?.query_map(parameters, read)?.next().transpose()
    }

    /// SQLite's own check of the whole file, then ours that every row decodes. Gives the first fault.
    pub fn fault(&self) -> Query<Option<String>> {
        let verdict: Option<String> = self.row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        self.contents()?;
        self.disturbed()?;
        self.paths()?;
        self.queued()?;
        self.decode_backpointers()?;
        self.decode_seen()?;
        Ok(verdict.filter(|verdict| verdict != "ok").map(|verdict| verdict.replace('\n', " ")))
    }
}

impl Volume {
    /// Reads the catalog in one transaction. A volume without one is an error.
    pub fn read_catalog<T>(&self, work: impl FnOnce(&Catalog<'_>) -> Query<T>) -> Result<T> {
        self.transact(TransactionBehavior::Deferred, work)
    }

    /// Changes the catalog in one durable transaction. `work` may be called twice.
    pub fn write_catalog<T>(&self, mut work: impl FnMut(&Catalog<'_>) -> Query<T>) -> Result<T> {
        match self.transact(TransactionBehavior::Immediate, &mut work) {
            Err(error) if error.is_disk_full() && unlinkat(&self.private, RESERVE, AtFlags::empty()).is_ok() => {
                self.transact(TransactionBehavior::Immediate, &mut work)
            }
            other => other,
        }
    }

    /// Replaces the catalog by an empty one that is not trusted.
    pub(super) fn reset_catalog(&self) -> Result<()> {
        self.remove_catalog()?;
        create_new(&self.private, NAME.as_ref()).context("create", self.private.display(NAME.as_ref()))?;
        let create = || {
            let database = self.connect()?;
            database.execute_batch(&format!("PRAGMA auto_vacuum = FULL; BEGIN; {SCHEMA} COMMIT"))
        };
        create().map_err(|error| self.catalog_error(&error))?;
        self.replenish_reserve();
        crate::tree::create::sync_directory(&self.private).context("sync", self.path())
    }

    pub(super) fn remove_catalog(&self) -> Result<()> {
        *lock(&self.catalog) = None;
        for name in [JOURNAL, NAME] {
            match unlinkat(&self.private, name, AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => {}
                Err(error) => return Err(error).context("remove", self.private.display(name.as_ref())),
            }
        }
        Ok(())
    }

    /// Sets the reserve aside again, if there is room.
    pub fn replenish_reserve(&self) {
        let roomy = crate::tree::disk::free_space(&self.private).is_none_or(|free| free > 4 * RESERVE_SIZE);
        if roomy && let Ok(reserve) = create_new(&self.private, RESERVE.as_ref()) {
            let _ = fallocate(reserve, FallocateFlags::empty(), 0, RESERVE_SIZE);
        }
    }

    fn connect(&self) -> Query<rusqlite::Connection> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let database = rusqlite::Connection::open_with_flags_and_vfs(
            proc_path(self.private.as_fd()).join(NAME),
            flags,
            literal_path_vfs(),
        )?;
        database.busy_timeout(Duration::from_secs(120))?;
        database.set_prepared_statement_cache_capacity(32);
        // Not WAL: its index is a mapped file, which readers too must create and which on a full disk means SIGBUS.
        database.execute_batch(
            "PRAGMA journal_mode = PERSIST; PRAGMA journal_size_limit = 65536; PRAGMA synchronous = FULL;
             PRAGMA cache_size = -32768; PRAGMA temp_store = MEMORY; PRAGMA trusted_schema = OFF",
        )?;
        Ok(database)
    }

    fn transact<T>(&self, kind: TransactionBehavior, work: impl FnOnce(&Catalog<'_>) -> Query<T>) -> Result<T> {
        let unusable = |cause: &str| self.error(VolumeError::Catalog { cause: cause.into(), volume: self.path() });
        let failed = |error| self.catalog_error(&error);
        let mut slot = lock(&self.catalog);
        let inode = match Status::at(&self.private, NAME.as_ref()) {
            Err(error) if is_absent(&error) => return Err(unusable("it is missing")),
            Ok(status) if status.size == 0 => return Err(unusable("it is empty")),
            status => status.context("read", self.private.display(NAME.as_ref()))?.stamp.inode,
        };
        let mut connection = match slot.take().filter(|connection| connection.inode == inode) {
            Some(connection) => connection,
            None => {
                require_proc().context("open", self.private.display(NAME.as_ref()))?;
                let database = self.connect().map_err(failed)?;
                match database.pragma_query_value(None, "user_version", |row| row.get(0)).map_err(failed)? {
                    FORMAT => Connection { database, inode },
                    0 => return Err(unusable("it is empty")),
                    newer => return Err(self.error(VolumeError::Newer(newer))),
                }
            }
        };
        let transaction = connection.database.transaction_with_behavior(kind).map_err(failed)?;
        let (numbering, has_new_links) = Default::default();
        let catalog = Catalog { database: &transaction, volume: self, numbering, has_new_links };
        let run = || {
            if matches!(kind, TransactionBehavior::Immediate) {
                catalog.catch_up()?;
            }
            let result = work(&catalog)?;
            catalog.end_numbering()?;
            Ok((result, catalog.next_generation()?))
        };
        let (result, generation) = run().map_err(failed)?;
        transaction.commit().map_err(failed)?;
        generation.inspect(|&generation| self.note_generation(generation));
        *slot = Some(connection);
        Ok(result)
    }

    /// Only a fault of the file itself is a [`VolumeError::Catalog`], which a repair answers by replacing it.
    fn catalog_error(&self, error: &rusqlite::Error) -> Error {
        use ErrorCode::*;
        let nearly_full = || crate::tree::disk::free_space(&self.private).is_some_and(|free| free < RESERVE_SIZE);
        let source = match error.sqlite_error_code() {
            Some(DiskFull) => Errno::NOSPC.into(),
            Some(SystemIoFailure | CannotOpen) if nearly_full() => Errno::NOSPC.into(),
            Some(SystemIoFailure | CannotOpen | ReadOnly | DatabaseBusy | PermissionDenied | OutOfMemory)
            | Some(FileLockingProtocolFailed) => io::Error::other(error.to_string()),
            _ => return self.error(VolumeError::Catalog { cause: error.to_string(), volume: self.path() }),
        };
        Error::Io { action: "use", path: self.private.display(Path::new(NAME)), source }
    }
}
