//! A map of any size. Its newest records are in memory, and the others in a temporary SQLite database.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::marker::PhantomData;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Mutex;

use rusqlite::{Connection, ErrorCode, OptionalExtension};

use crate::error::{Error, Result};
use crate::memory;
use crate::parallel::lock;

/// The records also move to the disk once they take this much memory each, on average.
const BYTES_PER_RECORD: usize = 128;

/// A hash of whatever the record is about.
type Key = [u8; 32];

/// A value that can wait on the disk. Only the process that wrote the bytes reads them.
pub trait Record: Sized {
    fn to_bytes(&self) -> Vec<u8>;
    fn from_bytes(bytes: &[u8]) -> Option<Self>;
}

impl Record for () {
    fn to_bytes(&self) -> Vec<u8> {
        Vec::new()
    }

    fn from_bytes(_: &[u8]) -> Option<Self> {
        Some(())
    }
}

impl Record for PathBuf {
    fn to_bytes(&self) -> Vec<u8> {
        self.as_os_str().as_bytes().to_vec()
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(OsStr::from_bytes(bytes).into())
    }
}

impl Record for u64 {
    fn to_bytes(&self) -> Vec<u8> {
        self.to_le_bytes().into()
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self::from_le_bytes)
    }
}

pub struct Map<V> {
    recent: HashMap<Key, Box<[u8]>>,
    recent_bytes: usize,
    /// How many records may be in memory.
    room: usize,
    older: Option<Mutex<Connection>>,
    values: PhantomData<fn() -> V>,
}

impl<V> Default for Map<V> {
    fn default() -> Self {
        Self::with_room(memory::batch_entries())
    }
}

impl<V> Map<V> {
    fn with_room(room: usize) -> Self {
        Self { recent: HashMap::new(), recent_bytes: 0, room, older: None, values: PhantomData }
    }

    fn spill(&mut self) -> rusqlite::Result<()> {
        let database = match &self.older {
            Some(database) => database,
            None => self.older.insert(open_database()?.into()),
        };
        let mut database = lock(database);
        // In order of key, each page of the table is written once.
        let mut records = Vec::from_iter(&self.recent);
        records.sort_unstable_by_key(|&(key, _)| key);
        let transaction = database.transaction()?;
        let mut insert = transaction.prepare("INSERT OR REPLACE INTO records VALUES (?, ?)")?;
        for (key, value) in records {
            insert.execute((&key[..], &value[..]))?;
        }
        drop(insert);
        transaction.commit()?;
        self.recent.clear();
        self.recent_bytes = 0;
        Ok(())
    }
}

impl<V: Record> Map<V> {
    pub fn get(&self, key: &Key) -> Result<Option<V>> {
        let decode = |bytes: &[u8]| V::from_bytes(bytes).ok_or_else(|| failure(io::ErrorKind::InvalidData.into()));
        if let Some(bytes) = self.recent.get(key) {
            return decode(bytes).map(Some);
        }
        let Some(database) = &self.older else { return Ok(None) };
        let found: rusqlite::Result<Option<Vec<u8>>> = lock(database)
            .prepare_cached("SELECT value FROM records WHERE key = ?")
            .and_then(|mut select| select.query_row([&key[..]], |row| row.get(0)).optional());
        found.map_err(database_failure)?.map(|bytes| decode(&bytes)).transpose()
    }

    /// Takes the place of any value that the key had.
    pub fn insert(&mut self, key: Key, value: &V) -> Result<()> {
        if self.recent.len() >= self.room || self.recent_bytes >= self.room.saturating_mul(BYTES_PER_RECORD) {
            if has_room_for(self.recent_bytes + 64 * self.recent.len()) {
                self.spill().map_err(database_failure)?;
            } else {
                // A full or read-only disk costs memory, and stops nothing.
                self.room = self.room.saturating_mul(2);
            }
        }
        let bytes = value.to_bytes();
        self.recent_bytes += bytes.len();
        self.recent.insert(key, bytes.into());
        Ok(())
    }
}

/// Whether the directory for temporary files takes these bytes, and as much again for the database's own.
fn has_room_for(bytes: usize) -> bool {
    let usage = tempfile::tempfile_in(super::spool_directory()).and_then(|file| Ok(rustix::fs::fstatvfs(file)?));
    let needed = 2 * bytes as u64 + (16 << 20);
    usage.is_ok_and(|usage| usage.f_blocks == 0 || usage.f_bavail.saturating_mul(usage.f_frsize) >= needed)
}

/// Given no name, SQLite makes a file with mode 0600 in TMPDIR or /var/tmp, and removes its name at once.
fn open_database() -> rusqlite::Result<Connection> {
    let database = Connection::open("")?;
    database.execute_batch(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -8192;
         CREATE TABLE records (key BLOB PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID",
    )?;
    Ok(database)
}

fn database_failure(error: rusqlite::Error) -> Error {
    match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => failure(rustix::io::Errno::NOSPC.into()),
        _ => failure(io::Error::other(error)),
    }
}

fn failure(source: io::Error) -> Error {
    Error::Io { action: "keep a table in", path: super::spool_directory(), source }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_value_of_a_key_is_found_in_memory_and_on_the_disk() {
        let mut map = Map::with_room(3);
        let path = |number: u8| PathBuf::from("x".repeat(number.into()));
        for number in 0..20 {
            map.insert([number % 11; 32], &path(number)).unwrap();
            assert!(map.recent.len() <= 3);
        }
        for number in 9..20 {
            assert_eq!(map.get(&[number % 11; 32]).unwrap(), Some(path(number)));
        }
        assert_eq!(map.get(&[11; 32]).unwrap(), None);
    }
}
