//! Sets: their numbers, what each says of itself, its file list, and adding a new one.

mod add;
pub mod attachments;
mod filter;
mod held;
pub mod list;
pub mod numbers;
mod omissions;
mod publish;
pub mod read;
mod set;
mod stand_in;
pub mod tags;

pub use add::{Added, add_set};
pub use filter::Filter;
pub use omissions::Omissions;
pub use read::{Choice, Sets};
#[cfg(test)]
pub use set::ListRoot;
pub use set::{Origin, Owners, Set, VolumeKind};
pub use stand_in::StandIn;
