//! Blobs: small contents, chunks of large ones, and parts of file lists. They lie in packs, and the index finds them.

pub mod condemned;
mod decoded;
pub mod delta;
mod fetch;
pub mod index;
mod large;
mod open_block;
pub mod pack;
pub mod pack_table;
mod packer;
mod repeats;
mod role;
mod stage;
mod store;
pub mod table;
mod writer;

pub use fetch::{each_blob_if, each_blob_unless, each_copy, each_stored};
pub use pack::DEFAULT_LEVEL;
pub use pack_table::MAX_LEVEL;
pub use packer::{Deltas, Encoding};
pub use role::Role;
pub use stage::Stage;
pub use store::{Blob, Blobs, Recent, Versioned};
pub use writer::{Writer, copy_blobs, write};
