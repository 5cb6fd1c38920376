//! The FUSE file systems.
