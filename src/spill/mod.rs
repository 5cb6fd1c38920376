//! Collections that move to an unnamed temporary file once they outgrow their share of memory.

mod map;

use std::path::PathBuf;

pub use map::{Map, Record};

/// Where data may wait in an unnamed file. Not /tmp, which is often memory.
pub fn spool_directory() -> PathBuf {
    std::env::var_os("TMPDIR").filter(|it| !it.is_empty()).map_or_else(|| "/var/tmp".into(), PathBuf::from)
}
