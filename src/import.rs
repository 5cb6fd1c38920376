//! Import: a tar source poured into a set sink. The set is written only after the tar's end has been seen.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use crate::archive::{Access, Added, Archive, Location, Origin, Settings, Unlock};
use crate::error::{Context, Error, Result, TarError};
use crate::monitor::Monitor;
use crate::sink::set::SetSink;
use crate::source::namesakes::{Namesakes, likely_predecessor};
use crate::source::tar::TarSource;
use crate::stream::pour;
use crate::tarball::Reader;
use crate::tree::Status;

#[derive(Debug, Default)]
pub struct Request {
    /// `-` is standard input.
    pub tar: PathBuf,
    pub name: Option<String>,
    /// In place of this machine's name.
    pub host: Option<OsString>,
    /// Each may be a list such as `a,b`.
    pub tags: Vec<String>,
    pub settings: Settings,
}

pub fn import(request: &Request, location: &Location, unlock: &Unlock, monitor: &dyn Monitor) -> Result<Added> {
    let (tar, settings) = (request.tar.as_path(), &request.settings);
    let (file, label, root) = if tar.as_os_str() == "-" {
        (io::stdin().as_fd().try_clone_to_owned().map(File::from), Path::new("standard input"), Ok(tar.into()))
    } else {
        (File::open(tar), tar, std::path::absolute(tar))
    };
    let file = file.context("open", label)?;
    let origin = Origin::now(request.name.clone(), &root.context("open", label)?, &BTreeSet::new())?;
    let origin = origin.labelled(request.host.as_deref(), &request.tags)?;
    let status = Status::of(&file).context("read", label)?;
    if file.is_terminal() {
        return Err(Error::Usage("will not read a tar from a terminal; redirect it, or name a file".into()));
    } else if !location.is_stream() && location.landmark(Access::Write).is_some_and(|it| it.is(&status, || tar.into()))
    {
        return Err(Error::Usage("the archive cannot be imported into itself".into()));
    } else if Location::new(tar).is_directory_archive() {
        return Err(Error::Tar { path: tar.into(), problem: TarError::IsAnArchive });
    }
    let mut reader = Reader::open(Counted { file, monitor }, label, monitor)?;
    // What is no tar at all is found out before an archive is made for it.
    let first = reader.next_member()?;
    let archive = Archive::open_or_create(location, settings, unlock, monitor)?;
    let predecessor = if settings.deltas { likely_predecessor(archive.sets()?.sound, &origin) } else { None };
    archive.write_set(settings, origin, |writer, list| {
        let namesakes = match predecessor.filter(|_| writer.makes_deltas()) {
            Some(set) if archive.has_list_at_hand(&set)? => Namesakes::of_all(&archive, &set)?,
            _ => Namesakes::default(),
        };
        monitor.phase("importing", Some(status.size).filter(|&size| size > 0));
        let mut source = TarSource::read(&mut reader, first, label, writer, &namesakes, monitor)?;
        drop(namesakes);
        monitor.phase("finishing", None);
        pour(&mut source, &mut SetSink::new(list, ()))?;
        Ok(source.owners)
    })
}

/// Progress is counted before decompression, where the total is known.
struct Counted<'a> {
    file: File,
    monitor: &'a dyn Monitor,
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read(buffer).inspect(|&length| self.monitor.advance(length as u64))
    }
}
