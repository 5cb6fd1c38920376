//! Tables by content id that move to the disk as they grow, so that memory does not grow with them.

mod id_set;
mod paged;
mod record;
mod scratch;
mod sorter;

pub use id_set::IdSet;
pub use paged::{Corrupt, Outline, Paged};
pub use record::Record;
pub use scratch::Scratch;
pub use sorter::{Sorted, Sorter};
