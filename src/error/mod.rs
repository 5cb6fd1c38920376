//! Why an operation failed. Each message names the path, the cause and, where there is one, what to try next.

mod archive;
mod job;
mod mount;
mod snapshot;
mod tar;
mod volume;

use std::io;
use std::path::{Path, PathBuf};

pub use archive::ArchiveError;
pub use job::JobError;
pub use mount::MountError;
pub use snapshot::SnapshotError;
pub use tar::TarError;
pub use volume::VolumeError;

use crate::text::shown;

/// The result of an operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. Trouble with single files is no error: it goes to the [`Monitor`](crate::monitor::Monitor).
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The system refused a call.
    #[error("cannot {action} {}: {}", shown(path), crate::text::cause_at(path, source))]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    /// The arguments contradict each other or make no sense.
    #[error("{0}")]
    Usage(String),
    /// The file system cannot hold what was about to be written.
    #[error(
        "not enough free space at {}: {} needed, {} free; nothing was written (--no-space-check tries anyway)",
        shown(path), crate::text::bytes(*needed), crate::text::bytes(*free)
    )]
    NoSpace { path: PathBuf, needed: u64, free: u64 },
    /// A backup was to refuse sources that look as if their disk were missing. These have no files, or have lost all
    /// the data that they had in that set.
    #[error(
        "{}: {}, so no set was made; is a disk not mounted?",
        crate::text::some(paths.iter().map(shown)),
        had_data_in.map_or("no files to save".into(), |set| format!("no data to save, though set {set} has some"))
    )]
    EmptySource { paths: Vec<PathBuf>, had_data_in: Option<u64> },
    /// The monitor asked to stop.
    #[error("interrupted")]
    Interrupted,
    /// The archive cannot be used as asked.
    #[error("{}: {problem}", shown(path))]
    Archive { path: PathBuf, problem: ArchiveError },
    /// The volume cannot be used as asked.
    #[error("{}: {problem}", shown(path))]
    Volume { path: PathBuf, problem: VolumeError },
    /// The mount cannot be used as asked.
    #[error("{}: {problem}", shown(path))]
    Mount { path: PathBuf, problem: MountError },
    /// A source cannot be read from a snapshot.
    #[error("cannot take a snapshot of {}: {problem}", shown(path))]
    Snapshot { path: PathBuf, problem: SnapshotError },
    /// A job has failed for a reason of its own.
    #[error(transparent)]
    Job(#[from] JobError),
    /// A filter that was started in the background failed, with this message.
    #[error("{0}")]
    Filter(String),
    /// A stream gave no bytes for the file of this name, and that was to be refused.
    #[error("the command gave no output to save as {}, so no set was made", shown(.0))]
    EmptyStream(PathBuf),
    /// The command whose output was to be saved did not end well.
    #[error("the command {0}; no set was made")]
    Producer(String),
    /// The tar cannot be used as asked.
    #[error("{}: {problem}", shown(path))]
    Tar { path: PathBuf, problem: TarError },
}

/// For what can be done without: `None` if an archive's damage is in the way.
pub fn unless_damaged<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.is_damage() => Ok(None),
        other => other.map(Some),
    }
}

impl Error {
    /// Returns whether the cause is damage to an archive.
    pub fn is_damage(&self) -> bool {
        matches!(self, Error::Archive { problem: ArchiveError::Damaged { .. } | ArchiveError::ConfigLost, .. })
    }

    /// Returns whether another writer has the archive's lock.
    pub fn is_busy(&self) -> bool {
        matches!(self, Error::Archive { problem: ArchiveError::Busy, .. })
    }

    /// Returns whether a part of an archive could not be read, which says nothing of whether it is sound.
    pub fn is_unreadable(&self) -> bool {
        matches!(self, Error::Archive { problem: ArchiveError::Unreadable { .. }, .. })
    }

    /// Returns whether the disk or the quota is full, so that trying further files is pointless.
    pub fn is_disk_full(&self) -> bool {
        matches!(self, Error::Io { source, .. } if is_disk_full(source))
    }
}

pub fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Returns whether this is EIO: a bad sector, or a disk or a server that is away.
pub fn is_io_failure(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EIO)
}

/// Adds the action and the path to a system error.
pub trait Context<T> {
    /// `action` completes "cannot ...", as in `"read"` or `"create the directory"`.
    fn context(self, action: &'static str, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, action: &'static str, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|source| {
            let source: io::Error = source.into();
            // A back end that was waiting when the user asked to stop has only this way to say so.
            match source.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(Error::Interrupted) => Error::Interrupted,
                _ => Error::Io { action, path: path.as_ref().to_owned(), source },
            }
        })
    }
}
