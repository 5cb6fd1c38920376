//! Backup, restore and deduplication with single-instance links.
#![allow(dead_code, unused_imports)]

mod archive;
mod cli;
mod content;
mod error;
mod filter;
mod grovel;
mod monitor;
mod parallel;
mod sys;
mod tarball;
mod text;
mod tree;
mod volume;

pub use cli::{command, main};
pub use error::{ArchiveError, Error, Result};
pub use monitor::Monitor;
