//! Where an archive's savings come from.

use std::cmp::Reverse;
use std::io;
use std::path::PathBuf;

use serde::Serialize;

use super::growth::{Added, DirectoryAdded, Ranking};
use crate::archive::blobs::Blobs;
use crate::archive::blobs::index::{Index, Marks};
use crate::archive::blobs::table::{IdSet, Record, Sorter};
use crate::archive::sets::Set;
use crate::archive::sets::list::{Entries, Listed, Sight, Survey};
use crate::content::{ContentId, Piece};
use crate::error::{Context, Result, unless_damaged};
use crate::spill::spool_directory;
use crate::text::JsonPath;

const LARGEST: usize = 10;

/// Over all sets. `logical_bytes` less the three savings, plus `overhead_bytes`, is `stored_bytes`.
#[derive(Debug, Default, Serialize)]
pub struct Stats {
    pub sets: u64,
    pub files: u64,
    pub contents: u64,
    pub logical_bytes: u64,
    /// By storing each content once.
    pub saved_by_links: u64,
    /// By storing each chunk of large contents once, and their runs of zeros not at all.
    pub saved_by_chunks: u64,
    pub saved_by_compression: u64,
    /// A part of that: an estimate of how much more the deltas would take whole, less the bases that only they need.
    pub saved_by_deltas: u64,
    /// The contents and chunks that are stored as deltas.
    pub deltas: u64,
    /// File lists, index, parity, and data that no set uses any more.
    pub overhead_bytes: u64,
    pub stored_bytes: u64,
    pub encrypted: bool,
    /// For each set, in order of number. A content counts for the first set that has it.
    pub growth: Vec<SetAdded>,
    /// In the set that is looked into, by what they added.
    pub directories: Vec<DirectoryAdded>,
    /// In that set, by the bytes that they save.
    pub duplicates: Vec<Duplicate>,
    /// Whether a part of some set's list is lost, and is not counted.
    #[serde(skip)]
    pub is_damaged: bool,
}

#[derive(Debug, Serialize)]
pub struct SetAdded {
    pub set: u64,
    #[serde(flatten)]
    pub added: Added,
}

#[derive(Debug, Serialize)]
pub struct Duplicate {
    pub id: String,
    pub size: u64,
    pub copies: u64,
    /// Of the first copy.
    #[serde(flatten)]
    pub path: JsonPath,
}

/// `focus` is the number of the set to look into.
pub fn stats(blobs: &Blobs, sets: &[Set], focus: Option<u64>, encrypted: bool) -> Result<Stats> {
    let objects = &blobs.objects;
    objects.monitor.phase("counting", None);
    let index = blobs.index()?;
    blobs.fetch_lists_ahead()?;
    let mut stats = Stats { sets: sets.len() as u64, stored_bytes: objects.size()?, encrypted, ..Stats::default() };
    let (mut contents, mut content_bytes) = (IdSet::new(&objects.sealer), 0u64);
    let mut tally = Tally::new(&index);
    let mut survey = Survey::new(blobs);
    for set in sets {
        stats.files = stats.files.saturating_add(set.files);
        stats.logical_bytes = stats.logical_bytes.saturating_add(set.bytes);
        let (before, mut ranking) = (tally.totals(), (focus == Some(set.number)).then(Ranking::default));
        let damage = survey.add(set, |sight| {
            let Sight::File(file, names) = sight else { return Ok(()) };
            if !contents.insert(file.digest.id).or_else(table_failed)? {
                return Ok(());
            }
            stats.contents += 1;
            content_bytes = content_bytes.saturating_add(file.size);
            let before = tally.totals();
            file.pieces().try_for_each(|piece| tally.add(piece))?;
            if let Some(ranking) = &mut ranking {
                ranking.add(names, tally.since(before));
            }
            Ok(())
        });
        if let Some(damage) = damage.or_else(|error| if error.is_damage() { Ok(Some(error)) } else { Err(error) })? {
            objects.monitor.warn(&format!("{damage}; what it hides is not counted"));
            stats.is_damaged = true;
        }
        stats.growth.push(SetAdded { set: set.number, added: tally.since(before) });
        stats.directories.extend(ranking.into_iter().flat_map(Ranking::finish));
    }
    stats.saved_by_links = stats.logical_bytes.saturating_sub(content_bytes);
    stats.saved_by_chunks = content_bytes.saturating_sub(tally.bytes);
    stats.saved_by_compression = tally.bytes.saturating_sub(tally.stored as u64);
    stats.saved_by_deltas = ((tally.if_whole - tally.stored) as u64).min(stats.saved_by_compression);
    stats.deltas = tally.deltas;
    stats.overhead_bytes = stats.stored_bytes.saturating_sub(tally.bytes - stats.saved_by_compression);
    drop(contents);
    match sets.iter().find(|set| focus == Some(set.number)) {
        Some(set) if survey.is_inflated(set) => {
            objects.monitor.warn(&format!("the directories of set {} repeat too often to count its copies", set.number))
        }
        Some(set) => stats.duplicates = unless_damaged(largest_duplicates(blobs, set))?.unwrap_or_default(),
        None => {}
    }
    Ok(stats)
}

/// The distinct blobs of some contents.
struct Tally<'a> {
    index: &'a Index<'a>,
    named: Marks,
    /// Those, and their bases.
    needed: Marks,
    bytes: u64,
    deltas: u64,
    /// About what they take in their packs with their bases, and what they would take without deltas.
    stored: f64,
    if_whole: f64,
}

impl<'a> Tally<'a> {
    fn new(index: &'a Index<'a>) -> Self {
        let [named, needed] = [(); 2].map(|()| Marks::new(index.inventory()));
        Self { index, named, needed, bytes: 0, deltas: 0, stored: 0.0, if_whole: 0.0 }
    }

    fn totals(&self) -> Added {
        Added { new_bytes: self.bytes, added_bytes: self.stored as u64 }
    }

    fn since(&self, before: Added) -> Added {
        let now = self.totals();
        Added { new_bytes: now.new_bytes - before.new_bytes, added_bytes: now.added_bytes - before.added_bytes }
    }

    fn add(&mut self, piece: Piece) -> Result<()> {
        let length = f64::from(piece.length);
        let ratio = |place| self.index.inventory().block_of(place).ratio();
        match self.index.route(piece.id)? {
            Some(route) if !self.named.mark(route.place) => return Ok(()),
            Some(route) => {
                self.deltas += u64::from(route.depth > 0);
                self.if_whole += length * ratio(route.anchor());
                for step in route.steps().into_iter().filter(|step| self.needed.mark(step.place)) {
                    self.stored += f64::from(step.place.length) * ratio(step.place);
                }
            }
            None => {
                self.if_whole += length;
                self.stored += length;
            }
        }
        self.bytes += u64::from(piece.length);
        Ok(())
    }
}

fn table_failed<T>(error: io::Error) -> Result<T> {
    Err(error).context("keep a table in", spool_directory())
}

/// The copies of one content.
struct Group {
    id: ContentId,
    size: u64,
    copies: u64,
    /// The place of the first in tree order.
    first: u32,
}

fn largest_duplicates(blobs: &Blobs, set: &Set) -> Result<Vec<Duplicate>> {
    let groups = largest_groups(blobs, set)?;
    let mut paths = vec![PathBuf::new(); groups.len()];
    let (mut entries, mut names) = (Entries::new(blobs, set)?, Vec::new());
    for number in 0..groups.iter().map(|group| u64::from(group.first) + 1).max().unwrap_or(0) {
        let Some(Listed { depth, entry, .. }) = entries.next()? else { break };
        names.truncate(depth);
        names.push(entry.name);
        if let Some(at) = groups.iter().position(|group| u64::from(group.first) == number) {
            paths[at] = names[1..].iter().map(|name| &**name).collect();
        }
    }
    let describe = |(Group { id, size, copies, .. }, path): (_, PathBuf)| Duplicate {
        id: id.to_string(),
        size,
        copies,
        path: path.into(),
    };
    Ok(groups.into_iter().zip(paths).map(describe).collect())
}

/// By the bytes that they save. Hard links are not copies.
fn largest_groups(blobs: &Blobs, set: &Set) -> Result<Vec<Group>> {
    let sealer = &blobs.objects.sealer;
    let (mut entries, mut inodes, mut files) = (Entries::new(blobs, set)?, IdSet::new(sealer), Sorter::new(sealer));
    for number in 0..=u32::MAX {
        let Some(Listed { entry, .. }) = entries.next()? else { break };
        blobs.objects.monitor.proceed()?;
        let Some(file) = entry.file().filter(|file| file.size > 0) else { continue };
        let inode = entry.hard_link_group().map(|(device, inode)| [device, inode].map(u64::to_le_bytes));
        if inode.map_or(Ok(true), |inode| inodes.insert(ContentId::of(inode.as_flattened()))).or_else(table_failed)? {
            files.push(Record::wide(file.digest.id, file.size, number)).or_else(table_failed)?;
        }
    }
    let mut groups: Vec<Group> = Vec::new();
    let keep_largest = |groups: &mut Vec<Group>| {
        groups.retain(|group| group.copies > 1);
        groups.sort_by_key(|group| (Reverse(group.size.saturating_mul(group.copies - 1)), group.first));
        groups.truncate(LARGEST);
    };
    let counted = files.finish().or_else(table_failed)?.for_each(|record| match groups.last_mut() {
        Some(group) if group.id == record.id => group.copies += 1,
        _ => {
            if groups.len() > 1000 {
                keep_largest(&mut groups);
            }
            let (size, first) = record.as_wide();
            groups.push(Group { id: record.id, size, copies: 1, first });
        }
    });
    counted.map_err(io::Error::from).or_else(table_failed)?;
    keep_largest(&mut groups);
    Ok(groups)
}
