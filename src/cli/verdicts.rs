//! What `--verbose`, or a dry run of a restore, says of one file, as text and as JSON.

use std::borrow::Cow;
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;

use crate::monitor::{Exclusion, Verdict};
use crate::text::{JsonPath, count, quoted, shown};

#[derive(Serialize)]
pub struct VerdictInfo<'a> {
    #[serde(flatten)]
    path: JsonPath,
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pattern: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    marker: Option<Cow<'a, str>>,
    #[serde(skip)]
    explanation: Option<String>,
}

impl<'a> VerdictInfo<'a> {
    pub fn new(path: &Path, verdict: Verdict<'a>) -> Self {
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        let plain =
            |status| Self { path: path.into(), status, reason: None, pattern: None, marker: None, explanation: None };
        let (status, exclusion) = match verdict {
            Verdict::New => return plain("new"),
            Verdict::Changed => return plain("changed"),
            Verdict::Unchanged => return plain("unchanged"),
            Verdict::Excluded(exclusion) => ("excluded", exclusion),
            Verdict::Create => return plain("create"),
            Verdict::Replace => return plain("replace"),
            Verdict::Update => return plain("update"),
            Verdict::Delete => return plain("delete"),
            Verdict::Keep(exclusion) => ("keep", exclusion),
        };
        let (reason, explanation) = match exclusion {
            Exclusion::Pattern(pattern) => ("pattern", format!("matches {}", quoted(pattern))),
            Exclusion::Marker(name) if status == "keep" => ("marker", format!("has {}", quoted(name))),
            Exclusion::Marker(name) => ("marker", format!("has {}; only that is saved", quoted(name))),
            Exclusion::LargerThan(size) => ("size", format!("larger than {}", count(size, "byte"))),
            Exclusion::Archive => ("archive", "the archive itself".into()),
            Exclusion::Cache => ("cache", "the cache of sis".into()),
            Exclusion::VolumeStore => ("volume_store", "a volume's own files".into()),
            Exclusion::Snapshot => ("snapshot", "the snapshots of a backup".into()),
            Exclusion::Socket => ("socket", "a socket".into()),
            Exclusion::OtherFileSystem => ("other_file_system", "another file system; saved empty".into()),
            Exclusion::KernelView => ("kernel_view", "a view of the kernel; saved empty".into()),
            Exclusion::Recorded => ("left_out", "the backup left it out, or a part of it".into()),
            Exclusion::Mount => ("mount", "another file system".into()),
            Exclusion::OtherArchive => ("archive", "a sis archive".into()),
            Exclusion::PasswordFile => ("password_file", "the password file".into()),
        };
        let pattern = if let Exclusion::Pattern(pattern) = exclusion { Some(pattern) } else { None };
        let marker = if let Exclusion::Marker(name) = exclusion { Some(name.to_string_lossy()) } else { None };
        Self { reason: Some(reason), pattern, marker, explanation: Some(explanation), ..plain(status) }
    }

    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        write!(out, "{:9} {}", self.status, shown(&self.path.0))?;
        match &self.explanation {
            Some(explanation) => writeln!(out, " ({explanation})"),
            None => writeln!(out),
        }
    }
}
