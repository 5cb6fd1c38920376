//! A tar as a sink, with each directory before its contents, which is the one order that every tar extracts with the
//! right times. No member is written with bytes that were not verified.

use std::collections::HashSet;
use std::ffi::OsString;
use std::io::{BufWriter, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use crate::archive::{Archive, Owners, Stage};
use crate::content::Piece;
use crate::error::{ArchiveError, Context, Result};
use crate::monitor::Monitor;
use crate::source::set::SetSource;
use crate::stream::{Batch, Failures, HardLinks, LinkKey, Progress, Sink, Why};
use crate::tarball::{Body, Member, Writer};
use crate::text::{quoted, shown};
use crate::tree::{Entry, EntryId, FileData, Tree};

/// What a tar has got.
#[derive(Default)]
pub struct Written {
    /// Names of regular files, and their sizes together.
    pub files: u64,
    pub bytes: u64,
    pub tar_bytes: u64,
    /// Files that are left out, as the archive has lost their contents.
    pub lost: u64,
}

pub struct TarSink<'a> {
    writer: Writer<BufWriter<&'a mut dyn Write>>,
    /// What messages call the tar.
    label: &'a Path,
    progress: Progress<'a>,
    first_names: HardLinks<PathBuf>,
    written: Written,
}

impl<'a> TarSink<'a> {
    pub fn new(out: &'a mut dyn Write, label: &'a Path, monitor: &'a dyn Monitor) -> Self {
        Self {
            writer: Writer::new(BufWriter::with_capacity(128 << 10, out)),
            label,
            progress: Progress::new(monitor),
            first_names: HardLinks::default(),
            written: Written::default(),
        }
    }

    pub fn finish(self) -> Result<Written> {
        Ok(Written { tar_bytes: self.writer.finish().context("write to", self.label)?, ..self.written })
    }

    /// The contents that the batch's members will have, in their order. A hard link has none.
    fn contents<'t>(&self, batch: &'t Batch) -> Result<Vec<(EntryId, &'t FileData)>> {
        let mut contents = Vec::new();
        let mut linked = HashSet::new();
        for (_, id) in batch.new_entries() {
            let Some(file) = batch.tree[id].file() else { continue };
            let is_first = match LinkKey::of(&batch.tree[id]) {
                Some(key) => linked.insert(key) && self.first_names.get(key)?.is_none(),
                None => true,
            };
            if is_first {
                contents.push((id, file));
            }
        }
        Ok(contents)
    }

    fn write_content(&mut self, archive: &Archive, reader: &mut Reader, tree: &Tree, id: EntryId) -> Result<()> {
        let Some(file) = tree[id].file() else { return Ok(()) };
        let write = |piece: &Piece, bytes: &[u8]| {
            self.progress.advance(piece.length.into());
            self.writer.data(piece.offset, bytes).context("write to", self.label)
        };
        if reader.stream(file, write)? {
            return Ok(());
        }
        let (location, what) = (archive.location(), format!("part of {} is lost", shown(tree.path(id))));
        Err(location.error(ArchiveError::Damaged { what, archive: quoted(location.path()) }))
    }
}

impl Sink<SetSource<'_>> for TarSink<'_> {
    fn take(&mut self, batch: Batch, source: &SetSource) -> Result<()> {
        let (tree, monitor) = (&batch.tree, source.archive.monitor());
        let contents = self.contents(&batch)?;
        let data = contents.iter().map(|(_, file)| file.dense_size()).fold(0, u64::saturating_add);
        if batch.is_first() && !batch.is_last() {
            self.progress.span("exporting", Some(source.set.bytes));
        }
        self.progress.phase("exporting", Some(data));
        self.progress.begin(&batch);
        // A set of several batches has no memory to spare for contents, even where one batch has few.
        let staged = if batch.is_whole() { data } else { source.set.bytes };
        let mut reader = Reader { stage: source.archive.stage(staged)?, later: &contents };
        let failures = Failures::new(tree, Path::new(""), monitor);
        for (_, id) in batch.new_entries() {
            monitor.proceed()?;
            reader.arrive_at(id);
            let (entry, path) = (&tree[id], tree.path(id));
            let key = LinkKey::of(entry);
            let first_name = key.map(|key| self.first_names.get(key)).transpose()?.flatten();
            if let Some(file) = entry.file().filter(|_| first_name.is_none())
                && !reader.has(file)?
            {
                failures.leave_out(id, Why::Lost);
                continue;
            }
            let member = member(entry, &path, first_name.as_deref(), &source.set.owners);
            self.writer.begin(&member).context("write to", self.label)?;
            if first_name.is_none() {
                self.write_content(source.archive, &mut reader, tree, id)?;
                if let Some(key) = key {
                    self.first_names.insert(key, &path)?;
                }
            }
            self.written.files += u64::from(entry.file().is_some());
            self.written.bytes = self.written.bytes.saturating_add(entry.size());
        }
        self.written.lost += failures.lost();
        Ok(())
    }
}

fn member(entry: &Entry, path: &Path, first_name: Option<&Path>, owners: &Owners) -> Member {
    let in_tar = |path: &Path| {
        let slash = if entry.is_directory() && !entry.name.is_empty() { "/" } else { "" };
        [b"./", path.as_os_str().as_bytes(), slash.as_bytes()].concat()
    };
    let owner = |name: Option<&OsString>| name.cloned().unwrap_or_default().into_vec();
    Member {
        path: in_tar(path),
        body: first_name.map_or_else(|| Body::Inode(entry.kind.clone()), |first| Body::HardLink(in_tar(first))),
        user: owner(owners.users.get(&entry.meta.uid)),
        group: owner(owners.groups.get(&entry.meta.gid)),
        meta: entry.meta.clone(),
    }
}

/// Reads the contents of a batch in order, and tells the stage which come next so that it fetches them together.
struct Reader<'a> {
    stage: Stage<'a>,
    later: &'a [(EntryId, &'a FileData)],
}

impl Reader<'_> {
    fn arrive_at(&mut self, id: EntryId) {
        if self.later.first().is_some_and(|&(next, _)| next == id) {
            self.later = &self.later[1..];
        }
    }

    /// Whether the file's content is there, as far as can be told before it is written.
    fn has(&mut self, file: &FileData) -> Result<bool> {
        self.stage.has(file, || self.later.iter().map(|&(_, file)| file))
    }

    /// Says in the end whether the content was whole.
    fn stream(&mut self, file: &FileData, take: impl FnMut(&Piece, &[u8]) -> Result<()>) -> Result<bool> {
        self.stage.stream(file, || self.later.iter().map(|&(_, file)| file), take)
    }
}
