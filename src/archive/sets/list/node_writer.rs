//! Writing a format 2 file list from entries in tree order. It holds one unfinished leaf for each open directory.
//! Where a listing is cut depends on the names there, so a change makes new nodes only on the way to it.

use super::entry::{self, Budget, DeviceNumbers, EntryBefore};
use super::joined::{Store, store_cut};
use super::node::NodeRef;
use crate::archive::format::{self, Below, BlobRecord, EntryRecord, NodeHead, SubtreeRecord, Tail};
use crate::content::Cuts;
use crate::error::Result;
use crate::tree::Entry;

/// A subtree or a tail of fewer bytes stays in its leaf: a blob of its own would cost some 130 bytes of ids.
/// A leaf is not ended before this size either. Its average is twice this.
const SMALL: usize = 16 << 10;
const LONGEST_LEAF: usize = 128 << 10;
/// A branch has about this many parts, and at most eight times that or this many bytes of names.
const PARTS: u64 = 256;
const LONGEST_NAMES: usize = 1 << 20;

struct Pending {
    record: EntryRecord,
    tail_blobs: Tail,
    tail: Vec<u8>,
    below: Option<Below>,
}

/// Children of one directory, with all that is below them.
#[derive(Default, Clone, Copy)]
struct Siblings {
    /// How many of the writer's last items are these.
    items: usize,
    children: u64,
    /// About how many bytes the items take.
    size: usize,
    /// Also those that are stored apart.
    entries: u64,
    /// The memory that a reader spends on the items, and the most that it spends on nodes below one of them.
    cost: u64,
    cost_below: u64,
}

/// A stored node.
struct Part {
    first: Vec<u8>,
    blob: BlobRecord,
    entries: u64,
    /// The most memory that a reader spends on it and on nodes below it.
    cost: u64,
}

#[derive(Default)]
struct OpenDirectory {
    /// The directory's own entry.
    own: Siblings,
    parts: Vec<Part>,
    unstored: Siblings,
    bytes: u64,
    linked: u64,
}

pub struct NodeWriter<'a> {
    store: Store<'a>,
    cuts: Cuts,
    seed: u64,
    devices: DeviceNumbers,
    /// The entries that are in no node yet, in tree order.
    items: Vec<Pending>,
    /// By depth.
    open: Vec<OpenDirectory>,
}

impl Siblings {
    fn append(&mut self, other: Siblings) {
        self.items += other.items;
        self.children += other.children;
        self.size += other.size;
        self.entries += other.entries;
        self.cost += other.cost;
        self.cost_below = self.cost_below.max(other.cost_below);
    }
}

impl<'a> NodeWriter<'a> {
    pub fn new(store: Store<'a>, seed: u64) -> Self {
        Self {
            store,
            cuts: Cuts::for_lists(seed),
            seed,
            devices: DeviceNumbers::default(),
            items: Vec::new(),
            open: Vec::new(),
        }
    }

    pub fn push(&mut self, depth: usize, entry: &Entry) -> Result<()> {
        self.close_down_to(depth.max(1))?;
        let own = self.run_of(entry)?;
        if entry.is_directory() {
            self.open.push(OpenDirectory { own, ..OpenDirectory::default() });
            return Ok(());
        }
        self.add_child(own, entry.size(), entry.hard_link_group().is_some().into())
    }

    /// Returns the top node, and the most memory that a reader spends at once.
    pub fn finish(mut self) -> Result<(BlobRecord, u64)> {
        self.close_down_to(1)?;
        let root = self.open.pop().unwrap_or_default();
        let root = self.close(root)?;
        let top = self.store_leaf(root)?;
        Ok((top.blob, top.cost))
    }

    /// Adds an entry to the items.
    fn run_of(&mut self, entry: &Entry) -> Result<Siblings> {
        let record = entry::record_of(entry, self.devices.number(entry.stamp.device));
        let (mut tail, mut tail_blobs) = (Vec::new(), Tail::new());
        entry::write_tail(entry, &mut tail);
        let of_kind = match &record.kind {
            format::KindRecord::File { .. } => 44,
            format::KindRecord::Symlink(target) => target.len(),
            _ => 0,
        };
        let size = 20 + record.name.len() + of_kind + tail.len();
        if tail.len() >= SMALL {
            tail_blobs = store_cut(self.store, &self.cuts, |append| append(&std::mem::take(&mut tail)))?;
        }
        self.items.push(Pending { record, tail_blobs, tail, below: None });
        Ok(Siblings { items: 1, children: 1, size, entries: 1, cost: Budget::cost(entry), cost_below: 0 })
    }

    fn close_down_to(&mut self, depth: usize) -> Result<()> {
        while self.open.len() > depth
            && let Some(directory) = self.open.pop()
        {
            let (bytes, linked) = (directory.bytes, directory.linked);
            let closed = self.close(directory)?;
            self.add_child(closed, bytes, linked)?;
        }
        Ok(())
    }

    /// Adds a finished child, with the totals of it and all below it, to the innermost open directory.
    fn add_child(&mut self, child: Siblings, bytes: u64, linked: u64) -> Result<()> {
        let Some(directory) = self.open.last_mut() else { return Ok(()) };
        directory.bytes = directory.bytes.saturating_add(bytes);
        directory.linked += linked;
        directory.unstored.append(child);
        let (run, depth) = (directory.unstored, self.open.len() - 1);
        let name = &self.items[self.items.len() - child.items].record.name;
        if run.size >= LONGEST_LEAF || run.size >= SMALL && self.hash(name, 0) % (SMALL as u64) < child.size as u64 {
            let part = self.store_leaf(run)?;
            self.open[depth].parts.push(part);
            self.open[depth].unstored = Siblings::default();
        }
        Ok(())
    }

    /// The directory's entry, with its subtree either following it or stored apart.
    fn close(&mut self, directory: OpenDirectory) -> Result<Siblings> {
        let OpenDirectory { mut own, mut parts, unstored, bytes, linked } = directory;
        let below = if parts.is_empty() && unstored.size < SMALL {
            let children = unstored.children;
            own.append(Siblings { children: 0, ..unstored });
            Below::Inline(children)
        } else {
            if unstored.children > 0 {
                parts.push(self.store_leaf(unstored)?);
            }
            let Part { blob, entries, cost, .. } = self.join(parts)?;
            own.append(Siblings { size: 44, entries, cost_below: cost, ..Siblings::default() });
            Below::Apart(SubtreeRecord { node: blob, entries, bytes, linked })
        };
        let start = self.items.len() - own.items;
        if let Some(first) = self.items.get_mut(start) {
            first.below = Some(below);
        }
        Ok(own)
    }

    fn store_leaf(&mut self, run: Siblings) -> Result<Part> {
        let start = self.items.len() - run.items;
        let first = self.items.get(start).map(|item| item.record.name.clone()).unwrap_or_default();
        let (mut bytes, mut previous) = (format::encoded(&NodeHead::Leaf(run.children)), EntryBefore::default());
        for Pending { mut record, tail_blobs, tail, below } in self.items.drain(start..) {
            previous.subtract_from(&mut record);
            format::encode(&(record, tail_blobs), &mut bytes);
            bytes.extend(tail);
            if let Some(below) = below {
                format::encode(&below, &mut bytes);
            }
        }
        Ok(Part { first, blob: self.store(&bytes)?, entries: run.entries, cost: run.cost + run.cost_below })
    }

    /// Puts branches above the parts of a listing, of which there is at least one, until one node has them all.
    fn join(&self, mut parts: Vec<Part>) -> Result<Part> {
        for level in 1.. {
            if parts.len() == 1 {
                break;
            }
            let (mut branches, mut group, mut names) = (Vec::new(), Vec::new(), 0);
            for part in parts {
                names += part.first.len();
                let is_chosen = self.hash(&part.first, level).is_multiple_of(PARTS);
                group.push(part);
                if group.len() > 1 && (is_chosen || group.len() as u64 >= 8 * PARTS || names >= LONGEST_NAMES) {
                    branches.push(self.store_branch(std::mem::take(&mut group))?);
                    names = 0;
                }
            }
            if !group.is_empty() {
                branches.push(self.store_branch(group)?);
            }
            parts = branches;
        }
        Ok(parts.swap_remove(0))
    }

    fn store_branch(&self, parts: Vec<Part>) -> Result<Part> {
        let first = parts[0].first.clone();
        let entries = parts.iter().map(|part| part.entries).sum();
        let own_cost: u64 = parts.iter().map(|part| NodeRef::cost(&part.first)).sum();
        let cost = own_cost + parts.iter().map(|part| part.cost).max().unwrap_or(0);
        let head = NodeHead::Branch(parts.into_iter().map(|part| (part.first, part.blob, part.entries)).collect());
        Ok(Part { first, blob: self.store(&format::encoded(&head))?, entries, cost })
    }

    fn store(&self, node: &[u8]) -> Result<BlobRecord> {
        Ok(((self.store)(node)?.0, node.len() as u32))
    }

    /// With the archive's seed, so that the sizes of an encrypted archive's nodes do not give known names away.
    fn hash(&self, name: &[u8], level: u64) -> u64 {
        let hash = blake3::Hasher::new().update(&self.seed.wrapping_add(level).to_le_bytes()).update(name).finalize();
        u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
    }
}
