//! `sis forget`

mod series;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use self::series::{SeriesInfo, write_series};
use super::choosing::Choosing;
use super::describe::write_sets;
use super::secret::Passphrase;
use super::{Exit, Terminal};
use crate::archive::Choice;
use crate::archive::forget::Request;
use crate::archive::retention::{GroupBy, Period, Policy};
use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::text::{bytes, count, parse_age, parse_duration};

/// Delete sets, and give their space back
///
/// Name the sets to forget, or say which to keep. Rules add up, apply to each series by itself, and count only periods
/// that have a set, in the local time zone. They always keep a series' latest set, the last that has data, and any
/// that is dated in the future. Each set is shown with the reasons why it stays. A one-file archive is written anew
/// beside the old one, so that needs room for what remains.
///
/// With --host, --tag, --source or --at, no other sets are judged, or can be named.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis forget releases.sis 1 2
  sis forget /mnt/backup/ --keep-daily 7 --keep-monthly 12 --dry-run
  sis forget /mnt/backup/ --host web --group-by host,tag --keep-last 10 --keep-tag release")]
pub struct Args {
    /// The archive
    archive: PathBuf,

    /// Forget these sets, by number or name
    #[arg(value_name = "SET")]
    sets: Vec<Choice>,

    /// Keep the last N sets
    #[arg(long, value_name = "N")]
    keep_last: Option<u32>,

    /// Keep the last set of each of the last N hours that have one
    #[arg(long, value_name = "N")]
    keep_hourly: Option<u32>,

    /// Keep the last set of each of the last N days that have one
    #[arg(long, value_name = "N")]
    keep_daily: Option<u32>,

    /// Keep the last set of each of the last N weeks that have one
    #[arg(long, value_name = "N")]
    keep_weekly: Option<u32>,

    /// Keep the last set of each of the last N months that have one
    #[arg(long, value_name = "N")]
    keep_monthly: Option<u32>,

    /// Keep the last set of each of the last N years that have one
    #[arg(long, value_name = "N")]
    keep_yearly: Option<u32>,

    /// Keep all sets of the last TIME, as in 36h, 30d, 8w or 1y6mo, counted back from this machine's clock
    ///
    /// No other set changes which these are, so a client that adds a flood of sets pushes out none of them.
    #[arg(long, value_name = "TIME", value_parser = parse_age)]
    keep_within: Option<Duration>,

    /// Keep all sets that have this tag, or with A,B those that have both; may be repeated
    ///
    /// They count for the other rules too. If there are no others, nothing is forgotten unless each tag is in use, and
    /// each series that would lose sets has one to keep.
    #[arg(long, value_name = "TAG")]
    keep_tag: Vec<String>,

    /// What the sets of a series have in common: any of host, source, tag and name, or '' for one series of all
    ///
    /// Without host or source, the sets of one can push out all those of another. Try it with --dry-run.
    #[arg(long, value_name = "LIST", default_value = "host,source")]
    group_by: GroupBy,

    /// How long unused packs wait before a later forget deletes them, as in 90m or 48h [default: 0s if forget has the
    /// archive's lock, else 24h]
    ///
    /// Backups that run meanwhile without the lock may rely on them. One that takes longer than this may have to be
    /// run again; no finished set is ever at risk.
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    grace: Option<Duration>,

    /// Say what would be forgotten, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    passphrase: Passphrase,

    #[command(flatten)]
    choosing: Choosing,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let counts = [
            (Period::Set, self.keep_last),
            (Period::Hour, self.keep_hourly),
            (Period::Day, self.keep_daily),
            (Period::Week, self.keep_weekly),
            (Period::Month, self.keep_monthly),
            (Period::Year, self.keep_yearly),
        ];
        let periods = counts.into_iter().filter_map(|(period, count)| Some((period, count?))).collect();
        let policy = Policy { periods, within: self.keep_within, tags: self.keep_tag, group_by: self.group_by };
        if policy.is_empty() && self.sets.is_empty() {
            return Err(Error::Usage(
                "name the sets to forget, or give a rule that keeps some, such as --keep-last 10".into(),
            ));
        }
        let archive = self.passphrase.open_to_change(&self.archive, self.dry_run, terminal)?;
        let filter = self.choosing.filter()?;
        let request = Request { sets: self.sets, policy, only: None, filter, grace: self.grace, dry_run: self.dry_run };
        let summary = archive.forget(&request)?;
        summary.damage.iter().for_each(|damage| terminal.warn(&format!("no space is given back: {damage}")));
        let result = serde_json::json!({
            "dry_run": self.dry_run,
            "forgotten": summary.forgotten.iter().map(|(number, _)| number).collect::<Vec<_>>(),
            "kept": summary.kept,
            "series": summary.series.iter().map(|series| SeriesInfo::new(series)).collect::<Vec<_>>(),
            "freed_bytes": summary.freed_bytes,
            "waiting_bytes": summary.waiting_bytes,
        });
        let archive = terminal.name_archive(&self.archive);
        let text = |out: &mut dyn Write| {
            // After a failure, not all that the rules dropped is gone.
            if !summary.series.is_empty() && summary.failure.is_none() {
                write_series(out, &summary.series, terminal.style.verbose)?;
            } else if summary.forgotten.iter().any(|(_, set)| set.is_some()) {
                write_sets(out, summary.forgotten.iter().filter_map(|(_, set)| set.as_ref()))?;
            }
            let (forgotten, kept, freed) =
                (count(summary.forgotten.len() as u64, "set"), summary.kept.len(), bytes(summary.freed_bytes));
            if self.dry_run {
                writeln!(out, "Would forget {forgotten}, keep {kept}, and free about {freed} in {archive}")?
            } else {
                writeln!(out, "Forgot {forgotten}, kept {kept}, and freed {freed} in {archive}")?
            }
            match summary.waiting_bytes {
                0 => Ok(()),
                waiting => writeln!(out, "A forget after the grace period frees about {} more", bytes(waiting)),
            }
        };
        if let Some(error) = &summary.failure {
            let numbers = summary.forgotten_numbers();
            let noun = if summary.forgotten.len() == 1 { "set" } else { "sets" };
            terminal
                .warn(&format!("forgot {noun} {numbers}, but did not finish; run the same command to free the rest"));
            return Ok(terminal.fail_after(result, text, error));
        }
        let exit = terminal.summary(&result, text)?;
        Ok(if summary.damage.is_some() { Exit::Damage } else { exit })
    }
}
