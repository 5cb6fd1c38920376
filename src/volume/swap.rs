//! The temporary names in `.sis/` through which a duplicate is swapped for a hard link.

use std::cell::Cell;
use std::ffi::OsStr;

use super::FileKey;
use crate::tree::Time;

const SWAP: &str = "swap";

/// A spare name in `.sis/`. It spells out the directory's mtime from before the swap, so that the next run can restore
/// that if this one dies.
pub struct Swap {
    pub directory: FileKey,
    pub mtime: Time,
    pub serial: usize,
    /// The mtime could not be put back, so the name stays for the next run.
    pub must_stay: Cell<bool>,
}

impl Swap {
    pub fn name(&self) -> String {
        format!("{SWAP}_{}_{}_{}", self.directory.0, self.mtime.as_nanos(), self.serial)
    }

    pub fn parse(name: &OsStr) -> Option<Self> {
        let [SWAP, directory, mtime, serial] = name.to_str()?.split('_').collect::<Vec<_>>()[..] else { return None };
        let directory = FileKey(directory.parse().ok()?);
        let mtime = Time::from_nanos(mtime.parse().ok()?)?;
        Some(Self { directory, mtime, serial: serial.parse().ok()?, must_stay: true.into() })
    }
}
