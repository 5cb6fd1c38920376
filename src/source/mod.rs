//! Where a stream of entries comes from.

pub mod coverage;
pub mod cursor;
pub mod directory;
pub mod feed;
pub mod namesakes;
pub mod set;
pub mod sieve;
pub mod stream;
pub mod tar;
