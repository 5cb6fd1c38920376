//! Backup, restore and deduplication with single-instance links.
#![allow(dead_code, unused_imports)]

mod archive;
mod backup;
mod cli;
mod content;
mod diff;
mod donor;
mod error;
mod filter;
#[cfg(test)]
mod fuzz;
mod grovel;
#[cfg(test)]
mod hostile;
mod monitor;
mod parallel;
mod restore;
mod sys;
mod tarball;
mod text;
mod tree;
mod volume;

pub use cli::{command, main};
pub use error::{ArchiveError, Error, Result};
pub use monitor::Monitor;
