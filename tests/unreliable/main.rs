//! File systems that cannot be taken at their word, and system calls that fail: sis never reports success for data
//! that it did not save.

#[path = "../common/mod.rs"]
mod common;

mod cases;
mod contents;
mod mounts;
mod suite;
mod support;
mod sweep;
