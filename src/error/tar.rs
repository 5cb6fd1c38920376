//! What can be wrong with a tar.

/// What is wrong with a tar.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum TarError {}
