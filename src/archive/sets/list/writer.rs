//! The way in for the entries of a new set. It refuses whatever a reader on this machine would refuse, so that no set
//! is made that cannot be read.

use std::ffi::OsString;

use super::entry::{Budget, Fault, require, require_in_range, require_place};
use super::flat;
use super::joined::Store;
use super::node_writer::NodeWriter;
use crate::archive::format::MAX_LIST_RECORD;
use crate::archive::objects::Objects;
use crate::archive::sets::set::ListRoot;
use crate::content::{Cuts, Digest};
use crate::error::{ArchiveError, Error, Result};
use crate::text::{quoted, shown};
use crate::tree::{Entry, Kind, MAX_PATH, TreeBuilder};

/// The most chunks and holes of one file, whose tail must be named by a record of at most 4 MiB.
const MAX_PIECES: usize = 30_000_000;

/// What a list holds.
#[derive(Debug, Default, Clone, Copy)]
pub struct Totals {
    pub entries: u64,
    pub directories: u64,
    pub files: u64,
    pub bytes: u64,
}

enum Encoder<'a> {
    /// A listing of format 1 comes before those below it, so the whole tree is held, within this budget.
    Flat(TreeBuilder, Budget),
    Nodes(NodeWriter<'a>),
}

/// Takes the entries of a new set, in tree order.
pub struct ListWriter<'a> {
    objects: &'a Objects<'a>,
    store: Store<'a>,
    encoder: Encoder<'a>,
    /// For each open directory, the length of its path and the name of its last child.
    open: Vec<(usize, OsString)>,
    totals: Totals,
    observer: Option<Observer<'a>>,
}

/// Is shown each entry of a list, with its depth.
type Observer<'a> = &'a dyn Fn(usize, &Entry) -> Result<()>;

impl<'a> ListWriter<'a> {
    pub fn new(objects: &'a Objects<'a>, store: Store<'a>) -> Self {
        Self::in_format(objects, objects.version, store)
    }

    pub fn in_format(objects: &'a Objects<'a>, version: u32, store: Store<'a>) -> Self {
        let encoder = match version {
            1 => Encoder::Flat(TreeBuilder::default(), Budget::of_this_machine()),
            _ => Encoder::Nodes(NodeWriter::new(store, objects.chunk_seed)),
        };
        Self { objects, store, encoder, open: Vec::new(), totals: Totals::default(), observer: None }
    }

    pub fn observed_by(self, observer: Observer<'a>) -> Self {
        Self { observer: Some(observer), ..self }
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// The root has depth 0 and comes first. A regular file's content must have been stored.
    pub fn push(&mut self, depth: usize, entry: &Entry) -> Result<()> {
        if let Err(Fault::Malformed(how)) = self.admit(depth, entry) {
            let name = shown(&*entry.name).chars().take(255).collect();
            return Err(self.objects.error(ArchiveError::BadList { name, how }));
        }
        self.observer.map_or(Ok(()), |observer| observer(depth, entry))?;
        self.push_unchecked(depth, entry)
    }

    /// As [`push`](Self::push), for an entry that is known to keep the rules or is meant to break them.
    pub(crate) fn push_unchecked(&mut self, depth: usize, entry: &Entry) -> Result<()> {
        self.totals.entries += 1;
        self.totals.directories += u64::from(entry.is_directory());
        self.totals.files += u64::from(entry.file().is_some());
        self.totals.bytes = self.totals.bytes.saturating_add(entry.size());
        match &mut self.encoder {
            Encoder::Nodes(nodes) => nodes.push(depth, entry),
            Encoder::Flat(tree, budget) => {
                budget.spend(Budget::cost(entry)).map_err(|_| too_large(self.objects))?;
                tree.push(depth, entry.clone());
                Ok(())
            }
        }
    }

    fn admit(&mut self, depth: usize, entry: &Entry) -> Result<(), Fault> {
        let has_parent = if depth == 0 { self.totals.entries == 0 } else { depth <= self.open.len() };
        require(has_parent, "has an entry outside its directory")?;
        self.open.truncate(depth);
        let (directory, before) = &mut self.open.pop().unwrap_or_default();
        let path = require_place(entry, depth, before, *directory)?;
        if depth > 0 {
            before.clear();
            before.push(&entry.name);
            self.open.push((*directory, std::mem::take(before)));
        }
        require_in_range(entry)?;
        // Beside the name and the numbers, a record has this much room.
        let fits = |length: usize| length <= MAX_LIST_RECORD - MAX_PATH - 1024;
        let mut is_within = entry.meta.xattrs.iter().all(|xattr| fits(xattr.name.len() + xattr.value.len()));
        match &entry.kind {
            Kind::Directory => self.open.push((path, OsString::new())),
            Kind::Symlink(target) => is_within &= fits(target.len()),
            Kind::File(file) => {
                require(file.digest != Digest::UNREAD, "has a file that was not read")?;
                require(file.holes().len() + file.chunks().len() <= MAX_PIECES, "has a file in too many pieces")?;
            }
            _ => {}
        }
        require(is_within, "has a record that is past the limit of 4 MiB")
    }

    pub fn finish(self) -> Result<(ListRoot, Totals)> {
        let no_root = || self.objects.error(ArchiveError::BadList { name: "its start".into(), how: "has no root" });
        let root = match self.encoder {
            Encoder::Flat(tree, _) => {
                flat::write(&tree.finish().ok_or_else(no_root)?, self.store, &Cuts::for_lists(self.objects.chunk_seed))?
            }
            Encoder::Nodes(_) if self.totals.entries == 0 => return Err(no_root()),
            Encoder::Nodes(nodes) => {
                let (top, cost) = nodes.finish()?;
                Budget::of_this_machine().spend(cost).map_err(|_| too_large(self.objects))?;
                ListRoot::Nodes(top)
            }
        };
        Ok((root, self.totals))
    }
}

fn too_large(objects: &Objects) -> Error {
    let mut what = "the file list would not fit in this machine's memory, so no set was made".to_owned();
    if objects.version == 1 {
        what += &format!("; format 2 needs far less: sis upgrade {}", quoted(objects.location.path()));
    }
    objects.error(ArchiveError::TooLarge(what))
}
