//! `sis stats VOLUME`

use std::path::Path;

use indicatif::HumanCount;

use super::{Exit, Terminal};
use crate::error::Result;
use crate::text::bytes;
use crate::volume::{self, Volume};

pub fn stats(path: &Path, terminal: &Terminal) -> Result<Exit> {
    let stats = volume::stats(&Volume::open(path)?, terminal)?;
    terminal.listing(&stats, |out| {
        let share = (100.0 * stats.saved_by_links as f64 / stats.logical_bytes.max(1) as f64).min(100.0);
        writeln!(out, "link method   {}", stats.method.name())?;
        writeln!(out, "files         {}", HumanCount(stats.files))?;
        writeln!(out, "links         {}", HumanCount(stats.links))?;
        writeln!(out, "store files   {} ({})", HumanCount(stats.store_files), bytes(stats.store_bytes))?;
        writeln!(out, "logical size  {}", bytes(stats.logical_bytes))?;
        writeln!(out, "space saved   {} ({share:.0}%)", bytes(stats.saved_by_links))?;
        stats.fill.iter().try_for_each(|fill| super::fill::describe(fill, path, out))
    })
}
