//! A backup may write no set if the newest one of its series would restore to the same tree.
//!
//! The new file list also has ctimes and inode numbers, so it may differ though the trees are equal. Its blobs are
//! therefore held back until the comparison has ended, and a backup that is skipped has written nothing.

use std::cell::RefCell;

use super::attachments::row;
use super::held::Held;
use super::list::{Entries, Sight, Survey};
use super::numbers::Numbers;
use super::read::Sets;
use super::set::{Origin, Owners, Set};
use crate::archive::blobs::{Blobs, Writer};
use crate::archive::format::{OMISSIONS, SetExtras};
use crate::content::ContentId;
use crate::error::{Result, unless_damaged};
use crate::monitor::Watchful;
use crate::spill::Map;
use crate::tree::Entry;

/// The wish that an earlier set stand for a new one if they turn out equal.
pub struct StandIn<'a> {
    /// `None` if no set is fit for that.
    set: Option<Set>,
    /// A backup that leaves a file out is not known to equal anything.
    monitor: &'a Watchful<'a>,
}

impl<'a> StandIn<'a> {
    pub fn among(sets: &Sets, origin: &Origin, monitor: &'a Watchful<'a>) -> Self {
        Self { set: candidate(sets, origin).cloned(), monitor }
    }
}

/// Only a set that `forget` takes for the newest of the series will do, as only that is sure to stay: the last by number
/// and by time. A later set that is damaged may be of the series too.
fn candidate<'s>(sets: &'s Sets, origin: &Origin) -> Option<&'s Set> {
    let series = || sets.sound.iter().filter(|set| set.origin.lineage() == origin.lineage());
    let set = series().max_by_key(|set| set.number)?;
    let is_newest = series().all(|other| other.origin.time <= set.origin.time)
        && set.origin.time <= origin.time
        && sets.damaged.iter().all(|&damaged| damaged < set.number);
    let is_alike = Origin { time: set.origin.time, further_sources: Vec::new(), ..origin.clone() } == set.origin;
    (is_newest && is_alike).then_some(set)
}

/// Compares a list that is being written with that of a stand-in. Without one, it only passes the blobs on.
pub struct Trial<'a, 'w> {
    blobs: &'a Blobs<'a>,
    writer: &'a Writer<'w>,
    /// `None` from the first difference on.
    comparison: RefCell<Option<Comparison<'a>>>,
}

struct Comparison<'a> {
    set: Set,
    monitor: &'a Watchful<'a>,
    entries: Entries<'a>,
    position: u64,
    old_links: FirstNames,
    new_links: FirstNames,
    held: Held<'a>,
}

impl<'a, 'w> Trial<'a, 'w> {
    pub fn new(blobs: &'a Blobs<'a>, writer: &'a Writer<'w>, stand_in: Option<StandIn<'a>>) -> Result<Self> {
        let comparison = match stand_in {
            Some(StandIn { set: Some(set), monitor }) => unless_damaged(Comparison::new(blobs, set, monitor))?,
            _ => None,
        };
        Ok(Self { blobs, writer, comparison: comparison.into() })
    }

    /// Takes a blob of the new list.
    pub fn store(&self, blob: &[u8]) -> Result<ContentId> {
        let Some(comparison) = &mut *self.comparison.borrow_mut() else { return self.writer.store_list_blob(blob) };
        let id = ContentId::of(blob);
        if !self.writer.has(id)? {
            comparison.held.push(blob)?;
        }
        Ok(id)
    }

    /// Takes the next entry of the new list.
    pub fn compare(&self, depth: usize, entry: &Entry) -> Result<()> {
        let is_equal = self.comparison.borrow_mut().as_mut().map(|comparison| comparison.step(depth, entry));
        match is_equal.map(unless_damaged).transpose()? {
            Some(None | Some(false)) => self.give_up(),
            Some(Some(true)) | None => Ok(()),
        }
    }

    /// The stand-in, if the new set is not needed. Otherwise all of the new list has now gone to the writer.
    pub fn conclude(&self, owners: &Owners, extras: &SetExtras) -> Result<Option<Set>> {
        if let Some(Comparison { set, monitor, position, .. }) = &*self.comparison.borrow()
            && (*position, owners) == (set.entries, &set.owners)
            && row(extras, OMISSIONS) == row(&set.extras, OMISSIONS)
            && !monitor.has_left_out()
            && !self.writer.has_new_data()
            && unless_damaged(is_whole(self.blobs, set))? == Some(true)
        {
            return Ok(Some(set.clone()));
        }
        self.give_up().map(|()| None)
    }

    fn give_up(&self) -> Result<()> {
        let Some(comparison) = self.comparison.take() else { return Ok(()) };
        comparison.held.release(|blob| self.writer.store_list_blob(blob).map(drop))
    }
}

impl<'a> Comparison<'a> {
    fn new(blobs: &'a Blobs<'a>, set: Set, monitor: &'a Watchful<'a>) -> Result<Self> {
        Ok(Self {
            entries: Entries::new(blobs, &set)?,
            set,
            monitor,
            position: 0,
            old_links: FirstNames::default(),
            new_links: FirstNames::default(),
            held: Held::new(&blobs.objects),
        })
    }

    /// Whether the stand-in's next entry equals this one in all that a restore gives.
    fn step(&mut self, depth: usize, new: &Entry) -> Result<bool> {
        let Some(old) = self.entries.next()?.filter(|old| old.depth == depth).map(|old| old.entry) else {
            return Ok(false);
        };
        self.position += 1;
        let is_relinked = self.old_links.of(&old, self.position)? != self.new_links.of(new, self.position)?;
        Ok(old.name == new.name && old.kind == new.kind && old.meta == new.meta && !is_relinked)
    }
}

/// Inode numbers differ between equal trees, so a file is known by the position of its first name.
#[derive(Default)]
struct FirstNames(Map<u64>);

impl FirstNames {
    fn of(&mut self, entry: &Entry, position: u64) -> Result<u64> {
        let Some((device, inode)) = entry.hard_link_group() else { return Ok(position) };
        let mut key = [0; 32];
        key[..8].copy_from_slice(&device.to_be_bytes());
        key[8..16].copy_from_slice(&inode.to_be_bytes());
        match self.0.get(&key)? {
            Some(first) => Ok(first),
            None => self.0.insert(key, &position).map(|()| position),
        }
    }
}

/// Whether the set is still there, and every reader can find all that it needs. A pack that is in no index does not
/// count: an interrupted backup may have stored lost contents in it, and only a new set makes it part of the archive.
fn is_whole(blobs: &Blobs, set: &Set) -> Result<bool> {
    let (objects, index) = (&blobs.objects, blobs.index()?);
    let is_settled = |place| {
        let pack = index.inventory().pack_of(place);
        pack.is_indexed() && pack.is_dependable()
    };
    let mut has_all = true;
    let mut need = |id| index.route_through(id, &is_settled).map(|route| has_all &= route.is_some());
    Survey::new(blobs).add_whole(set, |sight| match sight {
        Sight::Blob((id, _)) => need(ContentId(id)),
        Sight::File(file, _) => file.pieces().try_for_each(|piece| need(piece.id)),
    })?;
    Ok(has_all && !objects.has_met_damage() && Numbers::read(objects)?.known().contains(&set.number))
}
