//! Blobs: small contents, chunks of large ones, and parts of file lists. They lie in packs, and the index finds them.

pub mod condemned;
mod decoded;
mod fetch;
pub mod index;
mod large;
pub mod pack;
mod packer;
mod repeats;
mod role;
mod stage;
mod store;
pub mod table;
mod writer;

pub use fetch::each_blob_unless;
pub use pack::{DEFAULT_LEVEL, MAX_LEVEL};
pub use role::Role;
pub use stage::Stage;
pub use store::{Blob, Blobs, Recent};
pub use writer::{Writer, copy_blobs, write};
