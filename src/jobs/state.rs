//! What a job remembers between runs, and the lock that lets one run at a time. Times are seconds since 1970.

use std::collections::BTreeSet;
use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::clock::Clock;
use super::job::Job;
use crate::archive::Location;
use crate::error::{Context, Error, JobError, Result};
use crate::text::{hex, shown};
use crate::{lists, xdg};

const LONGEST: u64 = 16 << 20;
/// `sis status` holds the lock for a moment, so a run asks for it this often, with a pause between.
const LOCK_TRIES: u32 = 25;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// The part of a run that failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Step {
    Before,
    Backup,
    Transfer,
    Forget,
    Check,
    After,
    /// The run as a whole, with its lock and its state.
    #[serde(other)]
    Run,
}

impl Step {
    pub fn name(self) -> &'static str {
        match self {
            Step::Before => "before",
            Step::Backup => "backup",
            Step::Transfer => "transfer",
            Step::Forget => "forget",
            Step::Check => "check",
            Step::After => "after",
            Step::Run => "run",
        }
    }
}

/// Fields that a later sis adds have their defaults in an older file.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// When the run began that has not ended.
    pub started: Option<i64>,
    /// When the last run began that got as far as a set.
    pub last_backup: Option<i64>,
    pub last_success: Option<Success>,
    pub last_check: Option<Check>,
    /// Of the last run that ended.
    pub failure: Option<Failure>,
    pub clock: Clock,
    /// A hash of the host and the sources of its last set.
    pub lineage: Option<String>,
    /// Those that the job has had, and so never makes again.
    archives: BTreeSet<String>,
    /// The mount points that its sources and local archives were on.
    pub mounts: BTreeSet<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Success {
    /// When the run began.
    pub time: i64,
    pub seconds: u64,
    pub set: u64,
    pub files: u64,
    pub bytes: u64,
    pub stored_bytes: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Check {
    pub time: i64,
    pub is_sound: bool,
    /// The last part that was read, if the job reads the archive in parts.
    pub part: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Failure {
    pub time: i64,
    pub step: Step,
    pub cause: String,
    /// How many runs have failed since the last success.
    pub in_a_row: u64,
}

impl State {
    /// Stands in for one that is lost. That the job has had its archives is the safe guess.
    pub fn replacement(job: &Job) -> Self {
        Self { archives: job.transfer_to.iter().chain([&job.archive]).map(key_of).collect(), ..Self::default() }
    }

    pub fn has_had(&self, archive: &Location) -> bool {
        self.archives.contains(&key_of(archive))
    }

    pub fn remember(&mut self, archive: &Location) {
        self.archives.insert(key_of(archive));
    }

    pub fn knows_of_damage(&self) -> bool {
        self.last_check.as_ref().is_some_and(|check| !check.is_sound)
    }

    pub fn fail(&mut self, time: i64, step: Step, cause: String) {
        let in_a_row = self.failure.as_ref().map_or(0, |failure| failure.in_a_row).saturating_add(1);
        self.failure = Some(Failure { time, step, cause, in_a_row });
    }

    /// For when no run has the lock: one that has not ended then never will. Says whether there was one.
    pub fn give_up_unended(&mut self) -> bool {
        let Some(time) = self.started.take() else { return false };
        self.fail(time, Step::Run, JobError::CutOff.to_string());
        true
    }
}

/// The same with and without a final slash.
fn key_of(archive: &Location) -> String {
    shown(archive.path().components().collect::<PathBuf>())
}

pub fn directory() -> Result<PathBuf> {
    xdg::directory("XDG_STATE_HOME", ".local/state")
        .ok_or_else(|| Error::Usage("jobs have no place to remember their runs in; set HOME or XDG_STATE_HOME".into()))
}

/// The files of one job with one archive.
pub struct StateFile {
    directory: PathBuf,
    path: PathBuf,
}

/// What a look at a job's lock shows.
pub enum Probe {
    Running,
    /// No run starts while this is held.
    Idle(#[expect(dead_code, reason = "it holds the lock")] Option<File>),
}

impl StateFile {
    pub fn of(job: &Job) -> Result<Self> {
        let directory = directory()?;
        let hash = blake3::hash(format!("{}\0{}", job.name, key_of(&job.archive)).as_bytes());
        let plain: String = job.name.chars().take(40).map(|c| if c.is_alphanumeric() { c } else { '_' }).collect();
        Ok(Self { path: directory.join(format!("{plain}-{}.json", hex(&hash.as_bytes()[..8]))), directory })
    }

    /// That of a job which has never run, if there is none.
    pub fn read(&self) -> Result<State> {
        let parse = |file| Ok::<_, io::Error>(serde_json::from_slice(&lists::read_from(file, LONGEST)?)?);
        match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(State::default()),
            opened => opened.and_then(parse).context("read the job's state in", &self.path),
        }
    }

    /// Whole or not at all, and durably. Only the holder of the lock writes.
    pub fn write(&self, state: &State) -> Result<()> {
        let write = || {
            let unfinished = self.path.with_extension("new");
            let mut file = private(&unfinished)?;
            file.set_len(0)?;
            file.write_all(&serde_json::to_vec_pretty(state)?)?;
            file.sync_all()?;
            std::fs::rename(unfinished, &self.path)?;
            crate::tree::create::sync_directory(File::open(&self.directory)?)
        };
        let outcome = write();
        // A length takes no room, so even a full disk can record that the state is out of date.
        let _ = private(&self.lock_path()).and_then(|lock| lock.set_len(outcome.is_err().into()));
        outcome.context("write the job's state to", &self.path)
    }

    /// Fails if the last write did.
    pub fn require_current(&self) -> Result<()> {
        let is_stale = self.lock_path().metadata().is_ok_and(|lock| lock.len() > 0);
        if is_stale { Err(JobError::Unrecorded(shown(&self.directory)).into()) } else { Ok(()) }
    }

    fn lock_path(&self) -> PathBuf {
        self.path.with_extension("lock")
    }

    /// `None` if another run has it. It is held until the file is closed.
    pub fn lock(&self) -> Result<Option<File>> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.directory).context("create", &self.directory)?;
        let path = self.lock_path();
        let file = private(&path).context("create", &path)?;
        for _ in 0..LOCK_TRIES {
            match file.try_lock() {
                Ok(()) => return Ok(Some(file)),
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
                Err(TryLockError::Error(error)) => return Err(error).context("lock", &path),
            }
        }
        Ok(None)
    }

    pub fn probe(&self) -> Probe {
        match File::open(self.lock_path()).ok() {
            Some(file) if matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)) => Probe::Running,
            file => Probe::Idle(file),
        }
    }
}

fn private(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(false).mode(0o600).open(path)
}
