//! Starting a filter that outlives the command. It is a second run of this program, which writes its result as JSON
//! and closes its output once the mount is ready.

use std::ffi::OsString;
use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};

use serde::Deserialize;

use crate::archive::backend::limit::DOWNLOAD;
use crate::error::{Context, Error, MountError, Result};
use crate::monitor::Monitor;
use crate::sys::process::this_program;

#[derive(Deserialize)]
struct StartReport {
    error: Option<String>,
    warnings: Vec<String>,
}

/// Mounts a stub volume, and returns once it is ready. The caller must not hold the volume's lock.
pub fn mount_in_background(volume: &Path, read_only: bool, monitor: &dyn Monitor) -> Result<()> {
    let flags = if read_only { &["--read-only", "--"][..] } else { &["--"] };
    let mut command = filter_command();
    // A fill is given its passphrases later, and forgets them at its end.
    command.args(flags).arg(volume).env_remove("SIS_PASSWORD");
    start(command, volume, monitor)
}

/// Mounts an archive on `path`, and returns once it is ready. The filter itself gets the passphrase, and the
/// flags that make a `choice` of sets.
pub fn mount_archive_in_background(
    archive: &Path,
    password_file: Option<&Path>,
    choice: &[OsString],
    path: &Path,
    monitor: &dyn Monitor,
) -> Result<()> {
    let mut command = filter_command();
    if let Some(file) = password_file {
        command.arg("--password-file").arg(file);
    }
    command.args(choice).arg("--").arg(archive).arg(path);
    start(command, path, monitor)
}

/// Returns `sis mount` as a filter, with this process's limits.
fn filter_command() -> Command {
    let mut command = this_program();
    command.args(["mount", "--detach", "--json"]).stdout(Stdio::piped()).stderr(Stdio::null());
    if crate::archive::is_cache_disabled() {
        command.arg("--no-cache");
    }
    if let Some(rate) = DOWNLOAD.rate() {
        command.arg(format!("--limit-download={}", rate.div_ceil(1024)));
    }
    command
}

/// Runs a filter until `path` is mounted.
fn start(mut command: Command, path: &Path, monitor: &dyn Monitor) -> Result<()> {
    crate::sys::mounts::require_proc().context("start the filter for", path)?;
    let mut filter = command.spawn().context("start the filter for", path)?;
    let mut output = Vec::new();
    if let Some(mut pipe) = filter.stdout.take() {
        pipe.read_to_end(&mut output).context("start the filter for", path)?;
    }
    let outcome = serde_json::from_slice::<StartReport>(&output).ok();
    outcome.iter().flat_map(|outcome| &outcome.warnings).for_each(|warning| monitor.warn(warning));
    if let Some(StartReport { error: None, .. }) = outcome {
        return Ok(());
    }
    let status = filter.wait().context("wait for the filter of", path)?;
    monitor.proceed()?;
    Err(match outcome.and_then(|outcome| outcome.error) {
        Some(message) => Error::Filter(message),
        None => MountError::Refused(format!("the filter ended ({status})")).at(path),
    })
}
