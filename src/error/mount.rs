//! What can be wrong with a mount.

/// What is wrong with a mount.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {}
