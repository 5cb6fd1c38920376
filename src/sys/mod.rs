//! Kernel interfaces that no safe crate covers. The only unsafe code is here.
#![allow(unsafe_code)]

pub mod btrfs;
pub mod extents;
pub mod lease;
mod memory;
pub mod mounts;
pub mod process;
pub mod terminal;
mod writeback;

pub use memory::prefer_huge_pages;
pub use writeback::{check_close, close, drop_cache, start_writeback};
