//! Whether the catalog lists every link. One that is a copy, or an old one that was put back, must not be believed.

use std::os::fd::AsFd;

use rustix::fs::{AtFlags, StatxFlags, XattrFlags, getxattr, setxattr, statx};

use super::{Catalog, Query};
use crate::tree::Time;
use crate::tree::meta::proc_path;
use crate::volume::Volume;

/// On `.sis/`: how many transactions the catalog has had at least that added backpointers.
const GENERATION_XATTR: &str = "user.sis.generation";

/// How far the backpointers can be believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    /// Every link has one.
    Complete = 0,
    /// A command is making links ahead of their backpointers, or died doing so.
    Linking = 1,
    /// The catalog is older than the volume.
    Behind = 2,
    /// The catalog is new, or was made for other inodes: the volume is a copy.
    Foreign = 3,
}

impl Catalog<'_> {
    pub fn trust(&self) -> Query<Trust> {
        let read = |row: &rusqlite::Row<'_>| <(u8, i64)>::try_from(row);
        Ok(
            match self.row("SELECT doubt, generation FROM volume WHERE identity = ?", [self.volume.identity()], read)? {
                None => Trust::Foreign,
                Some((_, generation)) if generation < self.volume.generation() => Trust::Behind,
                Some((0, _)) => Trust::Complete,
                Some((1, _)) => Trust::Linking,
                Some(_) => Trust::Behind,
            },
        )
    }

    pub fn set_trust(&self, trust: Trust) -> Query<()> {
        let identity = (trust != Trust::Foreign).then(|| self.volume.identity());
        self.run("UPDATE volume SET identity = ?, doubt = ?", (identity, trust as u8)).map(drop)
    }

    /// Before any change, so that later generations cannot hide that the catalog was behind.
    pub(super) fn catch_up(&self) -> Query<()> {
        let sql = "UPDATE volume SET doubt = ?1, generation = ?2 WHERE generation < ?2";
        self.run(sql, (Trust::Behind as u8, self.volume.generation())).map(drop)
    }

    /// Counts this transaction, if it added backpointers.
    pub(super) fn next_generation(&self) -> Query<Option<i64>> {
        if !self.has_new_links.get() {
            return Ok(None);
        }
        self.run("UPDATE volume SET generation = generation + 1", [])?;
        self.row("SELECT generation FROM volume", [], |row| row.get(0))
    }
}

impl Volume {
    /// Whether every link is known to have a backpointer. If not, `sis check --repair` is due.
    pub fn is_trusted(&self) -> bool {
        self.read_catalog(|catalog| catalog.trust()).is_ok_and(|trust| trust == Trust::Complete)
    }

    /// Whether the catalog says nothing of these inodes.
    pub fn is_foreign(&self) -> bool {
        !self.read_catalog(|catalog| catalog.trust()).is_ok_and(|trust| trust != Trust::Foreign)
    }

    /// Differs in a copy of the volume, where inode numbers mean something else.
    fn identity(&self) -> Vec<u8> {
        let found = statx(&self.private, "", AtFlags::EMPTY_PATH, StatxFlags::BTIME);
        let born = found.ok().filter(|found| found.stx_mask & StatxFlags::BTIME.bits() != 0);
        let born = born.map_or(0, |found| Time::from(found.stx_btime).as_nanos() as u64);
        [self.status.stamp.inode, born].map(u64::to_le_bytes).concat()
    }

    fn generation(&self) -> i64 {
        let mut bytes = [0; 8];
        let read = getxattr(proc_path(self.private.as_fd()), GENERATION_XATTR, &mut bytes);
        read.map_or(0, |_| i64::from_le_bytes(bytes).min(i64::MAX / 2))
    }

    /// A number that is too low only misses an old catalog, so a failure is ignored.
    pub(super) fn note_generation(&self, generation: i64) {
        let _ =
            setxattr(proc_path(self.private.as_fd()), GENERATION_XATTR, &generation.to_le_bytes(), XattrFlags::empty());
    }
}
