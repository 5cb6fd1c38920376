//! The flags of `sis backup` for pipes, commands and devices.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::cli::secret::Passphrase;
use crate::error::{Error, Result};
use crate::source::stream::Stream;
use crate::text::shown;

#[derive(clap::Args)]
#[command(next_help_heading = "Streams and devices")]
pub struct Streams {
    /// Save standard input as one file, in place of sources
    ///
    /// sis cannot tell whether the program that writes to it has failed. With --stdin-from-command it can.
    #[arg(long)]
    stdin: bool,

    /// Run this shell command and save its output as one file; if it fails, there is no set
    ///
    /// It is run by bash where there is one, and a failure in any stage of a pipeline counts.
    #[arg(long, value_name = "COMMAND", conflicts_with = "stdin")]
    stdin_from_command: Option<OsString>,

    /// The name of that file; each name is a series of its own [default: stdin]
    #[arg(long, value_name = "NAME")]
    stdin_filename: Option<OsString>,

    /// Save each source that is a block device, or a symlink to one, as a file with its bytes
    ///
    /// Devices and FIFOs that lie in a directory are never read.
    #[arg(long)]
    pub read_special: bool,
}

impl Streams {
    /// `lists` are the files that other flags name. Neither they nor the passphrase may take a part of the stream.
    pub fn stream<'a>(
        &self,
        lists: impl Iterator<Item = &'a PathBuf>,
        passphrase: &Passphrase,
    ) -> Result<Option<Stream>> {
        if self.stdin
            && let Some(file) = lists.cloned().chain(passphrase.file()).find(|file| is_standard_input(file))
        {
            let file = shown(file);
            return Err(Error::Usage(format!(
                "with --stdin, standard input is the data, and cannot also give a passphrase or a list as {file}"
            )));
        }
        if self.stdin || self.stdin_from_command.is_some() {
            Ok(Some(Stream {
                command: self.stdin_from_command.clone(),
                filename: self.stdin_filename.clone(),
                patience: None,
            }))
        } else if self.stdin_filename.is_some() {
            Err(Error::Usage("--stdin-filename needs --stdin or --stdin-from-command".into()))
        } else {
            Ok(None)
        }
    }
}

fn is_standard_input(path: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    path == Path::new("-") || identity(path).is_some_and(|own| Some(own) == identity(Path::new("/dev/stdin")))
}
