//! Kernel interfaces that no safe crate covers. The only unsafe code is here.
#![allow(unsafe_code)]

pub mod extents;
pub mod lease;
pub mod process;
mod writeback;

pub use writeback::start_writeback;
