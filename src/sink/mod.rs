//! Where a stream of entries goes.

pub mod directory;
pub mod set;
pub mod tar;
