//! The catalog, an SQLite database that several processes use at once. It holds nothing that a walk cannot find
//! again, and no store file is deleted on its word unless it is known to list every link.

mod database;
mod directories;
mod records;
mod sql;
mod transaction;
mod trust;
mod work;

pub use super::stored::Stored;
pub use database::{Database, NAME, RESERVE, connect};
pub use directories::Paths;
pub use records::{Backpointer, KnownLinks, LinkRecord, Mark, Rename};
pub use sql::Query;
pub use transaction::Catalog;
pub use trust::Trust;
pub use work::Seen;
