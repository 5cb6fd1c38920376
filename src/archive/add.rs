//! Adding a set: packs, then index, then the set, each durable before the next.
//! On a shared home, success also means that every pack the set uses was seen to be there, and not condemned, after
//! the set was written. A `forget` that condemns one later reads the sets again before it deletes it.

use std::collections::BTreeSet;

use super::index::IndexWriter;
use super::name::{Name, ObjectId};
use super::{Archive, Origin, Owners, Set, Settings, Writer};
use crate::content::ContentId;
use crate::error::{ArchiveError, Error, Result};
use crate::text::shown;
use crate::tree::Tree;

/// How often a backup copies blobs out of condemned packs before it gives up.
const RESCUES: usize = 4;

/// A new set, and what it cost.
#[derive(Debug)]
pub struct Added {
    pub set: Set,
    /// Whether the archive was made for it.
    pub new_archive: bool,
    pub directories: u64,
    /// File data that the archive did not have, before compression.
    pub new_bytes: u64,
    /// All that was written.
    pub stored_bytes: u64,
}

impl Archive<'_> {
    /// `fill` stores the contents, and returns the tree that they belong to. If it fails, there is no set.
    pub fn add_set(
        &self,
        settings: &Settings,
        origin: Origin,
        fill: impl FnOnce(&Writer) -> Result<(Tree, Owners)>,
    ) -> Result<Added> {
        let parity = settings.parity.unwrap_or(self.config.settings.parity);
        let mut relied: Vec<_> =
            self.index()?.live_packs().filter(|pack| pack.is_dependable()).map(|pack| (pack.id, pack.length)).collect();
        self.objects.transact(|| {
            let ((tree, owners, (list, list_blobs)), written) = self.write(settings.level, parity, |writer| {
                let (tree, owners) = fill(writer)?;
                writer.flush()?;
                let list = writer.store_list(&tree)?;
                Ok((tree, owners, list))
            })?;
            self.index_strays(parity)?;
            relied.extend(written.packs);
            let mut set = Set { number: 0, origin, owners, entries: 0, files: 0, bytes: 0, parity, list };
            let mut directories = 0;
            for entry in tree.ids().map(|id| &tree[id]) {
                set.entries += 1;
                set.files += u64::from(entry.file().is_some());
                set.bytes = set.bytes.saturating_add(entry.size());
                directories += u64::from(entry.is_directory());
            }
            let needed = || {
                let pieces = tree.ids().filter_map(|id| tree[id].file()).flat_map(|file| file.pieces());
                pieces.map(|piece| piece.id).chain(list_blobs.iter().copied()).collect()
            };
            self.confirm(&mut relied, &needed, settings.level, parity)?;
            self.monitor().proceed()?;
            self.publish(&mut set)?;
            self.confirm(&mut relied, &needed, settings.level, parity).inspect_err(|error| match error {
                Error::Archive { problem: ArchiveError::Outrun, .. } => drop(self.remove_sets(&[set.number])),
                _ => self.warn_unconfirmed(&set),
            })?;
            if set.files == 0 {
                let root = shown(&set.origin.root);
                self.monitor().warn(&format!("set {} of {root} has no files; is a disk not mounted?", set.number));
            }
            Ok(Added {
                set,
                new_archive: self.is_new,
                directories,
                new_bytes: written.new_bytes,
                stored_bytes: self.objects.written(),
            })
        })
    }

    /// `fill` stores the contents, and then gives their entries to the list. If it fails, there is no set.
    pub fn write_set(
        &self,
        settings: &Settings,
        origin: Origin,
        fill: impl FnOnce(&Writer, &mut super::ListWriter) -> Result<Owners>,
    ) -> Result<Added> {
        self.add_set(settings, origin, |writer| {
            let mut list = super::ListWriter::default();
            let owners = fill(writer, &mut list)?;
            Ok((list.finish(), owners))
        })
    }

    /// Such a set is not taken back: a `forget` may already have dropped an older one for it.
    fn warn_unconfirmed(&self, set: &Set) {
        self.monitor()
            .warn(&format!("set {} is written, but not confirmed; `sis check --quick` does that", set.number));
    }

    /// Puts the packs of an interrupted backup in an index, now that a set may use them.
    fn index_strays(&self, parity: u8) -> Result<()> {
        let index = self.index()?;
        let mut strays = index.live_packs().filter(|pack| !pack.is_indexed && pack.is_dependable()).peekable();
        let by_place = if strays.peek().is_some() { index.by_place() } else { Vec::new() };
        let mut writer = IndexWriter::new(self, parity);
        strays.try_for_each(|pack| writer.add(index.table(pack, &by_place), pack.length))?;
        writer.flush()
    }

    /// Writes the set under the next free number.
    fn publish(&self, set: &mut Set) -> Result<()> {
        let objects = &self.objects;
        // The spare config is written this late so that it lies far from the config in a one-file archive.
        if !objects.list("spares/")?.iter().any(|&(name, _)| name == Name::SpareConfig) {
            objects.create(Name::SpareConfig, super::format::encoded(&self.config), super::DEFAULT_PARITY)?;
        }
        objects.barrier()?;
        loop {
            let present = self.set_numbers()?;
            set.number = self.forgotten()?.highest(&present).max(set.number) + 1;
            let name = Name::Set(set.number);
            let body = self.seal_record(name, &set.record())?;
            if objects.create(name, body.clone(), set.parity)?.is_none() {
                continue;
            } else if !self.location().is_shared() {
                objects.barrier()?;
                return objects.put(Name::SpareSet(set.number), body, set.parity).map(drop);
            } else if self.forgotten().inspect_err(|_| self.warn_unconfirmed(set))?.contains(set.number) {
                // Another set had this number, and was forgotten, while the request was on its way.
                objects.delete([name])?;
                continue;
            }
            // The set exists now, and what matters more than its spare is to confirm it.
            if let Err(error) = self.put_shared_spare(set, body) {
                self.monitor().warn(&format!("set {} may have no spare: {error}", set.number));
            }
            return Ok(());
        }
    }

    /// A spare that arrives after its set was forgotten would bring the set back. `forget` deletes spares after it has
    /// recorded the numbers, so either it deletes this one or the record is seen here.
    fn put_shared_spare(&self, set: &Set, body: Vec<u8>) -> Result<()> {
        let spare = Name::SpareSet(set.number);
        self.objects.put(spare, body, set.parity)?;
        if self.forgotten()?.contains(set.number) {
            self.monitor().warn(&format!("set {} was forgotten while it was being written", set.number));
            self.objects.delete([spare])?;
        }
        Ok(())
    }

    /// Makes sure that each `needed` blob is in a pack that is there, whole and not condemned. `relied` are packs,
    /// with their lengths, that are known to hold them all between them.
    fn confirm(
        &self,
        relied: &mut Vec<(ObjectId, u64)>,
        needed: &dyn Fn() -> BTreeSet<ContentId>,
        level: i32,
        parity: u8,
    ) -> Result<()> {
        if !self.location().is_shared() || self.objects.dry_run {
            return Ok(());
        }
        for _ in 0..RESCUES {
            let condemned = self.condemned()?;
            let listed = self.packs()?;
            if relied.iter().all(|(pack, length)| listed.get(pack) == Some(length) && !condemned.contains(pack)) {
                return Ok(());
            }
            self.refresh();
            let index = self.index()?;
            let (safe, endangered): (Vec<_>, Vec<_>) = needed().into_iter().partition(|&id| index.has(id));
            let homes = safe.into_iter().filter_map(|id| index.places(id).next()).map(|place| index.pack_of(place));
            *relied = Vec::from_iter(homes.map(|pack| (pack.id, pack.length)).collect::<BTreeSet<_>>());
            let (lost, written) = self.write(level, parity, |writer| self.copy_blobs(writer, endangered))?;
            if !lost.is_empty() {
                break;
            }
            relied.extend(written.packs);
        }
        Err(self.objects.error(ArchiveError::Outrun))
    }
}
