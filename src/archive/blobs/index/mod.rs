//! Where each blob is. Index objects are only copies of the packs' own tables: a pack that none of them covers has its
//! table read, and a pack that the back end does not list has no blobs.
//!
//! What is known of packs and blocks stays in memory, as the [`Inventory`]. The blobs, with their bases and
//! sketches, go into sorted tables. A large one lies on the disk, and is saved in the cache for the next command.

mod inventory;
mod load;
mod lookup;
pub mod object;
mod route;
mod rows;
mod saved;

pub use inventory::{Block, IndexObject, Inventory, Marks, Pack, Place};
pub use load::{Loaded, list_packs, load};
pub use lookup::Index;
pub use object::IndexWriter;
pub use route::{LONGEST_LINEAGE, Route};
