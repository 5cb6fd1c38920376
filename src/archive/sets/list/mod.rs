//! File lists. Both formats are stored as blobs, so that sets share what has not changed.
//!
//! In format 1 a list is one stream of records, which can only be read from its start. In format 2 it is a tree of
//! nodes, each a blob: one path is found by reading the nodes that lead to it, and equal subtrees have equal ids.

mod browse;
mod entries;
mod entry;
mod flat;
mod joined;
mod lockstep;
mod members;
mod node;
mod node_cursor;
mod node_writer;
mod passed;
mod survey;
mod writer;

pub use browse::{Browser, NumberedEntry};
pub use entries::Entries;
pub use joined::{Joined, Store, store_cut};
pub use lockstep::{Lockstep, Unread, Variant, Wanted};
pub use members::Members;
pub use node::Listed;
pub use survey::{Sight, Survey};
pub use writer::ListWriter;
