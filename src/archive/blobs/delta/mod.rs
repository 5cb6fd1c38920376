//! Deltas: blobs that are stored as their difference from others, their *bases*. A blob's id is still the hash of its
//! own bytes, so nothing above this layer depends on how it is stored.
//!
//! A backup finds *candidates* for each new blob in two ways: the earlier versions of its file, and blobs with a like
//! sketch. It probes which of them share the most with it, and keeps the delta if that is clearly smaller.

mod bases;
mod candidates;
pub mod codec;
mod differ;
mod probe;
mod rebuild;
mod sketch;

pub use candidates::{Earlier, Lead, SMALLEST_DELTA};
pub use differ::{Delta, Differ, NewBlob};
pub use rebuild::{Rebuilder, Rebuilt};
pub use sketch::sketch;
