//! Markers: names such as `CACHEDIR.TAG` by which a directory asks that nothing else in it be saved.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{FileType, OFlags};
use rustix::process::geteuid;

use super::volumes::Volumes;
use crate::error::{Error, Result};
use crate::text::quoted;
use crate::tree::{Root, Status};
use crate::volume::Stub;

/// As <https://bford.info/cachedir/> has it.
const CACHE_TAG: &str = "CACHEDIR.TAG:Signature: 8a477f597d28d172789f06886806bc55";
/// In such a directory, as in /tmp, no user has a say over another's files.
const STICKY: u32 = 0o1000;
const LONGEST_NAME: usize = 255;

pub struct Marker {
    pub name: OsString,
    /// What the file must start with. If this is empty, anything that has the name counts.
    header: Vec<u8>,
}

impl Marker {
    /// `given` are each `NAME` or `NAME:HEADER`.
    pub fn all(given: &[OsString], of_caches: bool) -> Result<Vec<Self>> {
        let cache_tag = of_caches.then_some(OsStr::new(CACHE_TAG));
        given.iter().map(OsString::as_os_str).chain(cache_tag).map(Self::parse).collect()
    }

    fn parse(given: &OsStr) -> Result<Self> {
        let mut parts = given.as_bytes().splitn(2, |&byte| byte == b':');
        let (name, header) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) || name.len() > LONGEST_NAME
        {
            return Err(Error::Usage(format!(
                "{} cannot mark a directory: --exclude-if-present takes one file name, such as .nobackup",
                quoted(given)
            )));
        }
        Ok(Self { name: OsStr::from_bytes(name).into(), header: header.into() })
    }

    /// As [`all`](Self::all) takes it.
    pub fn spelled(&self) -> OsString {
        let colon = if self.header.is_empty() { "" } else { ":" };
        OsString::from_iter([&self.name, OsStr::new(colon), OsStr::from_bytes(&self.header)])
    }

    /// Whether a directory of any tree has this marker, or has a file of its name that cannot be read to tell.
    pub fn may_be_in(&self, directory: &Path, root: &Root) -> bool {
        let is_stub = || root.read(&directory.join(&self.name)).is_ok_and(|it| matches!(Stub::read(&it), Ok(Some(_))));
        self.is_in(directory, root, &Volumes::default()).unwrap_or_else(|why| why.raw_os_error().is_some() || is_stub())
    }

    /// Whether the directory has this marker. An error says why something of its name does not count as one.
    pub(super) fn is_in(&self, directory: &Path, root: &Root, volumes: &Volumes) -> io::Result<bool> {
        let path = directory.join(&self.name);
        // A directory that cannot be searched is reported by the walk.
        let Ok(status) = root.open_at(&path, OFlags::PATH).and_then(Status::of) else { return Ok(false) };
        let around = root.open_at(directory, OFlags::PATH).and_then(Status::of)?.meta;
        if around.mode & STICKY != 0 && ![around.uid, 0, geteuid().as_raw()].contains(&status.meta.uid) {
            return Err(io::Error::other("its owner is one of many who share the directory"));
        } else if self.header.is_empty() {
            return Ok(true);
        } else if status.file_type != FileType::RegularFile {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut start = vec![0; self.header.len().min(status.size as usize)];
        volumes.open(root, &path, None)?.read_exact_at(&mut start, 0)?;
        if start == self.header {
            Ok(true)
        } else {
            Err(io::Error::other(format!("it does not start with {}", quoted(OsStr::from_bytes(&self.header)))))
        }
    }
}
