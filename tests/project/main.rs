//! The project around the program: its docs and man pages say what it does today.

#[path = "../common/mod.rs"]
mod common;

mod docs;
mod guard;
mod man;
mod page;
mod units;

use std::path::{Path, PathBuf};

fn repository(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}
