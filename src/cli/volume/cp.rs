//! `sis cp`

use std::path::PathBuf;

use super::{Exit, Terminal};
use crate::copy::copy;
use crate::error::Result;
use crate::text::{bytes, count};

/// Copy a file or a tree as links, at the same cost for any size
///
/// Inside a volume, the source becomes a link if it is not one, and the copy is another link to the same store file.
/// From outside, each distinct content is copied into the store once. To a place outside any volume, the copy is a
/// clone where the file system has them, and a plain file where not.
///
/// All metadata and hard links are kept, as by `cp -a`. Nothing is overwritten.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis cp vol/base.img vol/test.img
  sis cp vol/release-1 vol/release-2")]
pub struct Args {
    /// The file or directory to copy
    source: PathBuf,
    /// The name of the copy, or an existing directory to put it in
    dest: PathBuf,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let report = copy(&self.source, &self.dest, terminal)?;
        terminal.summary(&report, |out| {
            write!(out, "Copied {} ({})", count(report.files, "file"), bytes(report.bytes))?;
            if report.outside_volume {
                writeln!(out, ", not as links: the copy is in no clone or stub volume of yours.")
            } else {
                writeln!(out, ", with {}.", count(report.links, "link"))
            }
        })
    }
}
