//! Where an archive's objects lie: one file, a directory, a pipe or an object store.

mod contract;
mod directory;
mod file;
pub mod framing;
pub mod limit;
mod location;
mod pipe;
#[cfg(feature = "s3")]
mod s3;
pub mod sectors;
mod waiting;

#[cfg(test)]
pub use contract::RawObject;
pub use contract::{Abilities, Backend, Tag, Verify};
#[cfg(test)]
pub use file::FileBackend;
pub use location::{Access, Location};
pub use pipe::PipeBackend;
pub use waiting::report_waits_to;
