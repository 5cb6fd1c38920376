//! Work on an archive as a whole: checking, repairing, forgetting, counting and upgrading.

mod chains;
pub mod check;
mod expiry;
mod findings;
pub mod forget;
pub mod growth;
mod losses;
mod reclaim;
mod reindex;
pub mod repair;
pub mod retention;
mod salvage;
mod share;
pub mod stats;
mod successors;
pub mod upgrade;

pub use findings::Report;
pub use share::Share;
