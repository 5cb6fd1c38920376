//! Backup, restore and deduplication with single-instance links.
//!
//! The stable interface is the command line, with its exit codes and its JSON. This library offers it as [`main`].

mod archive;
mod backup;
mod cat;
mod cli;
mod content;
mod copy;
mod diff;
mod donor;
mod error;
mod explore;
mod export;
mod fill;
mod filter;
mod find;
mod grovel;
mod import;
mod jobs;
mod lists;
mod memory;
mod monitor;
mod parallel;
mod patience;
mod restore;
mod shell;
mod sink;
mod source;
mod spill;
mod stream;
mod sys;
mod tarball;
mod text;
mod transfer;
mod tree;
mod volume;
mod xdg;

#[cfg(test)]
#[path = "../tests/unit/mod.rs"]
mod unit;

pub use cli::{command, main};
