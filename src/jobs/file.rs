//! The job file: where it is, its text as editors save it, and its jobs.

use std::path::{Path, PathBuf};

use super::job::Job;
use super::table::{Document, nearest};
use super::{rivals, trust};
use crate::error::{Context, Error, Result};
use crate::text::{quoted, shown, some};
use crate::{lists, xdg};

const SYSTEM_FILE: &str = "/etc/sis/jobs.toml";
const LONGEST: u64 = 1 << 20;

/// Root has the system's, unless there is none and it has one as other users do.
pub fn default_file() -> PathBuf {
    let own = xdg::directory("XDG_CONFIG_HOME", ".config").map(|directory| directory.join("jobs.toml"));
    let is_root = uzers::get_effective_uid() == 0;
    own.filter(|own| !is_root || own.exists() && !Path::new(SYSTEM_FILE).exists()).unwrap_or(SYSTEM_FILE.into())
}

pub struct JobFile {
    path: PathBuf,
    /// Relative paths start here.
    pub directory: PathBuf,
    /// In the order of the file.
    pub jobs: Vec<Job>,
}

impl JobFile {
    pub fn read(path: &Path) -> Result<Self> {
        let absolute = std::path::absolute(path).context("read", path)?;
        if absolute.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound) {
            return Err(Error::Usage(format!("there is no job file {}; `sis help run` shows one", shown(path))));
        }
        let bytes = lists::read_from(trust::open(&absolute)?, LONGEST).context("read", path)?;
        let directory = absolute.parent().unwrap_or(&absolute).canonicalize().context("read", path)?;
        let text = text_of(&bytes, path)?;
        let mut top = Document { path, text: &text }.parse()?;
        let tables = top.section("jobs")?;
        top.finish("A job begins with a line such as [jobs.home], and its keys follow that.")?;
        let mut jobs = Vec::new();
        for (name, mut table) in tables.tables()? {
            let job = Job::read(name, &mut table, &directory)?;
            rivals::require_none(&job, &jobs).map_err(|why| table.error(why))?;
            jobs.push(job);
        }
        Ok(Self { path: path.to_owned(), jobs, directory })
    }

    /// All, if there are no `names`.
    pub fn choose(&self, names: &[String]) -> Result<Vec<&Job>> {
        let (path, all) = (shown(&self.path), || self.jobs.iter().map(|job| job.name.as_str()));
        if self.jobs.is_empty() {
            return Err(Error::Usage(format!("{path} has no jobs; `sis help run` shows one")));
        }
        let unknown = |name: &String| {
            let hint = match nearest(name, all()) {
                Some((near, true)) => format!("did you mean {}?", quoted(near)),
                _ => format!("it has {}", some(all().map(quoted))),
            };
            Error::Usage(format!("{path} has no job {}; {hint}", quoted(name)))
        };
        let mut chosen = Vec::from_iter(self.jobs.iter().filter(|_| names.is_empty()));
        for name in names {
            if chosen.iter().all(|job| job.name != *name) {
                chosen.push(self.jobs.iter().find(|job| job.name == *name).ok_or_else(|| unknown(name))?);
            }
        }
        Ok(chosen)
    }
}

/// With line ends that a shell understands, as hooks may have several lines.
fn text_of(bytes: &[u8], path: &Path) -> Result<String> {
    let text = String::from_utf8(lists::decoded(bytes)).map_err(|error| {
        let document = Document { path, text: &String::from_utf8_lossy(error.as_bytes()) };
        document.error(error.utf8_error().valid_up_to(), "this is not UTF-8; save the file in that encoding")
    })?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
