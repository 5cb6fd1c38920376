//! A set goes out as a tar, each directory before its contents, which is the one order that every tar extracts with
//! the right times. No member is written with bytes that were not verified.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use serde::Serialize;

use super::writer::Writer;
use super::{Body, Member};
use crate::archive::{Access, Archive, Location, Set, Stage};
use crate::content::Piece;
use crate::error::{ArchiveError, Context, Error, Result, TarError};
use crate::text::{quoted, shown};
use crate::tree::create::{Existing, Staged, sync_directory};
use crate::tree::{EntryId, FileData, Root, Tree};

/// A file of up to this size is verified before its header is written, so that it can be left out if it is lost.
const FETCHED_WHOLE: u64 = 64 << 20;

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
        return Err(Error::Usage("a tar is written to a file or a pipe, not to a bucket".into()));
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
    let (tree, damage) = archive.salvage_tree(set)?;
    let damaged = damage.inspect(|damage| monitor.warn(&format!("{damage}; what comes before that is exported")));
    let mut summary = Summary { set: set.number, damaged: damaged.is_some(), ..Summary::default() };
    let names = names(&tree);
    let data = contents(&tree, &names).fold(0u64, |sum, file| sum.saturating_add(file.dense_size()));
    monitor.phase("exporting", Some(data));
    let mut job = Job {
        archive,
        tree: &tree,
        stage: Stage::new(archive, data)?,
        writer: Writer::new(BufWriter::with_capacity(128 << 10, out)),
        label,
    };
    let mut lost = vec![false; tree.capacity()];
    for (at, &(id, first)) in names.iter().enumerate() {
        monitor.proceed()?;
        let file = tree[id].file().filter(|_| id == first);
        lost[id.index()] = lost[first.index()] || !job.prepare(file, &names[at..])?;
        if lost[id.index()] {
            monitor.left_out(&tree.path(id), "the archive has lost its content");
            summary.damaged = true;
            continue;
        }
        job.writer.begin(&member(set, &tree, id, first)).context("write to", label)?;
        file.map_or(Ok(()), |file| job.copy(file, &names[at..]))?;
        summary.files += u64::from(tree[id].file().is_some());
        summary.bytes = summary.bytes.saturating_add(tree[id].size());
    }
    summary.tar_bytes = job.writer.finish().context("write to", label)?;
    Ok(summary)
}

/// An entry, and the first name of its inode.
type Name = (EntryId, EntryId);

fn names(tree: &Tree) -> Vec<Name> {
    let mut firsts = HashMap::new();
    for group in tree.hard_link_groups() {
        firsts.extend(group.iter().map(|&id| (id, group[0])));
    }
    tree.ids().map(|id| (id, firsts.get(&id).copied().unwrap_or(id))).collect()
}

fn contents<'a>(tree: &'a Tree, names: &'a [Name]) -> impl Iterator<Item = &'a FileData> {
    names.iter().filter(|(id, first)| id == first).filter_map(|&(id, _)| tree[id].file())
}

fn member(set: &Set, tree: &Tree, id: EntryId, first: EntryId) -> Member {
    let path = |id| {
        let slash = if tree[id].is_directory() && id != EntryId::ROOT { "/" } else { "" };
        [b"./", tree.path(id).as_os_str().as_bytes(), slash.as_bytes()].concat()
    };
    let owner = |name: Option<&OsString>| name.cloned().unwrap_or_default().into_vec();
    let meta = tree[id].meta.clone();
    Member {
        path: path(id),
        body: if id == first { Body::Inode(tree[id].kind.clone()) } else { Body::HardLink(path(first)) },
        user: owner(set.owners.users.get(&meta.uid)),
        group: owner(set.owners.groups.get(&meta.gid)),
        meta,
    }
}

/// In its methods, `coming` starts with the name of the file at hand.
struct Job<'a> {
    archive: &'a Archive<'a>,
    tree: &'a Tree,
    stage: Stage<'a>,
    writer: Writer<BufWriter<&'a mut dyn Write>>,
    label: &'a Path,
}

impl Job<'_> {
    /// Whether the file's content is there, as far as can be told before it is written.
    fn prepare(&mut self, file: Option<&FileData>, coming: &[Name]) -> Result<bool> {
        let Some(file) = file else { return Ok(true) };
        let later = || contents(self.tree, &coming[1..]);
        if file.pieces().map(|piece| u64::from(piece.length)).sum::<u64>() <= FETCHED_WHOLE {
            self.stage.verify(file, later)
        } else {
            self.stage.lacks_any(file, later).map(|lacks_any| !lacks_any)
        }
    }

    fn copy(&mut self, file: &FileData, coming: &[Name]) -> Result<()> {
        let later = || contents(self.tree, &coming[1..]);
        let write = |piece: &Piece, bytes: &[u8]| {
            self.archive.monitor().advance(piece.length.into());
            self.writer.data(piece.offset, bytes).context("write to", self.label)
        };
        if self.stage.stream(file, later, write)? {
            return Ok(());
        }
        let (location, what) =
            (self.archive.location(), format!("part of {} is lost", shown(self.tree.path(coming[0].0))));
        Err(location.error(ArchiveError::Damaged { what, archive: quoted(location.path()) }))
    }
}
