//! Whether the catalog lists every link. One that is a copy, or an old one that was put back, must not be believed.

use std::os::fd::AsFd;

use rustix::fs::{AtFlags, StatxFlags, XattrFlags, getxattr, setxattr, statx};

use super::sql::{Query, Sql};
use crate::tree::meta::proc_path;
use crate::tree::{Root, Time};

/// This xattr on `.sis/` counts the transactions that added backpointers. It may lag behind the catalog, but is never
/// ahead of a catalog that is up to date.
const GENERATION_XATTR: &str = "user.sis.generation";

/// How far the backpointers can be believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    /// Every link has a backpointer.
    Complete = 0,
    /// A command is making links ahead of their backpointers, or died doing so.
    Linking = 1,
    /// The catalog is older than the volume.
    Behind = 2,
    /// The catalog is new, or was made for other inodes: the volume is a copy.
    Foreign = 3,
}

/// The catalog's record of its own trust, and the directory `.sis/` that the record is compared with.
pub struct TrustRecord<'a> {
    pub sql: Sql<'a>,
    pub private: &'a Root,
    pub private_inode: u64,
}

impl TrustRecord<'_> {
    pub fn get(&self) -> Query<Trust> {
        let read = |row: &rusqlite::Row<'_>| <(u8, i64)>::try_from(row);
        let sql = "SELECT doubt, generation FROM volume WHERE identity = ?";
        Ok(match self.sql.row(sql, [identity(self.private, self.private_inode)], read)? {
            None => Trust::Foreign,
            Some((_, recorded)) if recorded < generation(self.private) => Trust::Behind,
            Some((0, _)) => Trust::Complete,
            Some((1, _)) => Trust::Linking,
            Some(_) => Trust::Behind,
        })
    }

    pub fn set(&self, trust: Trust) -> Query<()> {
        let identity = (trust != Trust::Foreign).then(|| identity(self.private, self.private_inode));
        self.sql.run("UPDATE volume SET identity = ?, doubt = ?", (identity, trust as u8)).map(drop)
    }

    /// Records that the catalog is behind, if it is. This must come before any change, or later generations would hide
    /// it.
    pub fn catch_up(&self) -> Query<()> {
        let sql = "UPDATE volume SET doubt = ?1, generation = ?2 WHERE generation < ?2";
        self.sql.run(sql, (Trust::Behind as u8, generation(self.private))).map(drop)
    }

    /// Counts a transaction that added backpointers, and returns the new count.
    pub fn next_generation(&self) -> Query<Option<i64>> {
        self.sql.run("UPDATE volume SET generation = generation + 1", [])?;
        self.sql.row("SELECT generation FROM volume", [], |row| row.get(0))
    }
}

/// Returns bytes that identify `.sis/`. They differ in a copy of the volume, where inode numbers mean something else.
fn identity(private: &Root, inode: u64) -> Vec<u8> {
    let found = statx(private, "", AtFlags::EMPTY_PATH, StatxFlags::BTIME);
    let born = found.ok().filter(|found| found.stx_mask & StatxFlags::BTIME.bits() != 0);
    let born = born.map_or(0, |found| Time::from(found.stx_btime).as_nanos() as u64);
    [inode, born].map(u64::to_le_bytes).concat()
}

fn generation(private: &Root) -> i64 {
    let mut bytes = [0; 8];
    let read = getxattr(proc_path(private.as_fd()), GENERATION_XATTR, &mut bytes);
    read.map_or(0, |_| i64::from_le_bytes(bytes).min(i64::MAX / 2))
}

/// Writes the generation to the xattr. A failure is ignored, since a number that is too low only fails to reveal an old
/// catalog.
pub fn note_generation(private: &Root, generation: i64) {
    let _ = setxattr(proc_path(private.as_fd()), GENERATION_XATTR, &generation.to_le_bytes(), XattrFlags::empty());
}
