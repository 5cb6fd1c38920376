//! Export: a set as the source, and a tar as the sink. The tar goes to a pipe, or to a file that gets its name last.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::Serialize;

use crate::archive::{Access, Archive, Location, Set};
use crate::error::{Context, Error, Result, TarError};
use crate::sink::tar::{TarSink, Written};
use crate::source::set::SetSource;
use crate::stream::pour;
use crate::text::shown;
use crate::tree::Root;
use crate::tree::create::{Existing, Staged, sync_directory};

#[derive(Debug, Default, Serialize)]
pub struct Summary {
    pub set: u64,
    /// Names of regular files, and their sizes together.
    pub files: u64,
    pub bytes: u64,
    pub tar_bytes: u64,
    /// Whether the archive has lost any of the set.
    pub damaged: bool,
}

/// Standard output, a pipe or a device is written to; a file gets its name once it is whole.
pub fn export(archive: &Archive, set: &Set, tar: &Location, existing: Existing) -> Result<Summary> {
    if tar.is_shared() {
        return Err(Error::Usage("a tar is written to a file or a pipe, not to a bucket or a server".into()));
    } else if tar.is_stdout() {
        let label = Path::new("standard output");
        let out = io::stdout().as_fd().try_clone_to_owned().context("write to", label)?.into();
        return write_through(archive, set, out, label);
    }
    let tar = tar.path();
    let in_the_way = || Error::Tar { path: tar.into(), problem: TarError::InTheWay };
    let target = match fs::metadata(tar) {
        Ok(found) if !found.is_file() => {
            return write_through(archive, set, File::options().write(true).open(tar).context("write to", tar)?, tar);
        }
        Ok(_) if archive.location().landmark(Access::Read).is_some_and(|archive| archive.is_at(tar)) => {
            return Err(Error::Usage("the archive cannot be exported over itself".into()));
        }
        Ok(_) if existing == Existing::Keep => return Err(in_the_way()),
        Ok(_) if Location::new(tar).is_file_of_archive() => {
            return Err(Error::Usage(format!(
                "{} is a sis archive or lies in one, and is never overwritten",
                shown(tar)
            )));
        }
        Ok(_) => tar.canonicalize(),
        Err(_) if tar.as_os_str().as_bytes().ends_with(b"/") => Err(io::ErrorKind::IsADirectory.into()),
        Err(_) => std::path::absolute(tar),
    };
    let target = target.context("create", tar)?;
    let (parent, name) =
        target.parent().zip(target.file_name()).ok_or(io::ErrorKind::NotFound).context("create", tar)?;
    let parent = Root::open(parent)?;
    let mut staged = Staged::replacing(parent.as_fd(), name).context("create", tar)?;
    let mut hasher = (existing == Existing::Replace).then(blake3::Hasher::new);
    let summary = write(archive, set, &mut Hashing { out: &staged.file, hasher: hasher.as_mut() }, tar)?;
    match hasher {
        Some(hasher) => staged.read_back(summary.tar_bytes, hasher.finalize()),
        None => staged.make_durable(summary.tar_bytes),
    }
    .context("write to", tar)?;
    match staged.publish(name, existing).and_then(|()| sync_directory(&parent)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Err(in_the_way()),
        other => other.context("create", tar).map(|()| summary),
    }
}

/// Standard output may be a file, and then success must mean that the tar is on the disk.
fn write_through(archive: &Archive, set: &Set, mut out: File, label: &Path) -> Result<Summary> {
    let summary = write(archive, set, &mut out, label)?;
    if out.metadata().context("write to", label)?.is_file() {
        out.sync_data().context("write to", label)?;
    }
    crate::sys::close(out).context("write to", label).map(|()| summary)
}

/// Hashes a tar that will replace another, so that it can be read back first.
struct Hashing<'a> {
    out: &'a File,
    hasher: Option<&'a mut blake3::Hasher>,
}

impl Write for Hashing<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.out.write(bytes)?;
        if let Some(hasher) = &mut self.hasher {
            hasher.update(&bytes[..length]);
        }
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

fn write(archive: &Archive, set: &Set, out: &mut dyn Write, label: &Path) -> Result<Summary> {
    let monitor = archive.monitor();
    let mut source = SetSource::new(archive, set, &[])?;
    let mut sink = TarSink::new(out, label, monitor);
    pour(&mut source, &mut sink)?;
    let damage = source.damage().inspect(|damage| monitor.warn(&format!("{damage}; all that can be read is exported")));
    let Written { files, bytes, tar_bytes, lost } = sink.finish()?;
    Ok(Summary { set: set.number, files, bytes, tar_bytes, damaged: damage.is_some() || lost > 0 })
}
