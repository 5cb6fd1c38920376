//! The file list of a set: one stream in format 1, and a tree of nodes in format 2.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::entry::{Before, Entry};
use super::fields::{Blob, Fields};
use super::packs::Packs;
use crate::common::snapshot::Snapshot;

/// What has been read of a list so far.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub entries: u64,
    pub files: u64,
    pub bytes: u64,
    pub linked: u64,
    pub branches: u64,
    pub subtrees_apart: u64,
    pub tails_apart: u64,
}

pub struct ListReader<'a> {
    packs: &'a Packs,
    counts: Counts,
    snapshot: Snapshot,
    links: HashMap<PathBuf, (u64, u64)>,
    /// The name of the child that each directory had last.
    last_children: HashMap<PathBuf, Vec<u8>>,
}

impl<'a> ListReader<'a> {
    pub fn new(packs: &'a Packs) -> Self {
        let (links, last_children) = (HashMap::new(), HashMap::new());
        Self { packs, counts: Counts::default(), snapshot: Snapshot::default(), links, last_children }
    }

    pub fn read_format_1(mut self, depth: u8, blobs: &[Blob]) -> (Snapshot, Counts) {
        let mut stream = self.packs.join(blobs);
        for _ in 0..depth {
            stream = self.packs.join(&Fields(&stream).list(Fields::blob));
        }
        let (mut stream, mut before) = (Fields(&stream), Before::default());
        let root = self.add(None, &Entry::read(&mut stream, &mut before), &mut stream);
        self.listing(&root, &mut stream, &mut before);
        stream.end();
        self.finish()
    }

    fn listing(&mut self, directory: &Path, stream: &mut Fields, before: &mut Before) {
        let subdirectories = stream.list(|stream| {
            let entry = Entry::read(stream, before);
            let path = self.add(Some(directory), &entry, stream);
            entry.is_directory().then_some(path)
        });
        for subdirectory in subdirectories.into_iter().flatten() {
            self.listing(&subdirectory, stream, before);
        }
    }

    pub fn read_format_2(mut self, depth: u8, blobs: &[Blob]) -> (Snapshot, Counts) {
        assert_eq!((depth, blobs.len()), (0, 1));
        let mut top = Fields(self.packs.blob(blobs[0]));
        assert_eq!((top.uint(), top.uint()), (0, 1), "the top node is a leaf with one item");
        self.item(None, &mut top, &mut Before::default());
        top.end();
        self.finish()
    }

    /// Reads a node that is said to hold `entries`, and returns the name of its first child.
    fn node(&mut self, directory: &Path, blob: Blob, entries: u64) -> &'a [u8] {
        let mut node = Fields(self.packs.blob(blob));
        let entries_before = self.counts.entries;
        let names = match node.uint() {
            0 => {
                let mut before = Before::default();
                node.list(|leaf| self.item(Some(directory), leaf, &mut before))
            }
            1 => {
                self.counts.branches += 1;
                node.list(|branch| {
                    let (first, blob, entries) = (branch.bytes(), branch.blob(), branch.uint());
                    assert_eq!(self.node(directory, blob, entries), first);
                    first
                })
            }
            other => panic!("a node of kind {other}"),
        };
        node.end();
        assert_eq!(self.counts.entries - entries_before, entries, "{directory:?}");
        names.first().expect("no node is empty")
    }

    /// Reads an item with all that is below it, and returns its name.
    fn item(&mut self, parent: Option<&Path>, leaf: &mut Fields<'a>, before: &mut Before) -> &'a [u8] {
        let entry = Entry::read(leaf, before);
        let tail_blobs = leaf.list(Fields::blob);
        let path = if tail_blobs.is_empty() {
            self.add(parent, &entry, leaf)
        } else {
            self.counts.tails_apart += 1;
            let joined = self.packs.join(&tail_blobs);
            let mut tail = Fields(&joined);
            let path = self.add(parent, &entry, &mut tail);
            tail.end();
            path
        };
        if entry.is_directory() {
            match leaf.uint() {
                0 => drop(leaf.list(|leaf| self.item(Some(&path), leaf, before))),
                1 => self.subtree_apart(&path, leaf),
                other => panic!("children of kind {other}"),
            }
        }
        entry.name
    }

    fn subtree_apart(&mut self, directory: &Path, leaf: &mut Fields) {
        let (blob, entries, bytes, linked) = (leaf.blob(), leaf.uint(), leaf.uint(), leaf.uint());
        let before = self.counts;
        self.node(directory, blob, entries);
        assert_eq!((self.counts.bytes - before.bytes, self.counts.linked - before.linked), (bytes, linked));
        self.counts.subtrees_apart += 1;
    }

    /// Reads an entry's tail, notes the entry, and returns its path. Only the root has no parent.
    fn add(&mut self, parent: Option<&Path>, entry: &Entry, tail: &mut Fields) -> PathBuf {
        assert_eq!(parent.is_none(), entry.name.is_empty());
        let mut path = PathBuf::from(".");
        if let Some(parent) = parent {
            path = parent.join(OsStr::from_bytes(entry.name));
            let last = self.last_children.insert(parent.to_owned(), entry.name.to_vec());
            assert!(last.is_none_or(|last| last.as_slice() < entry.name), "{path:?} is out of order");
        }
        self.counts.entries += 1;
        self.counts.files += u64::from(entry.is_regular_file());
        self.counts.bytes += entry.size;
        self.counts.linked += u64::from(entry.link.is_some());
        self.links.extend(entry.link.map(|inode| (path.clone(), inode)));
        self.snapshot.0.insert(path.clone(), entry.facts(&path, tail, self.packs));
        path
    }

    fn finish(mut self) -> (Snapshot, Counts) {
        let mut first_names = HashMap::new();
        for (path, facts) in &mut self.snapshot.0 {
            if let Some(inode) = self.links.get(path) {
                facts.first_name = first_names.entry(inode).or_insert(path).to_path_buf();
            }
        }
        (self.snapshot, self.counts)
    }
}
