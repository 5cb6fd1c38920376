//! A set's entries in any order, as a mount or the browser asks for them. An entry's *number* is its place in tree order, which the
//! counts in the nodes give without reading what lies between. A list of format 1 is read whole, as one leaf.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use lru::LruCache;

use super::entries::Entries;
use super::entry::{self, Budget, Fault};
use super::node::{Item, Node, NodeRef, Subtree};
use crate::archive::blobs::Blobs;
use crate::archive::format;
use crate::archive::sets::set::{ListRoot, Set};
use crate::error::Result;
use crate::parallel::lock;
use crate::tree::Entry;

/// The memory that the nodes of one set may keep.
const KEPT: u64 = 48 << 20;
/// The memory that is kept for each hard link.
const PER_LINK: u64 = 100;

/// Where an item of a leaf lies in its set.
#[derive(Clone, Copy)]
struct Position {
    number: u64,
    parent: u64,
    /// The number of the first entry that is not below it.
    end: u64,
}

struct Leaf {
    items: Vec<Item>,
    positions: Vec<Position>,
    /// The places of the items, by parent and name.
    by_name: Vec<usize>,
}

#[derive(Clone)]
enum Page {
    Leaf(Arc<Leaf>),
    /// Each part with the number of its first entry.
    Branch(Arc<[(u64, NodeRef)]>),
}

/// An entry, which keeps its leaf in memory.
#[derive(Clone)]
pub struct NumberedEntry {
    leaf: Arc<Leaf>,
    at: usize,
}

impl NumberedEntry {
    pub fn entry(&self) -> &Entry {
        &self.leaf.items[self.at].listed.entry
    }

    /// That of the root is 0. The first child of a directory has the next.
    pub fn number(&self) -> u64 {
        self.leaf.positions[self.at].number
    }

    /// The root is its own parent.
    pub fn parent(&self) -> u64 {
        self.leaf.positions[self.at].parent
    }

    /// The number of the first entry after all that is below this one, which is its next sibling if it has one.
    pub fn end(&self) -> u64 {
        self.leaf.positions[self.at].end
    }

    /// Of a directory that is stored apart.
    pub fn subtree(&self) -> Option<Subtree> {
        self.leaf.items[self.at].listed.subtree
    }

    /// The sizes of the regular files at and below it, together. Nothing is read for that.
    pub fn bytes(&self) -> u64 {
        let count = self.leaf.positions[self.at..].partition_point(|position| position.number < self.end());
        let own = |Item { listed, .. }: &Item| listed.subtree.map_or(listed.entry.size(), |subtree| subtree.bytes);
        self.leaf.items[self.at..][..count].iter().map(own).fold(0, u64::saturating_add)
    }

    fn below(&self) -> Option<&NodeRef> {
        self.leaf.items[self.at].below.as_deref()
    }
}

impl Leaf {
    /// `first` is the number of the first item, and `parent` that of its directory.
    fn new(items: Vec<Item>, first: u64, parent: u64) -> Self {
        let (mut positions, mut open, mut number) = (Vec::<Position>::new(), Vec::<usize>::new(), first);
        for (at, item) in items.iter().enumerate() {
            while let Some(closed) = open.pop_if(|above| items[*above].listed.depth >= item.listed.depth) {
                positions[closed].end = number;
            }
            let parent = open.last().map_or(parent, |&above| positions[above].number);
            positions.push(Position { number, parent, end: 0 });
            open.push(at);
            number += 1 + item.below.as_ref().map_or(0, |below| below.entries);
        }
        open.into_iter().for_each(|closed| positions[closed].end = number);
        let mut by_name = Vec::from_iter(0..items.len());
        by_name.sort_by_key(|&at| positions[at].parent);
        Self { items, positions, by_name }
    }

    fn child(self: &Arc<Self>, parent: u64, name: &OsStr) -> Option<NumberedEntry> {
        let key = |&at: &usize| (self.positions[at].parent, &*self.items[at].listed.entry.name);
        let at = self.by_name[self.by_name.binary_search_by_key(&(parent, name), key).ok()?];
        // The root is its own parent, and not its own child.
        (self.positions[at].number != parent).then(|| NumberedEntry { leaf: self.clone(), at })
    }
}

struct Pages {
    /// By the number of the first entry and the branches above it, each with its cost.
    recent: LruCache<(u64, u8), (Page, u64)>,
    cost: u64,
}

/// For each hard-linked file, by [`link_key`], the number of its first name and how many it has.
type LinkGroups = HashMap<blake3::Hash, (u64, u32)>;

pub struct Browser {
    set: u64,
    top: Arc<Leaf>,
    top_cost: u64,
    pages: Mutex<Pages>,
    links: Mutex<Option<LinkGroups>>,
}

impl Browser {
    /// Here and in its methods, damage is an error: a part of a listing would pass for a directory with fewer files.
    pub fn new(blobs: &Blobs, set: &Set) -> Result<Self> {
        let mut budget = Budget::of_this_machine();
        let failed = |fault: Fault| fault.into_error(&blobs.objects, set.number);
        let mut items = Vec::new();
        if let ListRoot::Nodes(top) = set.list {
            match NodeRef::top(top, set.entries).read(blobs, &mut budget, &mut Vec::new()) {
                (Node::Leaf(own), None) => items = own,
                (_, fault) => return Err(failed(fault.unwrap_or(Fault::Malformed("has no root")))),
            }
        } else {
            let mut entries = Entries::new(blobs, set)?;
            while let Some(listed) = entries.next()? {
                budget.spend(Budget::cost(&listed.entry)).map_err(failed)?;
                items.push(Item { listed, below: None });
            }
            entries.damage().map_or(Ok(()), Err)?;
        }
        Ok(Self {
            set: set.number,
            top: Arc::new(Leaf::new(items, 0, 0)),
            top_cost: Budget::of_this_machine().0 - budget.0,
            pages: Mutex::new(Pages { recent: LruCache::unbounded(), cost: 0 }),
            links: Mutex::default(),
        })
    }

    /// About how much memory it takes now.
    pub fn footprint(&self) -> u64 {
        let links = self.links.try_lock().map_or(0, |links| links.as_ref().map_or(0, HashMap::len));
        self.top_cost + lock(&self.pages).cost + links as u64 * PER_LINK
    }

    pub fn root(&self) -> NumberedEntry {
        NumberedEntry { leaf: self.top.clone(), at: 0 }
    }

    pub fn entry(&self, blobs: &Blobs, number: u64) -> Result<Option<NumberedEntry>> {
        let (mut page, mut parent) = (Page::Leaf(self.top.clone()), 0);
        loop {
            page = match &page {
                Page::Branch(parts) => {
                    let (first, part) = &parts[parts.partition_point(|(first, _)| *first <= number) - 1];
                    self.page(blobs, part, *first, parent)?
                }
                Page::Leaf(leaf) => {
                    let at = leaf.positions.partition_point(|position| position.number <= number) - 1;
                    let found = NumberedEntry { leaf: leaf.clone(), at };
                    if found.number() == number {
                        return Ok(Some(found));
                    }
                    let Some(below) = found.below().filter(|_| number < found.end()) else { return Ok(None) };
                    parent = found.number();
                    self.page(blobs, below, parent + 1, parent)?
                }
            };
        }
    }

    pub fn child(&self, blobs: &Blobs, directory: &NumberedEntry, name: &OsStr) -> Result<Option<NumberedEntry>> {
        let parent = directory.number();
        let Some(below) = directory.below() else { return Ok(directory.leaf.child(parent, name)) };
        let mut page = self.page(blobs, below, parent + 1, parent)?;
        loop {
            page = match &page {
                Page::Leaf(leaf) => return Ok(leaf.child(parent, name)),
                Page::Branch(parts) => {
                    let after = parts.partition_point(|(_, part)| part.first.as_deref() <= Some(name));
                    let Some((first, part)) = after.checked_sub(1).map(|at| &parts[at]) else { return Ok(None) };
                    self.page(blobs, part, *first, parent)?
                }
            };
        }
    }

    /// The path from the root.
    pub fn path(&self, blobs: &Blobs, mut number: u64) -> Result<PathBuf> {
        let mut names = Vec::new();
        while number > 0
            && let Some(found) = self.entry(blobs, number)?
        {
            names.push(found.entry().name.clone());
            number = found.parent();
        }
        Ok(names.iter().rev().map(|name| &**name).collect())
    }

    /// The number of the first name of an entry's file, and how many names it has in the set. The first hard link that
    /// is asked about has all those parts of the list read that hold any.
    pub fn names(&self, blobs: &Blobs, found: &NumberedEntry) -> Result<(u64, u32)> {
        let alone = (found.number(), 1);
        let Some(key) = link_key(found.entry()) else { return Ok(alone) };
        let mut links = lock(&self.links);
        let groups = match &*links {
            Some(groups) => groups,
            None => links.insert(self.link_groups(blobs)?),
        };
        Ok(groups.get(&key).copied().unwrap_or(alone))
    }

    fn link_groups(&self, blobs: &Blobs) -> Result<LinkGroups> {
        let (mut groups, mut number) = (LinkGroups::new(), 0);
        let mut budget = Budget::of_this_machine();
        while let Some(found) = self.entry(blobs, number)? {
            if let Some(key) = link_key(found.entry()) {
                budget.spend(PER_LINK).map_err(|fault| fault.into_error(&blobs.objects, self.set))?;
                groups.entry(key).or_insert((number, 0)).1 += 1;
            }
            let has_none = found.leaf.items[found.at].listed.subtree.is_some_and(|subtree| subtree.linked == 0);
            number = if has_none { found.end() } else { number + 1 };
        }
        Ok(groups)
    }

    fn page(&self, blobs: &Blobs, node: &NodeRef, first: u64, parent: u64) -> Result<Page> {
        if let Some((page, _)) = lock(&self.pages).recent.get(&(first, node.branches)) {
            return Ok(page.clone());
        }
        let mut budget = Budget::of_this_machine();
        let page = match node.read(blobs, &mut budget, &mut Vec::new()) {
            (_, Some(fault)) => return Err(fault.into_error(&blobs.objects, self.set)),
            (Node::Leaf(items), None) => Page::Leaf(Arc::new(Leaf::new(items, first, parent))),
            (Node::Branch(parts), None) => {
                let mut end = first;
                let numbered = parts.into_iter().map(|part| {
                    end += part.entries;
                    (end - part.entries, part)
                });
                Page::Branch(numbered.collect())
            }
        };
        let (cost, pages) = (Budget::of_this_machine().0 - budget.0, &mut *lock(&self.pages));
        if pages.recent.put((first, node.branches), (page.clone(), cost)).is_none() {
            pages.cost += cost;
        }
        while pages.cost > KEPT
            && pages.recent.len() > 1
            && let Some((_, (_, cost))) = pages.recent.pop_lru()
        {
            pages.cost -= cost;
        }
        Ok(page)
    }
}

/// Equal for the names of one file: those that agree in their inode, their content and their metadata.
fn link_key(entry: &Entry) -> Option<blake3::Hash> {
    let (device, _) = entry.hard_link_group()?;
    let record = format::EntryRecord { name: Vec::new(), ctime: 0, ..entry::record_of(entry, device as u32) };
    let mut bytes = format::encoded(&record);
    entry::write_tail(entry, &mut bytes);
    Some(blake3::hash(&bytes))
}
