//! Choosing sets by what they say of themselves.

use std::ffi::OsString;

use super::set::Origin;
use super::tags;

/// A set must match one value of each field that has any. So the default matches all sets.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Filter {
    pub hosts: Vec<OsString>,
    /// Each may be a list such as `a,b`, and a set must then have all of it.
    pub tags: Vec<String>,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn matches(&self, origin: &Origin) -> bool {
        let has_host = self.hosts.is_empty() || self.hosts.contains(&origin.host);
        let has_tags = self.tags.is_empty() || self.tags.iter().any(|list| tags::has_all(&origin.tags, list));
        has_host && has_tags
    }
}
