//! Standard input or a command's output as a source: one file, whose size is known only at its end.

mod input;
mod producer;

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use input::Input;

use crate::error::{Error, Result};
use crate::text::quoted;

/// The root of every set of a stream. That of a directory is absolute, so the two are never one series.
const ROOT: &str = "stream";

/// A stream as the user gave it.
#[derive(Debug, Default, Clone)]
pub struct Stream {
    /// A shell command; `None` is standard input.
    pub command: Option<OsString>,
    /// The file's name in the set.
    pub filename: Option<OsString>,
    /// How long the command may run without a byte of output.
    pub patience: Option<Duration>,
}

impl Stream {
    pub fn name(&self) -> &OsStr {
        self.filename.as_deref().unwrap_or("stdin".as_ref())
    }

    /// The root and the sources of its sets.
    pub fn place(&self) -> (&'static Path, BTreeSet<PathBuf>) {
        (Path::new(ROOT), BTreeSet::from([self.name().into()]))
    }

    pub fn validate(&self) -> Result<()> {
        let name = self.name().as_bytes();
        if matches!(name, b"" | b"." | b"..") || name.len() > 255 || name.contains(&b'/') || name.contains(&0) {
            let name = quoted(self.name());
            Err(Error::Usage(format!("--stdin-filename takes a file's name of 1 to 255 bytes with no /, not {name}")))
        } else if self.command.as_ref().is_some_and(|command| command.as_bytes().trim_ascii().is_empty()) {
            Err(Error::Usage("the command of --stdin-from-command is empty".into()))
        } else {
            Ok(())
        }
    }
}
