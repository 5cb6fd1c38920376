//! Reading one node of a format 2 file list. A *leaf* has some children of one directory, with the small subtrees below
//! them. A *branch* names the parts of a listing that is too long for one leaf. Each node is checked against what the
//! node above says of it, so a list is a real tree however little of it is read.

use std::ffi::{OsStr, OsString};
use std::io::BufReader;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::entry::{Budget, EntryBefore, Fault, next_record, read_entry, require, require_place};
use super::joined::Joined;
use super::passed::Passed;
use crate::archive::blobs::Blobs;
use crate::archive::format::{self, Below, BlobRecord, MAX_RECORD, NodeHead, PlacedReader, Tail};
use crate::content::ContentId;
use crate::error::Result;
use crate::tree::Entry;

/// The most branches above a leaf, within one directory.
const MAX_BRANCHES: u8 = 64;

/// An entry of a set.
pub struct Listed {
    /// 0 for the root.
    pub depth: usize,
    pub entry: Entry,
    /// Of a directory that is stored apart from its parent. Small ones are not, and none in format 1.
    pub subtree: Option<Subtree>,
}

/// All that is below a directory. Directories with equal subtrees hold equal entries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Subtree {
    pub id: ContentId,
    pub entries: u64,
    /// The sizes of its regular files together.
    pub bytes: u64,
    /// How many of its entries are hard links.
    pub linked: u64,
}

/// A node, and all that the nodes above it say of it.
#[derive(Debug, Clone)]
pub struct NodeRef {
    pub blob: BlobRecord,
    /// How many entries are in it and below it.
    pub entries: u64,
    /// Of the children that it lists.
    pub depth: usize,
    /// The length of their directory's path.
    path: usize,
    /// How many branches of that directory lie above it.
    pub branches: u8,
    /// Its first name, and the name that all of its own come before, where those are known.
    pub first: Option<Box<OsStr>>,
    pub bound: Option<Box<OsStr>>,
}

pub struct Item {
    pub listed: Listed,
    /// Of a directory that is stored apart.
    pub below: Option<Box<NodeRef>>,
}

pub enum Node {
    /// In tree order.
    Leaf(Vec<Item>),
    Branch(Vec<NodeRef>),
}

/// A reader that wants only some of a leaf's files.
pub struct Search<'a> {
    pub passed: &'a mut Passed,
    /// Sees each item that is decoded, and says whether it is of use.
    pub judge: &'a mut dyn FnMut(&Item) -> bool,
}

impl NodeRef {
    /// The leaf that has a set's root.
    pub fn top(blob: BlobRecord, entries: u64) -> Self {
        Self { blob, entries, depth: 0, path: 0, branches: 0, first: None, bound: None }
    }

    /// Equal where reading gives the same entries and the same faults.
    pub fn fingerprint(&self) -> [u8; 16] {
        let names = [&self.first, &self.bound].map(|name| name.as_deref().map(OsStr::as_bytes));
        let hash =
            blake3::hash(&format::encoded(&(self.blob, self.entries, self.depth, self.path, self.branches, names)));
        std::array::from_fn(|at| hash.as_bytes()[at])
    }

    /// What a branch spends on a part with this first name. It is held twice, also as the bound of the part before.
    pub fn cost(first: &[u8]) -> u64 {
        (size_of::<Self>() + 2 * (32 + first.len())) as u64
    }

    /// As much of the node as can be read, and what keeps the rest from it. `used` gets every blob that this takes.
    pub fn read(&self, blobs: &Blobs, budget: &mut Budget, used: &mut Vec<BlobRecord>) -> (Node, Option<Fault>) {
        used.push(self.blob);
        match self.bytes_from(|id| blobs.get(id)) {
            Ok(bytes) => self.parse(&bytes, blobs, budget, used, None),
            Err(fault) => (Node::Leaf(Vec::new()), Some(fault)),
        }
    }

    /// As [`read`](Self::read), given its bytes. In a search, a leaf lacks the items that are passed over.
    pub fn parse(
        &self,
        bytes: &[u8],
        blobs: &Blobs,
        budget: &mut Budget,
        used: &mut Vec<BlobRecord>,
        search: Option<Search>,
    ) -> (Node, Option<Fault>) {
        let (mut items, mut reader) = (Vec::new(), PlacedReader::new(bytes));
        let read = next_record(&mut reader).and_then(|head| match head {
            NodeHead::Branch(parts) => self.parts(parts, budget).map(Some),
            NodeHead::Leaf(count) => {
                let mut leaf = LeafReader { node: self, blobs, reader, previous: EntryBefore::default(), budget, used };
                leaf.read(count, &mut items, search).map(|()| None)
            }
        });
        match read {
            Ok(Some(parts)) => (Node::Branch(parts), None),
            other => (Node::Leaf(items), other.err()),
        }
    }

    pub fn bytes_from(&self, get: impl FnOnce(ContentId) -> Result<Option<Vec<u8>>>) -> Result<Vec<u8>, Fault> {
        let (id, length) = self.blob;
        require(length as usize <= MAX_RECORD, "has a node past the limit of 16 MiB")?;
        let found = get(ContentId(id)).map_err(Fault::Failed)?;
        found.filter(|bytes| bytes.len() == length as usize).ok_or(Fault::Lost)
    }

    /// Fails unless names from `first` to `last`, with so many entries in all, are what this node should have.
    fn require_span(&self, first: Option<&OsStr>, last: Option<&OsStr>, entries: Option<u64>) -> Result<(), Fault> {
        let starts_right = self.first.is_none() || self.first.as_deref() == first;
        let ends_right = self.bound.is_none() || last < self.bound.as_deref();
        require(starts_right && ends_right, "has names that repeat or are out of order")?;
        require(first.is_some() && entries == Some(self.entries), "has other entries than its set says")
    }

    fn parts(&self, records: Vec<(Vec<u8>, BlobRecord, u64)>, budget: &mut Budget) -> Result<Vec<NodeRef>, Fault> {
        require(self.depth > 0, "has no root")?;
        require(self.branches < MAX_BRANCHES, "has more than 64 levels of branches")?;
        let (mut parts, mut total) = (Vec::<NodeRef>::new(), Some(0u64));
        for (first, blob, entries) in records {
            budget.spend(Self::cost(&first))?;
            let first = Some(OsString::from_vec(first).into());
            if let Some(before) = parts.last_mut() {
                require(before.first < first, "has names that repeat or are out of order")?;
                before.bound.clone_from(&first);
            }
            total = total.filter(|_| entries > 0).and_then(|total| total.checked_add(entries));
            let (depth, path, branches) = (self.depth, self.path, self.branches + 1);
            parts.push(Self { blob, entries, depth, path, branches, first, bound: None });
        }
        let [first, last] = [parts.first(), parts.last()].map(|part| part.and_then(|part| part.first.as_deref()));
        self.require_span(first, last, total)?;
        if let Some(last) = parts.last_mut() {
            last.bound.clone_from(&self.bound);
        }
        Ok(parts)
    }
}

/// A directory whose children are being read.
struct ReadingChildren {
    children_left: u64,
    /// The length of its path.
    path: usize,
    /// Where among the items its last child is.
    last_child: Option<usize>,
}

struct LeafReader<'a> {
    node: &'a NodeRef,
    blobs: &'a Blobs<'a>,
    reader: PlacedReader<'a>,
    previous: EntryBefore,
    budget: &'a mut Budget,
    used: &'a mut Vec<BlobRecord>,
}

impl LeafReader<'_> {
    fn read(&mut self, count: u64, items: &mut Vec<Item>, mut search: Option<Search>) -> Result<(), Fault> {
        let node = self.node;
        require(node.depth > 0 || count == 1, "has no root")?;
        let mut open = vec![ReadingChildren { children_left: count, path: node.path, last_child: None }];
        let mut entries = 0u64;
        loop {
            while open.pop_if(|directory| directory.children_left == 0).is_some() {}
            let depth = (node.depth + open.len()).saturating_sub(1);
            let Some(directory) = open.last_mut() else { break };
            let (start, level) = (self.reader.position, depth - node.depth);
            // The first item is always decoded, as the node above says what its name must be.
            if let Some(Search { passed, .. }) = search.as_mut().filter(|_| !items.is_empty())
                && let Some((length, step)) = passed.pass(self.reader.bytes, start, level)
            {
                self.reader.position += length;
                self.previous.advance(step);
                directory.children_left -= 1;
                entries = entries.saturating_add(1);
                continue;
            }
            let (entry, step) = self.entry()?;
            let before = directory.last_child.map_or(OsStr::new(""), |at| &items[at].listed.entry.name);
            let path = require_place(&entry, depth, before, directory.path)?;
            if depth == node.depth {
                let first = items.first().map_or(&entry.name, |item| &item.listed.entry.name);
                node.require_span(Some(first), Some(&entry.name), Some(node.entries))?;
            }
            directory.children_left -= 1;
            directory.last_child = Some(items.len());
            let mut item = Item { listed: Listed { depth, entry, subtree: None }, below: None };
            match item.listed.entry.is_directory().then(|| next_record(&mut self.reader)).transpose()? {
                None => {}
                Some(Below::Inline(children_left)) => {
                    open.push(ReadingChildren { children_left, path, last_child: None })
                }
                Some(Below::Apart(format::SubtreeRecord { node: blob, entries, bytes, linked })) => {
                    item.listed.subtree = Some(Subtree { id: ContentId(blob.0), entries, bytes, linked });
                    item.below = Some(Box::new(NodeRef { depth: depth + 1, path, ..NodeRef::top(blob, entries) }));
                }
            }
            let with_own = entries.checked_add(item.below.as_ref().map_or(0, |below| below.entries));
            let within = with_own.filter(|&sum| sum < node.entries);
            entries = 1 + within.ok_or(Fault::Malformed("has more entries than its set says"))?;
            if let Some(Search { passed, judge }) = &mut search {
                let is_of_use = judge(&item);
                if item.listed.entry.is_directory() {
                    passed.add_directory(&item.listed.entry.name, level);
                } else if !is_of_use {
                    passed.add_file(start..self.reader.position, level, step);
                }
            }
            items.push(item);
        }
        require(entries == node.entries && count > 0, "has fewer entries than its set says")
    }

    /// Also gives the differences that its record has.
    fn entry(&mut self) -> Result<(Entry, EntryBefore), Fault> {
        let mut record = next_record(&mut self.reader)?;
        let step = self.previous.add_to(&mut record);
        let tail: Tail = next_record(&mut self.reader)?;
        if tail.is_empty() {
            return Ok((read_entry(record, &mut self.reader, self.budget)?, step));
        }
        self.used.extend(&tail);
        let mut joined = BufReader::new(Joined::new(self.blobs, tail));
        Ok((read_entry(record, &mut joined, self.budget).map_err(|fault| fault.behind(joined.get_mut()))?, step))
    }
}
