//! Where an archive's objects lie: one file, a directory, a pipe, a server or an object store.

mod append_only;
mod contract;
mod directory;
mod file;
pub mod framing;
pub mod limit;
mod location;
mod pipe;
pub mod remote;
#[cfg(feature = "s3")]
mod s3;
mod scheme;
pub mod sectors;
pub mod sftp;
pub mod ssh;
mod waiting;

#[cfg(test)]
pub use append_only::AppendOnly;
#[cfg(test)]
pub use contract::RawObject;
pub use contract::{Abilities, Access, Backend, Tag, Verify};
#[cfg(test)]
pub use file::FileBackend;
pub use location::Location;
pub use pipe::PipeBackend;
pub use waiting::report_waits_to;
