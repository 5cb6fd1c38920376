//! Trees of files: in memory, read from a directory, and created in one.
//! Every access is relative to a [`Root`] and follows no symlink, whatever the length of the path.

pub mod acl;
mod arena;
pub mod cloning;
pub mod create;
pub mod disk;
mod entry;
mod graft;
pub mod identity;
pub mod meta;
mod patterns;
mod root;
mod status;
pub mod subvolume;
mod trail;
mod walk;

pub use arena::{EntryId, Tree, TreeBuilder};
pub use entry::{Device, Entry, FileData, Kind, Meta, Stamp, Time, Xattr};
pub use graft::{Graft, Grafts};
pub use patterns::{Patterns, Purpose, pattern_containing};
pub use root::Root;
pub use status::Status;
pub use trail::{Trail, leads_to_any};
pub use walk::{Admit, Names, Selection, Visitor, Walk, list_directory, walk};

/// The directory that holds a volume's own files.
pub const PRIVATE: &str = ".sis";
/// The most directory levels below a root.
pub const MAX_DEPTH: usize = 4096;
/// The longest path below a root, in bytes.
pub const MAX_PATH: usize = 1 << 20;
