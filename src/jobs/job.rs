//! One job, and its keys in the job file.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use super::every::Every;
use super::home;
use super::hooks::{DEFAULT_TIMEOUT, Hooks};
use super::table::Table;
use crate::archive::retention::{GroupBy, Period, Policy};
use crate::archive::sets::tags;
use crate::archive::{DEFAULT_LEVEL, Location, MAX_LEVEL, Settings, Share};
use crate::backup::Request;
use crate::error::Result;
use crate::source::directory::Sources;
use crate::source::stream::Stream;
use crate::text::{parse_age, parse_duration, parse_percent, parse_rate, parse_size, quoted};

/// Where a passphrase comes from, if the job says so.
pub struct Password {
    pub file: Option<PathBuf>,
    pub command: Option<OsString>,
}

pub struct Job {
    pub name: String,
    pub archive: Location,
    /// Without what the files of patterns and of sources have, which are read at each run.
    pub backup: Request,
    pub exclude_from: Vec<PathBuf>,
    pub files_from: Vec<PathBuf>,
    pub password: Password,

    pub transfer_to: Vec<Location>,
    pub to_password: Password,
    pub decrypt: bool,

    pub keep: Policy,
    /// The rules for the archives in `transfer_to`.
    pub transfer_keep: Policy,
    pub grace: Option<Duration>,
    pub share: Option<Share>,

    pub every: Option<Every>,
    pub hooks: Hooks,

    pub wait: Option<Duration>,
    pub limit_upload: Option<u64>,
    pub limit_download: Option<u64>,
    pub no_cache: bool,
}

impl Job {
    /// Relative paths start at `directory`.
    pub(super) fn read(name: String, keys: &mut Table, directory: &Path) -> Result<Self> {
        let path = |text: &str| home::path(text, directory);
        let archive = keys.one("archive", |text| location(text, directory))?;
        let (group_by, hooks) = (group_by(keys)?, hooks(keys)?);
        let mut job = Self {
            archive: archive.clone().unwrap_or(Location::new("")),
            backup: request(keys, directory, hooks.timeout)?,
            exclude_from: keys.list("exclude-from", path)?,
            files_from: keys.list("files-from", path)?,
            password: password(keys, "password", directory)?,
            transfer_to: keys.list("transfer-to", |text| location(text, directory))?,
            to_password: password(keys, "to-password", directory)?,
            decrypt: keys.flag("decrypt")?,
            keep: policy(keys.section("keep")?, group_by)?,
            transfer_keep: policy(keys.section("transfer-keep")?, group_by)?,
            grace: keys.one("grace", parse_duration)?,
            share: keys.one("read-data-subset", Share::from_str)?,
            every: keys.one("every", Every::from_str)?,
            hooks,
            wait: keys.one("wait", parse_duration)?,
            limit_upload: keys.one("limit-upload", parse_rate)?,
            limit_download: keys.one("limit-download", parse_rate)?,
            no_cache: keys.flag("no-cache")?,
            name,
        };
        keys.finish("Keys are named as the flags are.")?;
        job.backup.settings.encrypt |= job.password.is_given();
        let flaw = if archive.is_none() { Some("has no `archive`") } else { job.flaw() };
        match flaw {
            Some(flaw) => Err(keys.error(format!("the job {} {flaw}", quoted(&job.name)))),
            None => Ok(job),
        }
    }

    /// What is wrong with the keys taken together.
    fn flaw(&self) -> Option<&'static str> {
        let has_sources = !self.backup.sources.named.is_empty() || !self.files_from.is_empty();
        let has_two = |password: &Password| password.file.is_some() && password.command.is_some();
        Some(match &self.backup.stream {
            _ if self.name.is_empty() || self.name.contains('\0') => "needs a name",
            Some(Stream { command: None, .. }) => "has a `stdin-filename`, but no `stdin-from-command`",
            Some(_) if has_sources => "has both sources and a `stdin-from-command`; make two jobs of it",
            None if !has_sources => "has neither `sources` nor a `stdin-from-command`",
            _ if has_two(&self.password) || has_two(&self.to_password) => "has both a password file and a command",
            _ if self.decrypt && self.to_password.is_given() => "has both `decrypt` and a passphrase for its copies",
            _ if self.transfer_to.iter().any(|to| to.path() == self.archive.path()) => "transfers to its own archive",
            _ if self.transfer_to.is_empty() && !self.transfer_keep.is_empty() => {
                "has `transfer-keep`, but no `transfer-to`"
            }
            _ => return None,
        })
    }
}

impl Password {
    pub fn is_given(&self) -> bool {
        self.file.is_some() || self.command.is_some()
    }
}

fn request(keys: &mut Table, directory: &Path, patience: Duration) -> Result<Request> {
    let size = |text: &str| parse_size(text).ok_or("it must be a size such as 500M or 2G");
    let sources = Sources {
        named: keys.list("sources", |text| home::path(text, directory))?,
        listed: Vec::new(),
        excludes: keys.list("exclude", words)?,
        exclude_caches: keys.flag("exclude-caches")?,
        exclude_if_present: keys.list("exclude-if-present", words)?,
        exclude_larger_than: keys.one("exclude-larger-than", size)?,
        one_file_system: keys.flag("one-file-system")?,
        read_special: keys.flag("read-special")?,
    };
    let (command, filename) = (keys.one("stdin-from-command", words)?, keys.one("stdin-filename", words)?);
    let is_stream = command.is_some() || filename.is_some();
    Ok(Request {
        sources,
        stream: is_stream.then_some(Stream { command, filename, patience: Some(patience) }),
        name: keys.one("name", words)?,
        host: keys.one("host", words)?,
        tags: keys.list("tag", |tag| tags::parse(&[tag.into()]).map(|_| tag.into()))?,
        as_path: keys.one("as-path", |text| home::path(text, directory))?,
        ignore_inode: keys.flag("ignore-inode")?,
        snapshot: keys.flag("snapshot")?,
        rehash: keys.flag("rehash")?,
        skip_if_unchanged: keys.flag("skip-if-unchanged")?,
        refuse_empty: true,
        settings: settings(keys)?,
    })
}

fn settings(keys: &mut Table) -> Result<Settings> {
    let level = |text: &str| {
        let level = text.parse().ok().filter(|level| (1..=MAX_LEVEL).contains(level));
        level.ok_or_else(|| format!("it must be a number from 1 to {MAX_LEVEL}"))
    };
    Ok(Settings {
        level: keys.one("level", level)?.unwrap_or(DEFAULT_LEVEL),
        parity: keys.one("parity", parse_percent)?,
        encrypt: keys.flag("encrypt")?,
        deltas: !keys.flag("no-delta")?,
        create: !keys.flag("no-create")?,
        dry_run: false,
    })
}

/// By default tags tell series apart too, so that two jobs of one source can each have their own sets.
fn group_by(keys: &mut Table) -> Result<GroupBy> {
    let parts = keys.list("group-by", |text| GroupBy::from_str(text).map(|_| text.to_owned()))?;
    if parts.is_empty() {
        return Ok(GroupBy { tag: true, ..GroupBy::default() });
    }
    parts.join(",").parse().map_err(|why: String| keys.error(why))
}

fn policy(mut keys: Table, group_by: GroupBy) -> Result<Policy> {
    let mut periods = Vec::new();
    for period in Period::ALL {
        let count =
            keys.one(period.name(), |text| text.parse::<u32>().map_err(|_| "it must be a number, 0 or more"))?;
        periods.extend(count.filter(|&count| count > 0).map(|count| (period, count)));
    }
    let policy = Policy { periods, within: keys.one("within", parse_age)?, tags: keys.list("tag", words)?, group_by };
    keys.finish("The rules are named as the --keep flags are.")?;
    Ok(policy)
}

fn hooks(keys: &mut Table) -> Result<Hooks> {
    let timeout =
        |text: &str| parse_duration(text).ok().filter(|it| !it.is_zero()).ok_or("it must be a time such as 10m");
    Ok(Hooks {
        before: keys.list("before", words)?,
        after: keys.list("after", words)?,
        failed: keys.list("failed", words)?,
        timeout: keys.one("hook-timeout", timeout)?.unwrap_or(DEFAULT_TIMEOUT),
    })
}

fn password(keys: &mut Table, prefix: &str, directory: &Path) -> Result<Password> {
    Ok(Password {
        file: keys.one(&format!("{prefix}-file"), |text| home::path(text, directory))?,
        command: keys.one(&format!("{prefix}-command"), words)?,
    })
}

fn location(text: &str, directory: &Path) -> Result<Location, &'static str> {
    let location = Location::new(text);
    if location.is_standard() {
        Err("a job cannot write to a pipe")
    } else if text.trim() != text {
        Err("it has a space at its start or end")
    } else if location.is_shared() || text.contains("://") {
        Ok(location)
    } else if location.looks_remote() {
        Err("for another machine write ssh://HOST/PATH or sftp://HOST/PATH, and for a local file begin with ./")
    } else {
        home::path(text, directory).map(Location::new)
    }
}

/// Any text but none.
fn words<T: for<'t> From<&'t str>>(text: &str) -> Result<T, &'static str> {
    if text.trim().is_empty() { Err("it is empty") } else { Ok(text.into()) }
}
