//! Collections that move to an unnamed temporary file once they outgrow their share of memory.

mod map;

pub use map::{Map, Record};
