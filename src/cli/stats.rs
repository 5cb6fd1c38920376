//! `sis stats`

use std::cmp::Reverse;
use std::io::{self, Write};
use std::path::PathBuf;

use serde::Serialize;

use super::choosing::Choosing;
use super::describe::{SetInfo, bar, local};
use super::secret::Passphrase;
use super::{Exit, Terminal};
use crate::archive::maintain::stats::Stats;
use crate::archive::{Access, Choice, Set};
use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::text::{bytes, count, shown};
use crate::volume::Volume;

/// Of more sets than twice this, the chart has this many of the last, and of the others those that added most.
const HALF_A_CHART: usize = 15;
const BAR: usize = 24;

/// Show what an archive or a volume holds, what it saves, and where the space goes
///
/// For an archive it draws what each set added, and for one set the directories that added most. A content counts for
/// the oldest set that has it. The totals are always those of all sets.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis stats releases.sis
  sis stats /mnt/backup/ --host web --at 2026-12-01
  sis stats /srv/images --json")]
pub struct Args {
    /// The archive or the volume
    #[arg(value_name = "ARCHIVE|VOLUME")]
    path: PathBuf,

    /// The set whose directories and duplicates to show, by number or name [default: latest]
    #[arg(long)]
    set: Option<Choice>,

    #[command(flatten)]
    passphrase: Passphrase,

    #[command(flatten)]
    choosing: Choosing,
}

#[derive(Serialize)]
struct Outcome<'a> {
    #[serde(flatten)]
    stats: &'a Stats,
    set_info: Option<SetInfo<'a>>,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let filter = self.choosing.filter()?;
        let is_chosen = self.set.is_some() || !filter.is_empty();
        if Volume::exists(&self.path) {
            if is_chosen {
                return Err(Error::Usage(format!("{} is a volume, and has no sets to choose", shown(&self.path))));
            }
            return super::volume::stats(&self.path, terminal);
        }
        let archive = self.passphrase.open(&self.path, Access::Read, terminal);
        let archive = archive.map_err(|error| super::volume::explain(&self.path, error))?;
        let sets = archive.sets()?;
        sets.damaged
            .iter()
            .for_each(|number| terminal.warn(&format!("set {number} is lost to damage, and is not counted")));
        let focus = match is_chosen {
            true => Some(archive.choose(&sets, &self.set.unwrap_or_default(), &filter)?),
            false => sets.sound.last().cloned(),
        };
        let mut stats = archive.stats(&sets.sound, focus.as_ref().map(|set| set.number))?;
        let charted = filter.narrow(&archive.blobs, &sets)?.sound;
        stats.growth.retain(|it| charted.binary_search_by_key(&it.set, |set| set.number).is_ok());
        let name = terminal.name_archive(&self.path);
        let exit = terminal.listing(&Outcome { stats: &stats, set_info: focus.as_ref().map(SetInfo) }, |out| {
            write_totals(&stats, &name, out)?;
            let Some(focus) = &focus else { return Ok(()) };
            write_chart(&stats, &charted, terminal.style.verbose, out)?;
            write_set(&stats, focus, sets.sound.last() == Some(focus), out)
        })?;
        Ok(if sets.damaged.is_empty() && !stats.is_damaged && !archive.has_lost_objects() {
            exit
        } else {
            Exit::Damage
        })
    }
}

fn write_totals(stats: &Stats, archive: &str, out: &mut dyn Write) -> io::Result<()> {
    let (files, contents) = (count(stats.files, "file"), count(stats.contents, "distinct content"));
    writeln!(out, "{} with {files} and {contents} in {archive}", count(stats.sets, "set"))?;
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
    Ok(())
}

/// `sets` are those of [`Stats::growth`].
fn write_chart(stats: &Stats, sets: &[Set], in_full: bool, out: &mut dyn Write) -> io::Result<()> {
    let mut rows = Vec::from_iter(sets.iter().zip(stats.growth.iter().map(|it| it.added)));
    if !in_full && rows.len() > 2 * HALF_A_CHART {
        let last = rows.split_off(rows.len() - HALF_A_CHART);
        rows.sort_by_key(|(_, added)| Reverse(added.added_bytes));
        rows.truncate(HALF_A_CHART);
        rows.sort_by_key(|(set, _)| set.number);
        rows.extend(last);
        writeln!(
            out,
            "\nWhat the last {HALF_A_CHART} sets added, and the {HALF_A_CHART} others that added most (-v shows all):"
        )?;
    } else {
        writeln!(out, "\nWhat each set added:")?;
    }
    // A first backup would dwarf all the nights after it, so its bar may run off the scale.
    let later = rows.iter().skip(1).map(|(_, added)| added.added_bytes).max().unwrap_or(0);
    let first = rows.first().map_or(0, |(_, added)| added.added_bytes);
    let scale = if later > 0 && first / 4 > later { later } else { later.max(first) };
    let names_hosts = sets.iter().any(|set| set.origin.host != sets[0].origin.host);
    writeln!(out, "{:>6}  {:19}  {:>8}  {:>8}", "SET", "TIME", "NEW DATA", "STORED")?;
    for (set, added) in rows {
        let (time, new, stored) = (local(set.origin.time), bytes(added.new_bytes), bytes(added.added_bytes));
        let drawn = bar(added.added_bytes, scale, BAR) + if added.added_bytes > scale { ">" } else { " " };
        let host = if names_hosts { shown(&set.origin.host) } else { String::new() };
        writeln!(out, "{}", format!("{:>6}  {time}  {new:>8}  {stored:>8}  {drawn} {host}", set.number).trim_end())?;
    }
    Ok(())
}

fn write_set(stats: &Stats, set: &Set, is_latest: bool, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "\nSet {}", SetInfo(set))?;
    match stats.directories.first() {
        None => writeln!(out, "It added no file data.")?,
        Some(largest) => {
            writeln!(out, "The directories that added most, each with all below it:")?;
            for it in &stats.directories {
                let (size, scale) = (it.added.added_bytes, largest.added.added_bytes);
                writeln!(out, "{:>10}  {}  {}", bytes(size), bar(size, scale, BAR / 2), shown(&it.path.0))?;
            }
        }
    }
    if !stats.duplicates.is_empty() {
        writeln!(out, "\nLargest duplicates in {} set:", if is_latest { "the latest" } else { "that" })?;
    }
    stats
        .duplicates
        .iter()
        .try_for_each(|it| writeln!(out, "{:>6} x {:>8}  {}", it.copies, bytes(it.size), shown(&it.path.0)))
}
