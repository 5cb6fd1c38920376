//! What `forget` says of each series and its sets, as text and as JSON.

use std::collections::BTreeSet;
use std::io::{self, Write};

use serde::Serialize;

use crate::archive::forget::Judged;
use crate::archive::retention::Reason;
use crate::archive::{Origin, Set};
use crate::cli::describe::{SetInfo, local, source_of};
use crate::text::{bytes, count, shown, some};

const COLUMNS: usize = 80;
/// Up to this many sets, each has a row. Beyond it, rows that say the same are summed up.
const MOST_SHOWN_IN_FULL: usize = 60;
/// A shorter run of like rows is not worth summing up.
const SHORTEST_SUMMED_RUN: usize = 5;
/// Beyond this many series, those that lose no set are summed up too.
const MOST_SERIES_IN_FULL: usize = 20;

#[derive(Serialize)]
pub struct SeriesInfo<'a> {
    sets: Vec<JudgedInfo<'a>>,
}

#[derive(Serialize)]
struct JudgedInfo<'a> {
    #[serde(flatten)]
    set: SetInfo<'a>,
    keep: bool,
    reasons: Vec<&'static str>,
}

impl<'a> SeriesInfo<'a> {
    pub fn new(series: &'a [Judged]) -> Self {
        let info = |judged: &'a Judged| {
            let mut reasons = if judged.is_named { vec!["named"] } else { judged.reasons.iter().map(key).collect() };
            reasons.dedup();
            JudgedInfo { set: SetInfo(&judged.set), keep: judged.stays(), reasons }
        };
        Self { sets: series.iter().map(info).collect() }
    }
}

fn key(reason: &Reason) -> &'static str {
    match reason {
        Reason::Period(period) => period.name(),
        Reason::Within => "within",
        Reason::Tag(_) => "tag",
        Reason::Future => "future",
        Reason::Latest => "latest",
        Reason::LastWithData => "last_with_data",
        Reason::LastWithDataIn(_) => "last_with_data_in_source",
    }
}

fn words(reason: &Reason) -> String {
    match reason {
        Reason::Period(_) | Reason::Within => key(reason).into(),
        Reason::Tag(list) => format!("tag {}", shown(list)),
        Reason::Future => "dated in the future".into(),
        Reason::Latest => "latest of its series".into(),
        Reason::LastWithData => "last with data".into(),
        Reason::LastWithDataIn(source) => format!("last with data in {}", shown(source)),
    }
}

/// A heading for each series and a row for each set. Unless `in_full`, many sets are summed up.
pub fn write_series(out: &mut dyn Write, all: &[Vec<Judged>], in_full: bool) -> io::Result<()> {
    let in_full = in_full || all.iter().map(Vec::len).sum::<usize>() <= MOST_SHOWN_IN_FULL;
    let shows_all_series = in_full || all.len() <= MOST_SERIES_IN_FULL;
    let (listed, untouched): (Vec<_>, Vec<_>) =
        all.iter().partition(|series| shows_all_series || !series.iter().all(Judged::stays));
    let digits = all.iter().flatten().map(|judged| judged.set.number.to_string().len()).max().unwrap_or(0);
    for series in listed {
        Table::new(series, digits).write(out, in_full)?;
    }
    if !untouched.is_empty() {
        let sets = count(untouched.iter().map(|series| series.len() as u64).sum(), "set");
        writeln!(out, "{} series with {sets} in all lose none (-v shows them)\n", untouched.len())?;
    }
    Ok(())
}

/// The sets of one series.
struct Table<'a> {
    series: &'a [Judged],
    digits: usize,
    /// The [`labels`] that all its sets have. They are in the heading, and the others in the rows.
    shared: Vec<String>,
}

impl<'a> Table<'a> {
    fn new(series: &'a [Judged], digits: usize) -> Self {
        let mut all = series.iter().map(|judged| labels(&judged.set.origin));
        let mut shared = all.next().unwrap_or_default();
        all.for_each(|labels| shared.retain(|label| labels.contains(label)));
        Self { series, digits, shared }
    }

    fn write(&self, out: &mut dyn Write, in_full: bool) -> io::Result<()> {
        let sets = count(self.series.len() as u64, "set");
        let colon = if self.shared.is_empty() { "" } else { ":" };
        write_wrapped(out, &format!("Series of {sets}{colon}"), &with_commas(self.shared.clone()))?;
        for run in self.series.chunk_by(|a, b| (&a.reasons, a.is_named) == (&b.reasons, b.is_named)) {
            match run {
                [first, between @ .., last] if !in_full && run.len() >= SHORTEST_SUMMED_RUN => {
                    self.write_row(out, first)?;
                    let more = count(between.len() as u64, "more set");
                    writeln!(out, "  {:1$}  ... {more} to {2} (-v shows them)", "", self.digits, verb(first))?;
                    self.write_row(out, last)?;
                }
                _ => run.iter().try_for_each(|judged| self.write_row(out, judged))?,
            }
        }
        self.write_ended_lineages(out)?;
        writeln!(out)
    }

    fn write_row(&self, out: &mut dyn Write, judged: &Judged) -> io::Result<()> {
        let Set { number, origin, bytes: size, .. } = &judged.set;
        let (digits, time, size) = (self.digits, local(origin.time), bytes(*size));
        let start = format!("  {number:>digits$}  {time}  {size:>7}  {:7}", verb(judged));
        let reasons =
            if judged.is_named { vec!["as named".into()] } else { judged.reasons.iter().map(words).collect() };
        let own = labels(origin).into_iter().filter(|label| !self.shared.contains(label));
        let phrases = with_commas(reasons).into_iter().chain(own.map(|label| format!("[{label}]")));
        write_wrapped(out, &start, &Vec::from_iter(phrases))
    }

    /// In a series of several hosts or sources, the sets of one can push out all those of another.
    fn write_ended_lineages(&self, out: &mut dyn Write) -> io::Result<()> {
        let staying = self.series.iter().filter(|judged| judged.stays());
        let mut seen = BTreeSet::from_iter(staying.map(|judged| judged.set.origin.lineage()));
        let by_rule = self.series.iter().rev().filter(|judged| !judged.is_named);
        let ends = by_rule.filter(|judged| seen.insert(judged.set.origin.lineage()));
        let numbers = some(ends.map(|judged| judged.set.number.to_string()));
        if numbers.is_empty() {
            return Ok(());
        }
        write_wrapped(out, "  No set stays with the host and source of:", &[numbers])
    }
}

fn verb(judged: &Judged) -> &'static str {
    if judged.stays() { "keep" } else { "forget" }
}

/// All that sets can be grouped by.
fn labels(origin: &Origin) -> Vec<String> {
    let mut labels = vec![format!("host {}", shown(&origin.host)), format!("source {}", source_of(origin))];
    if !origin.tags.is_empty() {
        labels.push(format!("tags {}", shown(origin.tags.join(","))));
    }
    if let Some(name) = &origin.name {
        labels.push(format!("name {}", shown(name)));
    }
    labels
}

fn with_commas(mut phrases: Vec<String>) -> Vec<String> {
    phrases.iter_mut().rev().skip(1).for_each(|phrase| phrase.push(','));
    phrases
}

/// Writes `phrases` after `start`, and goes on below the first of them when the line is full. A phrase is never broken,
/// so a long one begins further left.
fn write_wrapped(out: &mut dyn Write, start: &str, phrases: &[String]) -> io::Result<()> {
    const LEAST_INDENT: usize = 6;
    let width = |text: &str| text.chars().count();
    let mut line = start.to_owned();
    for phrase in phrases {
        let latest_start = COLUMNS.saturating_sub(1 + width(phrase));
        if width(&line) > latest_start {
            writeln!(out, "{}", line.trim_end())?;
            line = " ".repeat(width(start).min(latest_start).max(LEAST_INDENT));
        }
        line.push(' ');
        line.push_str(phrase);
    }
    writeln!(out, "{}", line.trim_end())
}
