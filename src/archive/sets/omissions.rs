//! What a backup left out. Without this, a path that a set lacks may as well have been there and not saved.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use crate::archive::format::{self, OmissionsRecord};

/// The rules also speak of files that came later, and the paths also of files that the rules would save by now.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Omissions {
    /// Lines of a gitignore file that lies in the set's root.
    pub patterns: Vec<String>,
    /// Each is `NAME` or `NAME:HEADER`.
    pub markers: Vec<OsString>,
    pub largest_file: Option<u64>,
    /// From the root. At and below each, the set may lack something for another reason than a pattern.
    pub paths: BTreeSet<PathBuf>,
}

impl Omissions {
    pub(super) fn encode(self) -> Vec<u8> {
        if self == Self::default() {
            return Vec::new();
        }
        format::encoded(&OmissionsRecord {
            patterns: self.patterns,
            markers: self.markers.into_iter().map(OsString::into_vec).collect(),
            largest_file: self.largest_file,
            paths: self.paths.into_iter().map(|path| path.into_os_string().into_vec()).collect(),
        })
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        if bytes.is_empty() {
            return Some(Self::default());
        }
        let OmissionsRecord { patterns, markers, largest_file, paths } = format::decode(bytes)?;
        let markers = markers.into_iter().map(OsString::from_vec).collect();
        let paths = paths.into_iter().map(|path| OsString::from_vec(path).into()).collect();
        Some(Self { patterns, markers, largest_file, paths })
    }
}
