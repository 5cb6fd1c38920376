//! How operations report while they run. The library never prints.

use std::path::Path;

use crate::error::{Error, Result};

/// How a file stands to the previous set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict<'a> {
    New,
    /// Its type, content or metadata differs.
    Changed,
    Unchanged,
    Excluded(Exclusion<'a>),
}

/// Why a name, or all that is below it, is not saved.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exclusion<'a> {
    /// The pattern is as the user gave it.
    Pattern(&'a str),
    Archive,
    Cache,
    /// It is the `.sis` of a volume.
    VolumeStore,
    Socket,
    OtherFileSystem,
    KernelView,
}

/// Receives progress and notices, from any thread. Every method has a default that does nothing.
pub trait Monitor: Sync {
    /// A phase of the work begins, with the number of bytes that it will go through if that is known.
    fn phase(&self, _name: &'static str, _bytes: Option<u64>) {}

    /// The current phase went through this many more bytes.
    fn advance(&self, _bytes: u64) {}

    /// Whether verdicts are worth the work of finding them.
    fn wants_verdicts(&self) -> bool {
        false
    }

    /// A file has gone into a new set, or is excluded from it. `path` is from the set's root.
    fn verdict(&self, _path: &Path, _verdict: Verdict) {}

    /// A file was left out of the work, which goes on.
    fn left_out(&self, _path: &Path, _cause: &str) {}

    /// Something that the user should know, though the work is complete.
    fn warn(&self, _message: &str) {}

    /// Something that is in order, and that the user must hear of all the same, as it may not be what they meant.
    fn note(&self, _message: &str) {}

    /// Polled often. Once true, the operation stops at a safe point with [`Error::Interrupted`].
    fn interrupted(&self) -> bool {
        false
    }
}

impl dyn Monitor + '_ {
    /// Fails once the user has asked to stop.
    pub(crate) fn proceed(&self) -> Result<()> {
        if self.interrupted() { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// The monitor that ignores everything.
impl Monitor for () {}
