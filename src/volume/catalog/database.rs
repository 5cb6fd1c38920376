//! The catalog's file: making it, connecting to it, and running transactions even on a full disk.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use rusqlite::{ErrorCode, OpenFlags, TransactionBehavior};
use rustix::fs::{AtFlags, FallocateFlags, fallocate, unlinkat};
use rustix::io::Errno;

use super::sql::{Query, Sql};
use super::transaction::Catalog;
use super::trust::{Trust, TrustRecord, note_generation};
use crate::error::{Context, Error, Result, VolumeError};
use crate::parallel::lock;
use crate::sys::mounts::require_proc;
use crate::sys::process::literal_path_vfs;
use crate::tree::create::create_new;
use crate::tree::meta::proc_path;
use crate::tree::{Root, Status};
use crate::volume::is_absent;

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

struct Connection {
    database: rusqlite::Connection,
    /// The inode of the file that is connected to. A repair may replace the file under a running filter.
    inode: u64,
}

pub struct Database {
    /// This field comes first so that it is dropped first: SQLite reaches its files through `private`.
    connection: Mutex<Option<Connection>>,
    /// The directory `.sis/`.
    private: Root,
    private_inode: u64,
    /// What messages call the volume.
    volume: PathBuf,
}

impl Database {
    /// The file is not opened before the first transaction, so it may be missing.
    pub fn new(private: Root, private_inode: u64, volume: &Path) -> Self {
        Self { connection: Mutex::default(), private, private_inode, volume: volume.into() }
    }

    /// Reads the catalog in one transaction. A volume without one is an error.
    pub fn read<T>(&self, work: impl FnOnce(&Catalog<'_>) -> Query<T>) -> Result<T> {
        self.transact(TransactionBehavior::Deferred, work)
    }

    /// Changes the catalog in one durable transaction. `work` may be called twice.
    pub fn write<T>(&self, mut work: impl FnMut(&Catalog<'_>) -> Query<T>) -> Result<T> {
        match self.transact(TransactionBehavior::Immediate, &mut work) {
            Err(error) if error.is_disk_full() && unlinkat(&self.private, RESERVE, AtFlags::empty()).is_ok() => {
                self.transact(TransactionBehavior::Immediate, &mut work)
            }
            other => other,
        }
    }

    /// Returns whether every link is known to have a backpointer. If not, `sis check --repair` is due.
    pub fn is_trusted(&self) -> bool {
        self.read(|catalog| catalog.trust()).is_ok_and(|trust| trust == Trust::Complete)
    }

    /// Returns whether the catalog says nothing about this volume's inodes, because it is unreadable, new or a copy.
    pub fn is_foreign(&self) -> bool {
        !self.read(|catalog| catalog.trust()).is_ok_and(|trust| trust != Trust::Foreign)
    }

    /// Replaces the catalog by a trusted empty one, for a volume that has no links yet.
    pub fn initialize(&self) -> Result<()> {
        self.reset()?;
        self.write(|catalog| catalog.set_trust(Trust::Complete))
    }

    /// Replaces the catalog by an empty one that is not trusted.
    pub fn reset(&self) -> Result<()> {
        self.remove()?;
        create_new(&self.private, NAME.as_ref()).context("create", self.private.display(NAME.as_ref()))?;
        let create = || {
            let database = connect(&self.private, NAME.as_ref())?;
            database.execute_batch(&format!("PRAGMA auto_vacuum = FULL; BEGIN; {SCHEMA} COMMIT"))
        };
        create().map_err(|error| self.catalog_error(&error))?;
        self.replenish_reserve();
        crate::tree::create::sync_directory(&self.private).context("sync", &self.volume)
    }

    pub fn remove(&self) -> Result<()> {
        *lock(&self.connection) = None;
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

    fn transact<T>(&self, kind: TransactionBehavior, work: impl FnOnce(&Catalog<'_>) -> Query<T>) -> Result<T> {
        let failed = |error| self.catalog_error(&error);
        let mut slot = lock(&self.connection);
        let inode = match Status::at(&self.private, NAME.as_ref()) {
            Err(error) if is_absent(&error) => return Err(self.unusable("it is missing")),
            Ok(status) if status.size == 0 => return Err(self.unusable("it is empty")),
            status => status.context("read", self.private.display(NAME.as_ref()))?.stamp.inode,
        };
        let mut connection = match slot.take().filter(|connection| connection.inode == inode) {
            Some(connection) => connection,
            None => {
                require_proc().context("open", self.private.display(NAME.as_ref()))?;
                let database = connect(&self.private, NAME.as_ref()).map_err(failed)?;
                match database.pragma_query_value(None, "user_version", |row| row.get(0)).map_err(failed)? {
                    FORMAT => Connection { database, inode },
                    0 => return Err(self.unusable("it is empty")),
                    newer => return Err(VolumeError::Newer(newer).at(&self.volume)),
                }
            }
        };
        let transaction = connection.database.transaction_with_behavior(kind).map_err(failed)?;
        let sql = Sql(&transaction);
        let trust = TrustRecord { sql, private: &self.private, private_inode: self.private_inode };
        if matches!(kind, TransactionBehavior::Immediate) {
            trust.catch_up().map_err(failed)?;
        }
        let catalog = Catalog::new(sql, trust);
        let result = work(&catalog).map_err(failed)?;
        let generation = catalog.finish().map_err(failed)?;
        transaction.commit().map_err(failed)?;
        if let Some(generation) = generation {
            note_generation(&self.private, generation);
        }
        *slot = Some(connection);
        Ok(result)
    }

    fn unusable(&self, cause: &str) -> Error {
        VolumeError::Catalog { cause: cause.into(), volume: self.volume.clone() }.at(&self.volume)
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
            _ => return self.unusable(&error.to_string()),
        };
        Error::Io { action: "use", path: self.private.display(Path::new(NAME)), source }
    }
}

/// Connects to the database at `path` below `private`, which must stay open for as long as the connection.
pub fn connect(private: &Root, path: &Path) -> Query<rusqlite::Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let database = rusqlite::Connection::open_with_flags_and_vfs(
        proc_path(private.as_fd()).join(path),
        flags,
        literal_path_vfs(),
    )?;
    database.busy_timeout(Duration::from_secs(120))?;
    database.set_prepared_statement_cache_capacity(32);
    // WAL is not used, because its index is a mapped file. Even readers must create that, and on a full disk it
    // causes SIGBUS.
    database.execute_batch(
        "PRAGMA journal_mode = PERSIST; PRAGMA journal_size_limit = 65536; PRAGMA synchronous = FULL;
             PRAGMA cache_size = -32768; PRAGMA temp_store = MEMORY; PRAGMA trusted_schema = OFF",
    )?;
    Ok(database)
}
