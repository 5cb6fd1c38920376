//! Searching the lists of many sets together, in tree order. A node that several sets have at one place is read once
//! for all of them, so the work grows with what has changed between the sets, and not with their number.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::entries::Entries;
use super::entry::{Budget, Fault};
use super::members::Members;
use super::node::{Item, Node, NodeRef, Search};
use super::passed::Passed;
use super::survey::is_inflated;
use crate::archive::blobs::{Blobs, Versioned};
use crate::archive::sets::set::{ListRoot, Set};
use crate::error::{ArchiveError, Error, Result};
use crate::monitor::Monitor;
use crate::tree::{Entry, Trail};

const BYTES_OF_AN_ENTRY: u64 = 64;

/// What is searched for. Paths are from the root.
pub trait Wanted {
    /// Whether a match may lie among the children of `directory` from `first` on and before `bound`, or below those.
    fn may_lie_in(&self, directory: &Path, first: Option<&OsStr>, bound: Option<&OsStr>) -> bool;

    /// The sets in which this path would be a match.
    fn matches(&self, path: &Path, is_directory: bool) -> Members;
}

/// One content that a path has had.
pub struct Variant {
    /// As the last of the sets has it.
    pub entry: Entry,
    pub sets: Members,
}

/// A part of some sets that cannot be read.
pub struct Unread {
    /// It lies somewhere below this.
    pub directory: PathBuf,
    pub sets: Members,
    pub damage: Error,
}

/// The first path that a node can have. Its depth and its branches then put it after all nodes that can name it.
type Start = (PathBuf, usize, u8);

/// The nodes of one start, by fingerprint.
type Versions = HashMap<[u8; 16], (NodeRef, Members)>;

pub struct Lockstep<'a> {
    blobs: &'a Blobs<'a>,
    sets: &'a [Set],
    wanted: &'a dyn Wanted,
    monitor: &'a dyn Monitor,
    pending: BTreeMap<Start, Versions>,
    /// The matches that a pending node may still add to.
    found: BTreeMap<PathBuf, Vec<Variant>>,
    reader: Versioned<'a>,
    /// The nodes that have been read, and about how many entries they had, once each and in all.
    seen: HashSet<[u8; 32]>,
    distinct_entries: u64,
    entries: u64,
    /// It has all damage at or before a path by the time that path is given.
    pub unread: Vec<Unread>,
}

impl<'a> Lockstep<'a> {
    /// Lists of format 1 have no parts, and are searched here and now.
    pub fn new(
        blobs: &'a Blobs<'a>,
        sets: &'a [Set],
        wanted: &'a dyn Wanted,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        let mut search = Self {
            blobs,
            sets,
            wanted,
            monitor,
            pending: BTreeMap::new(),
            found: BTreeMap::new(),
            reader: Versioned::new(blobs),
            seen: HashSet::new(),
            distinct_entries: 0,
            entries: 0,
            unread: Vec::new(),
        };
        for (position, set) in sets.iter().enumerate() {
            match set.list {
                ListRoot::Nodes(top) => {
                    search.expect(Path::new(""), NodeRef::top(top, set.entries), &Members::from_iter([position]))
                }
                ListRoot::Flat { .. } if sets[..position].iter().any(|earlier| earlier.list == set.list) => {}
                ListRoot::Flat { .. } => {
                    search.read_flat(set, (position..sets.len()).filter(|&at| sets[at].list == set.list).collect())?
                }
            }
        }
        Ok(search)
    }

    /// The next path that matches in any set, with all that it has been.
    pub fn next(&mut self) -> Result<Option<(PathBuf, Vec<Variant>)>> {
        loop {
            self.monitor.proceed()?;
            let start = self.pending.first_key_value().map(|((start, ..), _)| start);
            if let Some(found) = self.found.first_entry().filter(|it| start.is_none_or(|start| it.key() < start)) {
                return Ok(Some(found.remove_entry()));
            }
            let Some(((start, ..), versions)) = self.pending.pop_first() else { return Ok(None) };
            // The oldest first, as each is likely a delta against the one before.
            let mut versions = Vec::from_iter(versions.into_values());
            versions.sort_by_key(|(_, sets)| sets.last());
            let mut passed = Passed::default();
            for (node, sets) in versions {
                let directory = if node.first.is_some() { start.parent().unwrap_or(&start) } else { &start };
                self.read_node(directory, &node, sets, &mut passed)?;
            }
        }
    }

    fn expect(&mut self, directory: &Path, node: NodeRef, sets: &Members) {
        if node.depth == 0 || self.wanted.may_lie_in(directory, node.first.as_deref(), node.bound.as_deref()) {
            let start = node.first.as_ref().map_or_else(|| directory.to_owned(), |first| directory.join(&**first));
            let versions = self.pending.entry((start, node.depth, node.branches)).or_default();
            versions.entry(node.fingerprint()).or_insert((node, Members::default())).1.add(sets);
        }
    }

    fn read_node(&mut self, directory: &Path, node: &NodeRef, sets: Members, passed: &mut Passed) -> Result<()> {
        self.monitor.proceed()?;
        let (blobs, number) = (self.blobs, self.sets[sets.last().unwrap_or(0)].number);
        let damage = |fault: Fault| fault.into_error(&blobs.objects, number);
        let bytes = match node.bytes_from(|id| self.reader.get(id)) {
            Ok(bytes) => bytes,
            Err(fault) => return self.note_damage(directory, sets, Some(damage(fault))),
        };
        let mut trail = Trail::inside(directory, node.depth);
        let judge = &mut |Item { listed, below }: &Item| {
            let path = trail.step(listed.depth, &listed.entry.name);
            if let Some(below) = below {
                self.expect(path, (**below).clone(), &sets);
            }
            self.offer(path, &listed.entry, &sets)
        };
        let search = Some(Search { passed, judge });
        let (read, fault) = node.parse(&bytes, blobs, &mut Budget::of_this_machine(), &mut Vec::new(), search);
        self.count(node, number)?;
        match read {
            Node::Branch(parts) => parts.into_iter().for_each(|part| self.expect(directory, part, &sets)),
            Node::Leaf(_) => passed.end_version(bytes),
        }
        self.note_damage(directory, sets, fault.map(damage))
    }

    /// Fails where a few nodes stand for so many entries that the search would never end.
    fn count(&mut self, node: &NodeRef, set: u64) -> Result<()> {
        let entries = u64::from(node.blob.1).div_ceil(BYTES_OF_AN_ENTRY);
        self.entries += entries;
        if self.seen.insert(node.blob.0) {
            self.distinct_entries += entries;
        }
        if is_inflated(self.entries, self.distinct_entries) {
            let what = format!("the directories of set {set} repeat too often to be searched");
            return Err(self.blobs.objects.error(ArchiveError::TooLarge(what)));
        }
        Ok(())
    }

    fn read_flat(&mut self, set: &Set, sets: Members) -> Result<()> {
        let mut read = || {
            let (mut entries, mut trail) = (Entries::new(self.blobs, set)?, Trail::default());
            while let Some(listed) = entries.next()? {
                self.monitor.proceed()?;
                self.offer(trail.step(listed.depth, &listed.entry.name), &listed.entry, &sets);
            }
            entries.damage().map_or(Ok(()), Err)
        };
        let failure = read().err();
        self.note_damage(Path::new(""), sets, failure)
    }

    fn note_damage(&mut self, directory: &Path, sets: Members, failure: Option<Error>) -> Result<()> {
        match failure {
            Some(damage) if damage.is_damage() => {
                self.unread.push(Unread { directory: directory.into(), sets, damage })
            }
            Some(error) => return Err(error),
            None => {}
        }
        Ok(())
    }

    /// Says whether the path is a match in any set, be it one of these or not.
    fn offer(&mut self, path: &Path, entry: &Entry, sets: &Members) -> bool {
        let matching = self.wanted.matches(path, entry.is_directory());
        let sets = matching.common(sets);
        if !sets.is_empty() && !entry.name.is_empty() {
            let variants = self.found.entry(path.into()).or_default();
            match variants.iter_mut().rfind(|variant| variant.entry.has_content_of(entry)) {
                None => variants.push(Variant { entry: entry.clone(), sets }),
                Some(variant) => {
                    if sets.last() > variant.sets.last() {
                        variant.entry = entry.clone();
                    }
                    variant.sets.add(&sets);
                }
            }
        }
        !matching.is_empty()
    }
}
