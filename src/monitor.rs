//! How operations report while they run. The library never prints.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Mutex;

use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::text::shown;

/// In a backup, how a file stands to the previous set. In a restore, what is done with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict<'a> {
    New,
    /// Its type, content or metadata differs.
    Changed,
    Unchanged,
    Excluded(Exclusion<'a>),
    Create,
    Replace,
    /// It is a directory that is there, and gets other metadata.
    Update,
    Delete,
    /// It is not deleted, and nor is anything below it.
    Keep(Exclusion<'a>),
}

/// Why a name, or all that is below it, is not saved, or not deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exclusion<'a> {
    /// The pattern is as the user gave it.
    Pattern(&'a str),
    /// It is a directory with this marker in it, and nothing else of it is saved.
    Marker(&'a OsStr),
    /// It is a file of more bytes than this.
    LargerThan(u64),
    Archive,
    Cache,
    /// It is the `.sis` of a volume.
    VolumeStore,
    /// It holds the snapshots of a backup.
    Snapshot,
    Socket,
    OtherFileSystem,
    KernelView,
    /// The set's record of omissions has its path.
    Recorded,
    /// It is a mount point, or a subvolume that the set lacks.
    Mount,
    /// It is an archive other than the one in use.
    OtherArchive,
    PasswordFile,
}

/// Receives progress and notices, from any thread. Every method has a default that does nothing.
pub trait Monitor: Sync {
    /// A phase of the work begins, with the number of bytes that it will go through if that is known.
    fn phase(&self, _name: &'static str, _bytes: Option<u64>) {}

    /// Another program is about to write to the terminal. The next phase may draw on it again.
    fn step_aside(&self) {}

    /// The current phase went through this many more bytes.
    fn advance(&self, _bytes: u64) {}

    /// Whether verdicts are worth the work of finding them.
    fn wants_verdicts(&self) -> bool {
        false
    }

    /// What has become of a file, or in a dry run would. `path` is from the set's root.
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

/// Holds the warnings of threads that outlive any borrowed monitor, until one that has a monitor passes them on.
#[derive(Default)]
pub struct HeldWarnings(Mutex<Vec<String>>);

impl HeldWarnings {
    /// Makes one that lasts as long as the process.
    pub fn for_threads() -> &'static Self {
        Box::leak(Box::default())
    }

    pub fn pass_on(&self, monitor: &dyn Monitor) {
        std::mem::take(&mut *lock(&self.0)).iter().for_each(|warning| monitor.warn(warning));
    }
}

impl Monitor for HeldWarnings {
    fn warn(&self, message: &str) {
        lock(&self.0).push(message.to_owned());
    }
}

/// Passes all on to another monitor, and counts the files that are left out.
pub struct Watchful<'a> {
    inner: &'a dyn Monitor,
    /// Goes before each warning and note.
    prefix: String,
    /// How many, and the first with its cause.
    left_out: Mutex<Option<(u64, String)>>,
}

impl<'a> Watchful<'a> {
    pub fn new(inner: &'a dyn Monitor) -> Self {
        Self { inner, prefix: String::new(), left_out: Mutex::default() }
    }

    /// For one of several pieces of work, whose messages must say which they are of.
    pub fn named(name: &str, inner: &'a dyn Monitor) -> Self {
        Self { prefix: format!("{}: ", shown(name)), ..Self::new(inner) }
    }

    pub fn has_left_out(&self) -> bool {
        lock(&self.left_out).is_some()
    }

    /// What was left out since the last call.
    pub fn take_left_out(&self) -> Option<(u64, String)> {
        lock(&self.left_out).take()
    }
}

#[deny(clippy::missing_trait_methods)]
impl Monitor for Watchful<'_> {
    fn phase(&self, name: &'static str, bytes: Option<u64>) {
        self.inner.phase(name, bytes);
    }

    fn step_aside(&self) {
        self.inner.step_aside();
    }

    fn advance(&self, bytes: u64) {
        self.inner.advance(bytes);
    }

    fn wants_verdicts(&self) -> bool {
        self.inner.wants_verdicts()
    }

    fn verdict(&self, path: &Path, verdict: Verdict) {
        self.inner.verdict(path, verdict);
    }

    fn left_out(&self, path: &Path, cause: &str) {
        lock(&self.left_out).get_or_insert_with(|| (0, format!("{}: {cause}", shown(path)))).0 += 1;
        self.inner.left_out(path, cause);
    }

    fn warn(&self, message: &str) {
        self.inner.warn(&format!("{}{message}", self.prefix));
    }

    fn note(&self, message: &str) {
        self.inner.note(&format!("{}{message}", self.prefix));
    }

    fn interrupted(&self) -> bool {
        self.inner.interrupted()
    }
}
