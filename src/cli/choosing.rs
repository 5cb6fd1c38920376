//! The flags that choose sets, which every command that reads sets has.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use super::describe::{SetInfo, timestamp};
use super::moment;
use crate::archive::sets::{Sets, tags};
use crate::archive::{Archive, Choice, Filter, Set};
use crate::error::{Error, Result};
use crate::text::count;
use crate::tree::Time;

#[derive(clap::Args)]
#[command(next_help_heading = "Choosing sets")]
pub struct Choosing {
    /// Only the sets of this host; may be repeated
    #[arg(long, value_name = "NAME")]
    host: Vec<OsString>,

    /// Only the sets that have this tag, or with A,B those that have both; may be repeated
    #[arg(long, value_name = "TAG")]
    tag: Vec<String>,

    /// Only the sets that have this path, or a stream of this name, as a source; may be repeated
    #[arg(long = "source", value_name = "PATH")]
    sources: Vec<PathBuf>,

    /// Only the sets up to this time: 2026-12-01, '2026-12-01 14:00', yesterday, or an age such as 3d
    ///
    /// A command that takes one set then takes the last of them. A date means the end of that day, in local time.
    #[arg(long, value_name = "TIME", value_parser = moment::parse)]
    at: Option<Time>,
}

impl Choosing {
    pub fn filter(&self) -> Result<Filter> {
        for list in &self.tag {
            tags::parse(std::slice::from_ref(list))?;
        }
        let sources = self.sources.iter().flat_map(|source| spellings(source)).collect();
        Ok(Filter { hosts: self.host.clone(), tags: self.tag.clone(), sources, until: self.at })
    }

    /// The same flags, for another run of sis.
    pub fn arguments(&self) -> Vec<OsString> {
        let mut flags = Vec::from_iter(self.host.iter().map(|host| ("--host=", host.clone())));
        flags.extend(self.tag.iter().map(|tag| ("--tag=", tag.into())));
        flags.extend(self.sources.iter().map(|source| ("--source=", source.into())));
        flags.extend(self.at.and_then(timestamp).map(|at| ("--at=", format!("{at:.9}").into())));
        flags.into_iter().map(|(flag, value)| OsString::from_iter([flag.into(), value])).collect()
    }
}

/// The one set that is meant. Where `latest` had several series to take it from, a note says which it is.
pub fn one(archive: &Archive, choice: &Choice, filter: &Filter) -> Result<Set> {
    if filter.is_empty() && *choice != Choice::Latest {
        return archive.set(choice);
    }
    let sets = match archive.sets() {
        // The others are only read for the note, and trouble with them must not keep this one from being used.
        Err(error) if filter.is_empty() && !matches!(error, Error::Interrupted) => return archive.set(choice),
        other => other?,
    };
    one_among(archive, &sets, choice, filter)
}

/// As [`one`], for a caller that has read the archive's `sets`.
pub fn one_among(archive: &Archive, sets: &Sets, choice: &Choice, filter: &Filter) -> Result<Set> {
    let set = archive.choose(sets, choice, filter)?;
    let rivals = filter.narrow(&archive.blobs, sets)?.sound;
    let series = count_series(&rivals);
    if *choice == Choice::Latest && series > 1 {
        let sets = count(rivals.len() as u64, "set");
        archive.monitor().note(&format!(
            "of {sets} in {series} series, the latest is set {}; --host, --source or --tag chooses another",
            SetInfo(&set)
        ));
    }
    Ok(set)
}

/// As [`one`], for `--delete`. The set of another host or source would have all in DEST deleted.
pub fn one_beyond_doubt(archive: &Archive, choice: &Choice, filter: &Filter) -> Result<Set> {
    if *choice != Choice::Latest {
        return one(archive, choice, filter);
    }
    let sets = archive.sets()?;
    let set = archive.choose(&sets, choice, filter)?;
    match count_series(&filter.narrow(&archive.blobs, &sets)?.sound) {
        series @ 2.. => Err(Error::Usage(format!(
            "--delete will not choose among {series} series; give --host, --source, --tag or --set. The latest is \
             set {}",
            SetInfo(&set)
        ))),
        _ => Ok(set),
    }
}

fn count_series(sets: &[Set]) -> usize {
    BTreeSet::from_iter(sets.iter().map(|set| set.origin.lineage())).len()
}

/// A set has its sources without symlinks, but they may be another machine's or be gone. A stream has a bare name.
fn spellings(source: &Path) -> Vec<PathBuf> {
    let mut plain = PathBuf::new();
    for component in std::path::absolute(source).unwrap_or_default().components() {
        match component {
            Component::ParentDir => drop(plain.pop()),
            other => plain.push(other),
        }
    }
    [source.to_owned(), plain].into_iter().chain(source.canonicalize()).collect()
}
