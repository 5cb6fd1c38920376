//! `sis run`

use std::io::{self, Write};
use std::path::PathBuf;

use serde::Serialize;

use super::limits::Limits;
use super::secret::{self, Passphrase};
use super::storing::NewSet;
use super::{Exit, Terminal};
use crate::archive::{Location, Report};
use crate::error::{Context, Result};
use crate::jobs::{Done, Job, JobFile, Options, Passphrases, Password, Run, Step, default_file};
use crate::monitor::Monitor;
use crate::text::{JsonArchive, bytes, count, shown};

/// Run jobs: hooks, backup, transfer, forget and a share of check
///
/// Jobs are in /etc/sis/jobs.toml for root, and for others in sis/jobs.toml in XDG_CONFIG_HOME or ~/.config. Each is a
/// table with the keys sources, archive, transfer-to, keep, transfer-keep, every, before, after, failed and
/// hook-timeout, and with others that are named as the flags are.
///
/// A job forgets only its own series, and nothing after a backup or transfer that was not whole. It fails if a disk is
/// not mounted, and never makes again an archive that it has had. Any failure runs its `failed` hook, with the cause in
/// SIS_ERROR.
#[derive(clap::Args)]
#[command(after_long_help = r#"A job file:
  [jobs.home]
  sources = ["~/"]
  exclude = [".cache/"]
  archive = "ssh://nas/backups/home"
  encrypt = true
  password-file = "~/.config/sis/key"
  keep = { last = 2, daily = 7, monthly = 12 }
  read-data-subset = "5%"
  every = "daily"
  failed = 'notify-send "The backup failed" "$SIS_ERROR"'

Examples:
  sis run home
  sis run --config jobs.toml --dry-run
  systemctl --user enable --now sis.timer"#)]
pub struct Args {
    /// The jobs to run, one after the other [default: all]
    #[arg(value_name = "JOB")]
    jobs: Vec<String>,

    /// Read the jobs from this file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Run only the jobs that have made no backup yet in this period of their `every`; the timer does this
    #[arg(long)]
    due: bool,

    /// Go on though a source is empty or a mount is gone, and expect no more there from now on
    #[arg(long)]
    accept_missing: bool,

    /// Say what the jobs would save, copy and forget; run no hook, and write nothing
    #[arg(long)]
    dry_run: bool,
}

impl Args {
    pub fn run(self, limits: &Limits, terminal: &Terminal) -> Result<Exit> {
        let path = self.config.clone().unwrap_or_else(default_file);
        // The timer may be enabled for every user, whether or not they have jobs.
        if self.due && self.config.is_none() && self.jobs.is_empty() && matches!(path.try_exists(), Ok(false)) {
            terminal.warn(&format!("there is no job file {}, so nothing is backed up", shown(&path)));
            return self.show(&[], terminal);
        }
        let file = JobFile::read(&path)?;
        let jobs = file.choose(&self.jobs)?;
        if self.due && jobs.iter().all(|job| job.every.is_none()) {
            terminal.warn("no job has an `every`, so none is ever due");
        }
        // A job's commands then mean the same from a shell as from the timer.
        std::env::set_current_dir(&file.directory).context("enter", &file.directory)?;
        let options = Options { dry_run: self.dry_run, accept_missing: self.accept_missing };
        let run = Run { options, only_if_due: self.due, passphrases: &passphrases, monitor: terminal };
        terminal.begin_verdicts();
        let mut runs = Vec::new();
        for job in jobs.into_iter().take_while(|_| !terminal.interrupted()) {
            limits.or_those_of(job).apply();
            let Some(done) = run.run(job) else { continue };
            done.failures.iter().for_each(|(_, error)| terminal.error(&format!("{}: {error}", shown(&job.name))));
            runs.push((job, done));
        }
        self.show(&runs, terminal)
    }

    fn show(&self, runs: &[(&Job, Done)], terminal: &Terminal) -> Result<Exit> {
        let jobs = Vec::from_iter(runs.iter().map(|(job, done)| JobInfo::new(job, done, self.dry_run)));
        let mut result = serde_json::json!({ "dry_run": self.dry_run, "jobs": jobs });
        if let Some(first) = jobs.iter().flat_map(|job| &job.failures).next() {
            result["error"] = first.cause.as_str().into();
        }
        terminal.summary(&result, |out| jobs.iter().try_for_each(|job| job.write(self.dry_run, out)))?;
        let exits = runs.iter().flat_map(|(_, done)| &done.failures).map(|(_, error)| match Exit::of(error) {
            Exit::Usage => Exit::Failed,
            other => other,
        });
        let exits = Vec::from_iter(exits.chain(terminal.interrupted().then_some(Exit::Interrupted)));
        let by_gravity = [Exit::Interrupted, Exit::Damage, Exit::Failed, Exit::LeftOut];
        Ok(by_gravity.into_iter().find(|exit| exits.contains(exit)).unwrap_or(Exit::Done))
    }
}

/// A passphrase from the environment may be meant for another job.
fn passphrases(job: &Job) -> Result<Passphrases> {
    let given = |Password { file, command }: &Password| {
        secret::given_within(job.hooks.timeout, file.as_deref(), command.as_deref())
    };
    let archive = match given(&job.password)? {
        Some(own) => own,
        None => Passphrase { password_file: None, password_command: None }.unlock()?.if_needed().asked_once(),
    };
    Ok(Passphrases { archive, copies: given(&job.to_password)? })
}

#[derive(Serialize)]
struct JobInfo<'a> {
    job: &'a str,
    #[serde(flatten)]
    archive: JsonArchive,
    ok: bool,
    backup: Option<NewSet<'a>>,
    /// Whether `backup` is an earlier set, which stands for this one.
    skipped: bool,
    transfers: Vec<TransferInfo>,
    forgets: Vec<ForgetInfo>,
    check: Option<&'a Report>,
    failures: Vec<FailureInfo>,
}

#[derive(Serialize)]
struct TransferInfo {
    #[serde(flatten)]
    archive: JsonArchive,
    copied: Vec<u64>,
    new_bytes: u64,
}

#[derive(Serialize)]
struct ForgetInfo {
    #[serde(flatten)]
    archive: JsonArchive,
    forgotten: Vec<u64>,
    freed_bytes: u64,
}

#[derive(Serialize)]
struct FailureInfo {
    step: Step,
    cause: String,
}

impl<'a> JobInfo<'a> {
    fn new(job: &'a Job, done: &'a Done, dry_run: bool) -> Self {
        let named = |location: &Location| JsonArchive(location.path().into());
        let transfers = done.transfers.iter().map(|(to, summary)| TransferInfo {
            archive: named(to),
            copied: summary.copied.iter().map(|copied| copied.set.number).collect(),
            new_bytes: summary.copied.iter().map(|copied| copied.new_bytes).sum(),
        });
        let forgets = done.forgets.iter().map(|(archive, summary)| ForgetInfo {
            archive: named(archive),
            forgotten: summary.forgotten.iter().map(|(number, _)| *number).collect(),
            freed_bytes: summary.freed_bytes,
        });
        let failures = done.failures.iter().map(|(step, error)| FailureInfo { step: *step, cause: error.to_string() });
        Self {
            job: &job.name,
            archive: named(&job.archive),
            ok: done.failures.is_empty(),
            backup: done.backup.as_ref().map(|backup| NewSet::new(&backup.added, dry_run)),
            skipped: done.backup.as_ref().is_some_and(|backup| backup.added.is_skipped),
            transfers: transfers.collect(),
            forgets: forgets.collect(),
            check: done.check.as_ref(),
            failures: failures.collect(),
        }
    }

    fn write(&self, dry_run: bool, out: &mut dyn Write) -> io::Result<()> {
        let mut steps = Vec::new();
        self.write_steps(dry_run, &mut steps)?;
        match self.failures.first() {
            Some(failure) => writeln!(out, "{}: failed at {}", shown(self.job), failure.step.name())?,
            None => writeln!(out, "{}: {}", shown(self.job), if dry_run { "dry run" } else { "done" })?,
        }
        String::from_utf8_lossy(&steps).lines().try_for_each(|line| writeln!(out, "  {line}"))
    }

    fn write_steps(&self, dry_run: bool, out: &mut dyn Write) -> io::Result<()> {
        if let Some(set) = &self.backup {
            set.write(&shown(&self.archive.0), out)?;
        }
        for TransferInfo { archive, copied, new_bytes } in &self.transfers {
            let (sets, to) = (count(copied.len() as u64, "set"), shown(&archive.0));
            if dry_run {
                writeln!(out, "Would copy the new set and {sets} more to {to}")?;
            } else {
                writeln!(out, "Copied {sets} to {to}; {} was new to it", bytes(*new_bytes))?;
            }
        }
        for ForgetInfo { archive, forgotten, freed_bytes } in &self.forgets {
            let (sets, freed, archive) = (sets(forgotten), bytes(*freed_bytes), shown(&archive.0));
            if dry_run {
                writeln!(out, "Would forget {sets} in {archive}, and more if the new set pushes any out")?;
            } else {
                writeln!(out, "Forgot {sets}, and freed {freed} in {archive}")?;
            }
        }
        if let Some(report) = self.check {
            let (sets, found) = (count(report.sets, "set"), if report.is_sound() { "no damage" } else { "damaged" });
            match &report.subset {
                Some(read) => {
                    let (packs, of, size) = (read.packs, count(read.of_packs, "pack"), bytes(read.bytes));
                    writeln!(out, "Checked the structure of {sets}, and read {packs} of {of}, {size}: {found}")?
                }
                None => writeln!(out, "Checked {sets}, {}: {found}", bytes(report.bytes))?,
            }
        }
        Ok(())
    }
}

fn sets(numbers: &[u64]) -> String {
    let listed = crate::text::some(numbers.iter().map(u64::to_string));
    match numbers.len() {
        0 => "0 sets".into(),
        1 => format!("set {listed}"),
        _ => format!("sets {listed}"),
    }
}
