//! The jobs' status in Prometheus's text format.

use std::io::{self, Write};

use crate::jobs::{Health, Status};

/// A gauge's name after `sis_job_`, its help, and a job's value if it has one.
type Gauge = (&'static str, &'static str, fn(&Status) -> Option<i128>);

const GAUGES: &[Gauge] = &[
    ("ok", "1 unless the job has failed, is late or has never run.", |it| Some((it.health() == Health::Ok).into())),
    ("failed", "1 if the last run failed.", |it| Some(it.state.failure.is_some().into())),
    ("late", "1 if the last success is too old.", |it| Some(it.is_late.into())),
    ("running", "1 while a run is going on.", |it| Some(it.state.started.is_some().into())),
    // An alert on its age must fire for a job that has never succeeded, so it is 0 and not absent then.
    ("last_success_timestamp_seconds", "When the last run that succeeded began, or 0.", |it| {
        Some(it.state.last_success.as_ref().map_or(0, |success| success.time).into())
    }),
    ("last_success_duration_seconds", "How long that run took.", |it| {
        Some(it.state.last_success.as_ref()?.seconds.into())
    }),
    ("last_success_files", "The files in its set.", |it| Some(it.state.last_success.as_ref()?.files.into())),
    ("last_success_bytes", "The size of those files.", |it| Some(it.state.last_success.as_ref()?.bytes.into())),
    ("last_success_stored_bytes", "What it added to the archive.", |it| {
        Some(it.state.last_success.as_ref()?.stored_bytes.into())
    }),
    ("last_check_timestamp_seconds", "When the last check ended.", |it| {
        Some(it.state.last_check.as_ref()?.time.into())
    }),
    ("last_check_sound", "1 if it found no damage.", |it| Some(it.state.last_check.as_ref()?.is_sound.into())),
];

/// The label is `name`, because Prometheus uses `job` itself.
pub fn write(all: &[Status], out: &mut dyn Write) -> io::Result<()> {
    for (gauge, help, value_of) in GAUGES {
        writeln!(out, "# HELP sis_job_{gauge} {help}\n# TYPE sis_job_{gauge} gauge")?;
        for status in all {
            if let Some(value) = value_of(status) {
                let name = status.job.name.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
                writeln!(out, "sis_job_{gauge}{{name=\"{name}\"}} {value}")?;
            }
        }
    }
    Ok(())
}
