//! `sis stats`

use std::path::PathBuf;

use super::secret::Passphrase;
use super::{Exit, Terminal};
use crate::archive::Access;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::text::{bytes, count, shown};
use crate::volume::Volume;

/// Show what an archive or a volume holds, and what it saves
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis stats releases.sis
  sis stats /srv/images --json")]
pub struct Args {
    /// The archive or the volume
    #[arg(value_name = "ARCHIVE|VOLUME")]
    path: PathBuf,

    #[command(flatten)]
    passphrase: Passphrase,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        if Volume::exists(&self.path) {
            return super::volume::stats(&self.path, terminal);
        }
        let archive = self.passphrase.open(&self.path, Access::Read, terminal);
        let archive = archive.map_err(|error| super::volume::explain(&self.path, error))?;
        let sets = archive.sets()?;
        sets.damaged
            .iter()
            .for_each(|number| terminal.warn(&format!("set {number} is lost to damage, and is not counted")));
        let stats = archive.stats(&sets.sound)?;
        let name = terminal.name_archive(&self.path);
        let exit = terminal.listing(&stats, |out| {
            let (files, contents) = (count(stats.files, "file"), count(stats.contents, "distinct content"));
            writeln!(out, "{} with {files} and {contents} in {name}", count(stats.sets, "set"))?;
            for (label, size) in [
                ("Logical size", stats.logical_bytes),
                ("Saved by links", stats.saved_by_links),
                ("Saved by chunks", stats.saved_by_chunks),
                ("Saved by deltas", stats.saved_by_deltas),
                ("Saved by compression", stats.saved_by_compression - stats.saved_by_deltas),
                ("Lists, index and parity", stats.overhead_bytes),
                ("Stored", stats.stored_bytes),
            ] {
                writeln!(out, "{label:24}{:>9}", bytes(size))?;
            }
            if !stats.duplicates.is_empty() {
                writeln!(out, "\nLargest duplicates in the latest set:")?;
            }
            stats
                .duplicates
                .iter()
                .try_for_each(|it| writeln!(out, "{:>6} x {:>8}  {}", it.copies, bytes(it.size), shown(&it.path.0)))
        })?;
        Ok(if sets.damaged.is_empty() && !archive.has_lost_objects() { exit } else { Exit::Damage })
    }
}
