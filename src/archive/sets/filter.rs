//! Choosing sets by what they say of themselves.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::attachments::all_sources;
use super::read::{Choice, Sets};
use super::set::Set;
use super::tags;
use crate::archive::blobs::Blobs;
use crate::error::{ArchiveError, Error, Result};
use crate::text::quoted;
use crate::tree::Time;

/// A set must match one value of each field that has any. So the default matches all sets.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Filter {
    pub hosts: Vec<OsString>,
    /// Each may be a list such as `a,b`, and a set must then have all of it.
    pub tags: Vec<String>,
    /// Each is an absolute path, or the name of a stream's file.
    pub sources: Vec<PathBuf>,
    /// The last moment at which a set may have begun.
    pub until: Option<Time>,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The flags that it stands for, as messages name them.
    pub fn flags(&self) -> String {
        let flags = [
            ("--host", !self.hosts.is_empty()),
            ("--tag", !self.tags.is_empty()),
            ("--source", !self.sources.is_empty()),
            ("--at", self.until.is_some()),
        ];
        Vec::from_iter(flags.into_iter().filter(|(_, is_given)| *is_given).map(|(flag, _)| flag)).join(" and ")
    }

    pub fn matches(&self, blobs: &Blobs, set: &Set) -> Result<bool> {
        let origin = &set.origin;
        let has_host = self.hosts.is_empty() || self.hosts.contains(&origin.host);
        let has_tags = self.tags.is_empty() || self.tags.iter().any(|list| tags::has_all(&origin.tags, list));
        Ok(has_host
            && has_tags
            && !self.is_too_late(set)
            && (self.sources.is_empty() || self.has_source(blobs, set)?))
    }

    fn is_too_late(&self, set: &Set) -> bool {
        self.until.is_some_and(|until| set.origin.time > until)
    }

    /// The root of several sources is none itself: a set of one file in a directory is no backup of that directory.
    fn has_source(&self, blobs: &Blobs, set: &Set) -> Result<bool> {
        let root = &set.origin.root;
        if set.origin.sources.is_empty() {
            return Ok(self.sources.contains(root));
        }
        let base = if root.is_absolute() { root } else { Path::new("") };
        let wanted = Vec::from_iter(self.sources.iter().filter_map(|source| source.strip_prefix(base).ok()));
        Ok(!wanted.is_empty() && all_sources(blobs, set)?.iter().any(|source| wanted.contains(&source.as_path())))
    }

    /// The sets that match, and the damaged ones, of which nothing is known.
    pub fn narrow(&self, blobs: &Blobs, sets: &Sets) -> Result<Sets> {
        let mut sound = Vec::new();
        for set in &sets.sound {
            if self.matches(blobs, set)? {
                sound.push(set.clone());
            }
        }
        Ok(Sets { sound, damaged: sets.damaged.clone() })
    }

    /// The number that a choice means among the sets that match. That set exists, but may be damaged.
    pub fn resolve(&self, blobs: &Blobs, sets: &Sets, choice: &Choice) -> Result<u64> {
        let objects = &blobs.objects;
        if self.is_empty() {
            return sets.resolve(objects, choice);
        }
        let matching = self.narrow(blobs, sets)?;
        if *choice == Choice::Latest {
            return self.last(blobs, sets, &matching.sound);
        }
        match matching.resolve(objects, choice) {
            Err(Error::Archive { problem: ArchiveError::NoSuchSet { .. }, .. }) => {
                let (number, flags) = (sets.resolve(objects, choice)?, self.flags());
                Err(Error::Usage(format!("set {number} is not among the sets that match {flags}")))
            }
            other => other,
        }
    }

    /// An older set never stands in for a damaged one that may be the last to match.
    fn last(&self, blobs: &Blobs, sets: &Sets, matching: &[Set]) -> Result<u64> {
        let objects = &blobs.objects;
        // A transfer can bring an older set after a newer one, so a time is not judged by numbers.
        let last = matching.iter().max_by_key(|set| (self.until.map(|_| set.origin.time), set.number));
        let after = last.map_or(0, |set| set.number);
        let too_late = sets.sound.iter().find(|set| set.number > after && self.is_too_late(set));
        let doubtful = |&&lost: &&u64| lost > after && too_late.is_none_or(|set| lost < set.number);
        let flags = self.flags();
        match (last, sets.damaged.iter().rfind(doubtful)) {
            (Some(set), None) => Ok(set.number),
            (None, None) => {
                Err(objects.error(ArchiveError::NoMatchingSet { flags, archive: quoted(objects.location.path()) }))
            }
            (Some(set), Some(lost)) => Err(objects.damaged(format!(
                "set {lost} is lost, and may be the last to match {flags} (--set {} chooses the last sound one)",
                set.number
            ))),
            (None, Some(lost)) => Err(objects.damaged(format!("set {lost} is lost, and no other matches {flags}"))),
        }
    }
}
