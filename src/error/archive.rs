//! What can be wrong with an archive, or with what was asked of it.

/// What is wrong with an archive, or with what was asked of it.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum ArchiveError {
    /// Something else is at that path.
    #[error("not a sis archive: {0}")]
    NotAnArchive(&'static str),
}
