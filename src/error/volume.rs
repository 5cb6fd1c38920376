//! What can be wrong with a volume.

/// What is wrong with a volume.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum VolumeError {}
