//! `sis mount`

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::detach::Service;
use super::{Exit, Terminal};
use crate::error::Result;
use crate::filter;
use crate::text::{JsonPath, quoted, shown};

/// Mount a stub volume over its directory
///
/// The filter makes the volume's links read, write and map like any file. Mounted by root, the volume is open to all
/// users under the usual permissions; mounted by anyone else, to that user alone. The command returns once the mount
/// is ready, and first clears a dead mount that a killed filter left.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis mount /srv/images
  sis mount --read-only /srv/images")]
pub struct Args {
    /// The stub volume
    #[arg(value_name = "VOLUME")]
    source: PathBuf,

    /// Refuse all changes. For root, links then read at the speed of plain files
    #[arg(long)]
    read_only: bool,

    /// Stay until the mount ends and print warnings, which otherwise go to the system log; Ctrl-C unmounts
    #[arg(long)]
    foreground: bool,

    /// Be the filter that another run of sis started in the background
    #[arg(long, hide = true)]
    detach: bool,
}

#[derive(Serialize)]
struct Mounted {
    #[serde(flatten)]
    path: JsonPath,
    read_only: bool,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        if !self.foreground && !self.detach {
            filter::mount_in_background(&self.source, self.read_only, terminal)?;
            return self.report(&filter::resolve(&self.source)?, terminal);
        }
        let service = Service::new(terminal);
        let ready = |path: &Path| {
            // The mount serves whether or not anyone hears of it.
            let _ = self.report(path, terminal);
            if self.detach {
                service.detach();
            }
        };
        filter::serve_volume(&self.source, self.read_only, &service, ready)?;
        Ok(Exit::Done)
    }

    fn report(&self, path: &Path, terminal: &Terminal) -> Result<Exit> {
        terminal.summary(&Mounted { path: path.into(), read_only: self.read_only }, |out| {
            let how = if self.read_only { " read-only" } else { "" };
            writeln!(out, "Mounted {}{how}. To unmount: sis unmount {}", shown(path), quoted(path))
        })
    }
}
