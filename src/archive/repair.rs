//! Mending an archive. Each step only adds what is right or replaces what is wrong, so a repair that is cut off
//! leaves nothing worse. A damaged pack is deleted only when nothing at all is lost.

use std::collections::{BTreeSet, HashSet};

use super::check::{Findings, Problem, Report};
use super::envelope::State;
use super::format::PackTable;
use super::home::framing::LOST;
use super::index::{Index, IndexWriter};
use super::name::{Name, ObjectId};
use super::pack::{PREAMBLE, Role};
use super::{Archive, DEFAULT_LEVEL, DEFAULT_PARITY, Writer};
use crate::content::ContentId;
use crate::error::{Context, Result};
use crate::tree::FileData;

/// What an archive has lost.
pub struct Wanted<'a> {
    pub blobs: &'a HashSet<ContentId>,
    /// The contents that those belong to. Chunks of file lists belong to none.
    pub contents: Vec<&'a FileData>,
}

/// Somewhere else that may have what is lost.
pub trait Donor {
    /// Calls `offer` with any bytes that might be a wanted blob.
    fn search(&self, wanted: &Wanted, offer: &(dyn Fn(&[u8]) -> Result<()> + Sync)) -> Result<()>;
}

/// The state after a repair, and what it did.
#[derive(Debug, serde::Serialize)]
pub struct Repaired {
    #[serde(flatten)]
    pub report: Report,
    pub repaired: Vec<Problem>,
    /// Files of sets that were lost, and are whole again.
    pub healed_files: u64,
}

impl Archive<'_> {
    pub fn repair(&self, donor: Option<&dyn Donor>) -> Result<Repaired> {
        let mut found = self.inspect(false)?;
        let (problems, lost_files) = (found.report.problems.clone(), found.report.lost_files.len());
        self.monitor().phase("repairing", None);
        self.objects.transact(|| self.mend_objects(&found))?;
        let mut is_stale = !found.report.is_sound();
        if found.report.unlocked {
            // A file list that comes back may show more to be lost.
            while (found.needs_new_index || !found.lost_blobs.is_empty())
                && self.objects.transact(|| self.heal(&found, donor))?
            {
                (found, is_stale) = (self.inspect(false)?, false);
            }
            is_stale |= self.objects.transact(|| self.clear_away(&found))?;
        }
        let report = if is_stale { self.check(false)? } else { found.report };
        let repaired = problems.into_iter().filter(|problem| !report.problems.contains(problem)).collect();
        Ok(Repaired { healed_files: lost_files.saturating_sub(report.lost_files.len()) as u64, report, repaired })
    }

    /// All that needs no key: framing, parity and twins.
    fn mend_objects(&self, found: &Findings) -> Result<()> {
        let (objects, parity) = (&self.objects, self.config.settings.parity);
        objects.home.mend().context("write to", self.location().path())?;
        for &name in &found.mendable {
            if let Some((body, State::Mendable { percent })) = objects.get(name)? {
                objects.put(name, body, percent)?;
            }
        }
        for (name, twin) in found.usable.iter().filter_map(|&name| Some((name, name.twin()?))) {
            if found.usable.contains(&twin) {
                continue;
            }
            let is_config = name.set_number().is_none();
            // Of two sound configs, only a passphrase can tell which to keep.
            let is_rival =
                is_config && !found.report.unlocked && objects.get(twin)?.is_some_and(|(_, it)| it != State::Broken);
            if let Some((body, _)) = objects.get(name)?.filter(|_| !is_rival) {
                objects.put(twin, body, if is_config { DEFAULT_PARITY } else { parity })?;
            }
        }
        Ok(())
    }

    /// Copies what is sound out of damaged packs and retires them, and looks for what is lost. Says whether that
    /// changed anything.
    fn heal(&self, found: &Findings, donor: Option<&dyn Donor>) -> Result<bool> {
        let (index, parity) = (self.index()?, self.config.settings.parity);
        let ((), written) = self.write(DEFAULT_LEVEL, parity, |writer| {
            let by_place = index.by_place();
            let is_safe = |id| index.places(id).any(|place| !found.bad_packs.contains(&index.pack_of(place).id));
            for pack in index.live_packs().filter(|pack| found.bad_packs.contains(&pack.id)) {
                self.salvage(writer, pack.id, Some(index.table(pack, &by_place)), &|id| !is_safe(id))?;
            }
            if found.lost_blobs.is_empty() {
                return Ok(());
            }
            // A disk that would not read a pack last time may read it now.
            index
                .retired
                .keys()
                .try_for_each(|&pack| self.salvage(writer, pack, None, &|id| found.lost_blobs.contains(&id)))?;
            let wanted = Wanted { blobs: &found.lost_blobs, contents: found.lost_contents.values().collect() };
            let data: HashSet<_> =
                wanted.contents.iter().flat_map(|file| file.pieces()).map(|piece| piece.id).collect();
            let offer = |bytes: &[u8]| match ContentId::of(bytes) {
                id if wanted.blobs.contains(&id) && !is_safe(id) => {
                    writer.store_again(id, bytes, Role::of(bytes, !data.contains(&id)))
                }
                _ => Ok(()),
            };
            donor.map_or(Ok(()), |donor| donor.search(&wanted, &offer))
        })?;
        let mut retirements = IndexWriter::new(self, parity);
        found.bad_packs.iter().try_for_each(|&pack| retirements.add(PackTable::retiring(pack), 0))?;
        retirements.flush()?;
        // A backup that is running learns of this only through a condemnation.
        if self.location().is_shared() {
            self.condemn(&found.bad_packs, parity)?;
        }
        Ok(!written.packs.is_empty() || !found.bad_packs.is_empty())
    }

    /// Stores anew the sound blobs of a pack that are `wanted`. Without a table, the pack's own is used.
    fn salvage(
        &self,
        writer: &Writer,
        pack: ObjectId,
        table: Option<PackTable>,
        wanted: &dyn Fn(ContentId) -> bool,
    ) -> Result<()> {
        let Some((body, _)) = self.objects.get(Name::Pack(pack))? else { return Ok(()) };
        let mut start = PREAMBLE;
        for block in table.or_else(|| self.table_in(pack, &body)).into_iter().flat_map(|table| table.blocks) {
            let decoded = block.blobs.iter().map(|(_, length)| length).sum();
            let (bytes, _) = self.block_in(pack, &body, start..start + block.stored, decoded)?;
            let mut rest = &bytes[..];
            for (id, length) in block.blobs.into_iter().map(|(id, length)| (ContentId(id), length as usize)) {
                let Some(blob) = rest.split_off(..length) else { break };
                if wanted(id) && ContentId::of(blob) == id {
                    writer.store_again(id, blob, Role::of(blob, block.list))?;
                }
            }
            start += block.stored;
        }
        Ok(())
    }

    /// Writes the index anew if it is at fault, and deletes what is of no more use. Says whether it did either.
    fn clear_away(&self, found: &Findings) -> Result<bool> {
        let index: &Index = &*self.index()?;
        let mut debris = Vec::new();
        let mut packs = BTreeSet::new();
        // On a shared home, packs are deleted by `forget` alone.
        if !found.report.has_loss() && !self.location().is_shared() {
            packs.extend(index.retired.keys());
            debris = self.objects.home.list(LOST).context("list", self.location().path())?;
        }
        let is_resized =
            index.live_packs().any(|pack| pack.is_resized && !found.mendable.contains(&Name::Pack(pack.id)));
        let reindexes = found.needs_new_index || is_resized || !packs.is_empty();
        if reindexes {
            self.refresh();
            self.delete_packs(&*self.index()?, &packs, self.config.settings.parity)?;
        }
        self.objects.delete(found.broken.iter().copied().filter(|name| matches!(name, Name::Condemned(_))))?;
        if found.broken.iter().any(|name| matches!(name, Name::Forgotten(_))) {
            self.record_forgotten(&[])?;
        }
        let debris: Vec<String> = debris.into_iter().map(|it| it.name).collect();
        self.objects.home.delete(&debris).context("write to", self.location().path())?;
        Ok(reindexes || !found.broken.is_empty())
    }
}
