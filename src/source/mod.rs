//! Where a stream of entries comes from.

pub mod set;
