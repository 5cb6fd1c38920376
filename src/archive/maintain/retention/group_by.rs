//! What makes sets one series.

use std::ffi::OsStr;
use std::path::Path;
use std::str::FromStr;

use crate::archive::sets::Origin;
use crate::text::quoted;

/// Sets are of one series if they agree in all that is chosen here.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GroupBy {
    pub host: bool,
    /// The root, and the sources below it.
    pub source: bool,
    /// All of a set's tags together.
    pub tag: bool,
    pub name: bool,
}

/// Equal for the sets of one series.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key<'a> {
    host: Option<&'a OsStr>,
    source: Option<(&'a Path, [u8; 16])>,
    tags: Option<&'a [String]>,
    name: Option<&'a str>,
}

impl Default for GroupBy {
    fn default() -> Self {
        Self { host: true, source: true, tag: false, name: false }
    }
}

impl GroupBy {
    /// Whether `other` is of the series of `own`, and of its host and source even where a series has several of those.
    pub fn is_own(&self, own: &Origin, other: &Origin) -> bool {
        own.lineage() == other.lineage() && self.key(own) == self.key(other)
    }

    pub(super) fn key<'a>(&self, origin: &'a Origin) -> Key<'a> {
        Key {
            host: self.host.then_some(&origin.host),
            source: self.source.then_some((&origin.root, origin.selection)),
            tags: self.tag.then_some(&origin.tags),
            name: origin.name.as_deref().filter(|_| self.name),
        }
    }
}

impl FromStr for GroupBy {
    type Err = String;

    /// Reads a list such as `host,tag`, also in restic's words. An empty one makes all sets one series.
    fn from_str(list: &str) -> Result<Self, String> {
        let mut group_by = Self { host: false, source: false, tag: false, name: false };
        if list.is_empty() {
            return Ok(group_by);
        }
        for word in list.split(',').map(str::trim) {
            match word {
                "host" | "hosts" => group_by.host = true,
                "source" | "sources" | "path" | "paths" => group_by.source = true,
                "tag" | "tags" => group_by.tag = true,
                "name" => group_by.name = true,
                _ => return Err(format!("{} is none of host, source, tag and name", quoted(word))),
            }
        }
        Ok(group_by)
    }
}
