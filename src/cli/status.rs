//! `sis status`

mod metrics;

use std::io::{self, Write};
use std::path::PathBuf;

use serde::Serialize;
use serde_json::{Value, json};

use super::describe::{local, timestamp};
use super::{Exit, Terminal};
use crate::error::{Error, Result};
use crate::jobs::{Health, JobFile, Status, default_file};
use crate::text::{JsonArchive, bytes, quoted, shown};
use crate::tree::Time;

/// Show each job's last success, size and last check
///
/// The exit is 1 if a job's last run failed, if it has never run, or if it is late: its last success is older than
/// its `every` plus half of that, or plus an hour if that is more. No archive is opened. With --quiet, only such jobs
/// are shown.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis status
  sis status home --json
  sis status --prometheus > sis.prom")]
pub struct Args {
    /// The jobs to show [default: all]
    #[arg(value_name = "JOB")]
    jobs: Vec<String>,

    /// Read the jobs from this file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Print metrics in Prometheus's text format
    #[arg(long)]
    prometheus: bool,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        if self.prometheus && terminal.style.json {
            return Err(Error::Usage("--prometheus and --json are two formats; give one".into()));
        }
        let file = JobFile::read(&self.config.unwrap_or_else(default_file))?;
        let now = Time::now().seconds;
        let all = file.choose(&self.jobs)?.into_iter().map(|job| Status::of(job, now)).collect::<Result<Vec<_>>>()?;
        let is_ok = all.iter().all(|status| status.health() == Health::Ok);
        let result = json!({ "ok": is_ok, "jobs": Vec::from_iter(all.iter().map(StatusInfo::new)) });
        terminal.listing(&result, |out| {
            if self.prometheus {
                return metrics::write(&all, out);
            } else if !terminal.style.quiet {
                write_table(&all, now, out)?;
            }
            all.iter().try_for_each(|status| write_remarks(status, now, terminal.style.quiet, out))
        })?;
        Ok(if is_ok { Exit::Done } else { Exit::Failed })
    }
}

#[derive(Serialize)]
struct StatusInfo<'a> {
    job: &'a str,
    #[serde(flatten)]
    archive: JsonArchive,
    state: String,
    every: Option<String>,
    late: bool,
    running_since: Value,
    last_success: Option<Value>,
    last_check: Option<Value>,
    failure: Option<Value>,
}

impl<'a> StatusInfo<'a> {
    fn new(status @ Status { job, state, is_late }: &'a Status) -> Self {
        let time = |seconds| json!(timestamp(Time { seconds, nanos: 0 }).map(|it| it.to_string()));
        Self {
            job: &job.name,
            archive: JsonArchive(job.archive.path().into()),
            state: status.health().name().replace(' ', "_"),
            every: job.every.as_ref().map(ToString::to_string),
            late: *is_late,
            running_since: state.started.map_or(Value::Null, time),
            last_success: state.last_success.as_ref().map(|it| {
                json!({
                    "time": time(it.time),
                    "seconds": it.seconds,
                    "set": it.set,
                    "files": it.files,
                    "bytes": it.bytes,
                    "stored_bytes": it.stored_bytes,
                })
            }),
            last_check: state.last_check.as_ref().map(|it| json!({ "time": time(it.time), "sound": it.is_sound })),
            failure: state.failure.as_ref().map(
                |it| json!({ "time": time(it.time), "step": it.step, "cause": it.cause, "in_a_row": it.in_a_row }),
            ),
        }
    }
}

fn write_table(all: &[Status], now: i64, out: &mut dyn Write) -> io::Result<()> {
    let row = |status @ Status { job, state, .. }: &Status| {
        let success = state.last_success.as_ref();
        let check = state.last_check.as_ref().map(|it| if it.is_sound { ago(it.time, now) } else { "damage".into() });
        [
            shown(&job.name),
            status.health().name().into(),
            success.map_or("never".into(), |it| ago(it.time, now)),
            success.map_or("-".into(), |it| bytes(it.bytes)),
            success.map_or("-".into(), |it| bytes(it.stored_bytes)),
            check.unwrap_or("never".into()),
            job.every.as_ref().map_or("by hand".into(), ToString::to_string),
        ]
    };
    let head = ["JOB", "STATE", "LAST SUCCESS", "SIZE", "ADDED", "LAST CHECK", "RUNS"].map(String::from);
    let rows = Vec::from_iter(std::iter::once(head).chain(all.iter().map(row)));
    let [a, b, c, d, e, f] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count().min(255)).max().unwrap_or(0));
    rows.iter().try_for_each(|[job, health, success, size, added, check, runs]| {
        writeln!(out, "{job:a$}  {health:b$}  {success:c$}  {size:>d$}  {added:>e$}  {check:f$}  {runs}")
    })
}

/// What the table has no room for.
fn write_remarks(status: &Status, now: i64, is_quiet: bool, out: &mut dyn Write) -> io::Result<()> {
    let Status { job, state, .. } = status;
    let (name, at) = (shown(&job.name), |seconds| local(Time { seconds, nanos: 0 }));
    if let Some(started) = state.started.filter(|_| !is_quiet) {
        writeln!(out, "{name} has been running since {}", at(started))?;
    }
    match (&state.failure, &state.last_success) {
        (Some(failure), _) => {
            let times = if failure.in_a_row > 1 {
                format!(" {} times in a row, last", failure.in_a_row)
            } else {
                String::new()
            };
            writeln!(out, "{name} failed{times} on {}: {}", at(failure.time), failure.cause)
        }
        (None, None) if state.started.is_none() => {
            writeln!(out, "{name} has never run; try: sis run {}", quoted(&job.name))
        }
        (None, Some(success)) if status.is_late => {
            let doubt = if success.time > now { "the clock right" } else { "sis.timer enabled" };
            writeln!(out, "{name} is late: its last success was on {}; is {doubt}?", at(success.time))
        }
        _ => Ok(()),
    }
}

fn ago(time: i64, now: i64) -> String {
    const HOUR: i64 = 60 * 60;
    match now.saturating_sub(time) {
        age if age < -60 => "in the future".into(),
        age if age < 60 => "just now".into(),
        age if age < 2 * HOUR => format!("{} min ago", age / 60),
        age if age < 48 * HOUR => format!("{} h ago", age / HOUR),
        age => format!("{} days ago", age / (24 * HOUR)),
    }
}
