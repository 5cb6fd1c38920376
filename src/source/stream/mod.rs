//! Standard input or a command's output as a source: one file, whose size is known only at its end.

use std::ffi::OsString;

/// A stream as the user gave it.
#[derive(Debug, Default, Clone)]
#[allow(dead_code)]
pub struct Stream {
    /// A shell command; `None` is standard input.
    pub command: Option<OsString>,
    /// The file's name in the set.
    pub filename: Option<OsString>,
}
