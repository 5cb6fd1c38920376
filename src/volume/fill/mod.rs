//! A volume that is still filling: some of its stubs name contents that have not arrived from an archive.
//!
//! Such a content has a row in the `table` and no store file. It grows in the `parts`, and becomes a store file only
//! when it is whole and on the disk, so its arrival needs no record. The marker has format 2 from before the first row
//! until the fill ends, which keeps out a sis that would take these contents for lost.

mod layout;
mod parts;
mod table;

use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, mkdirat};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

pub use parts::Parts;
pub use table::{Awaited, FillTable, Origin};

use super::Stub;
use crate::error::{Context, Result};
use crate::tree::Root;
use crate::tree::create::sync_directory;

/// The directory below `.sis/`.
pub const NAME: &str = "fill";

/// Why a stub cannot be read yet. It travels inside an [`io::Error`], so that whoever does not look for it fails.
#[derive(Debug, thiserror::Error)]
#[error("its content has not arrived from the archive{}", why.as_ref().map_or(RESUME.into(), |why| format!(": {why}")))]
pub struct NotArrived {
    pub stub: Stub,
    /// As [`Link::copied`](super::Link::copied).
    pub copied: bool,
    /// What kept the filter from fetching it, if that was asked to.
    pub why: Option<String>,
}

const RESUME: &str = " yet; `sis mount` goes on with the fill";

impl NotArrived {
    pub fn of(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

/// What the process that fills a volume is doing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "state", content = "cause")]
pub enum FillState {
    /// No filter serves the volume.
    Stopped,
    /// It has yet to open the archive.
    Starting,
    Running,
    /// It has no passphrase for this archive.
    NeedsPassphrase(String),
    /// It has passphrases, but none for this archive.
    WrongPassphrase(String),
    /// It goes on when there is room.
    DiskFull(String),
    /// Its last try failed for this cause, and it will try again.
    Stalled(String),
    Ended,
}

impl FillState {
    /// Returns what keeps the fill from going on, if anything does.
    pub fn trouble(&self) -> Option<String> {
        match self {
            Self::Starting | Self::Running | Self::Ended => None,
            Self::Stopped => Some("the volume is not mounted".into()),
            Self::NeedsPassphrase(archive) => Some(format!("it needs the passphrase of {archive}")),
            Self::WrongPassphrase(archive) => Some(format!("wrong passphrase for {archive}")),
            Self::DiskFull(cause) | Self::Stalled(cause) => Some(cause.clone()),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FillStatus {
    pub state: FillState,
    /// How many bytes of contents this process has fetched.
    pub fetched: u64,
}

/// Makes the fill's directory in `private`, which is `.sis/`.
pub(super) fn make_directory(private: &Root) -> Result<()> {
    let made = match mkdirat(private, NAME, Mode::RWXU) {
        Ok(()) | Err(Errno::EXIST) => sync_directory(private),
        Err(error) => Err(error.into()),
    };
    made.context("create", private.display(NAME.as_ref()))
}

fn path(name: impl AsRef<Path>) -> PathBuf {
    Path::new(NAME).join(name)
}
