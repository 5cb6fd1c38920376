//! The project around the program: its docs and man pages say what it does today, and its source keeps its layers.

#[path = "../common/mod.rs"]
mod common;

mod docs;
mod guard;
mod layers;
mod machines;
mod man;
mod package;
mod page;
mod postgres;
mod source;
mod units;

use std::path::{Path, PathBuf};

fn repository(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}
