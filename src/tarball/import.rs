//! A tar goes into a set as it is read. The set is written only after the tar's end has been seen.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use super::builder::Builder;
use super::reader::Reader;
use super::{Body, Member};
use crate::archive::{Access, Added, Archive, Location, Origin, Owners, Settings, Unlock, Writer};
use crate::error::{Context, Error, Result, TarError};
use crate::monitor::Monitor;
use crate::tree::{Kind, Status, Tree};

/// `tar` is `-` for standard input.
pub fn import(
    tar: &Path,
    name: Option<String>,
    location: &Location,
    settings: &Settings,
    unlock: &Unlock,
    monitor: &dyn Monitor,
) -> Result<Added> {
    let (file, label, root) = match tar.as_os_str() == "-" {
        true => (io::stdin().as_fd().try_clone_to_owned().map(File::from), Path::new("standard input"), Ok(tar.into())),
        false => (File::open(tar), tar, std::path::absolute(tar)),
    };
    let file = file.context("open", label)?;
    let origin = Origin::now(name, &root.context("open", label)?, &BTreeSet::new())?;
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
    archive.add_set(settings, origin, |writer| {
        monitor.phase("importing", Some(status.size).filter(|&size| size > 0));
        let stored = store(&mut reader, first, label, writer, monitor);
        monitor.phase("finishing", None);
        stored
    })
}

fn store(
    reader: &mut Reader,
    mut next: Option<Member>,
    label: &Path,
    writer: &Writer,
    monitor: &dyn Monitor,
) -> Result<(Tree, Owners)> {
    let (mut builder, mut owners, mut buffer) =
        (Builder::new(crate::memory::limit() / 2), Owners::default(), Vec::new());
    let mut has_warned = false;
    while let Some(Member { path, mut body, meta, user, group }) = next {
        monitor.proceed()?;
        if path.starts_with(b"/") && !std::mem::replace(&mut has_warned, true) {
            monitor.warn("the leading / is dropped from the names of members");
        }
        if let Body::Inode(Kind::File(file)) = &mut body {
            *file = writer.store(file.size, file.holes().to_vec(), &mut buffer, |_, part| reader.read_data(part))?;
        }
        remember(&mut owners.users, meta.uid, user);
        remember(&mut owners.groups, meta.gid, group);
        builder.add(&path, body, meta).map_err(|problem| Error::Tar { path: label.into(), problem })?;
        next = reader.next_member()?;
    }
    Ok((builder.finish(), owners))
}

fn remember(names: &mut BTreeMap<u32, OsString>, id: u32, name: Vec<u8>) {
    if !name.is_empty() {
        names.entry(id).or_insert(OsString::from_vec(name));
    }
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
