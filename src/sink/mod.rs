//! Where a stream of entries goes.

pub mod set;
