//! Where a stream of entries comes from.

pub mod cursor;
pub mod directory;
pub mod feed;
pub mod namesakes;
pub mod set;
pub mod stream;
pub mod tar;
