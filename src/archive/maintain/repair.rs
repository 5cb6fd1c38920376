//! Mending an archive. Each step only adds what is right or replaces what is wrong, so a repair that is cut off
//! leaves nothing worse. A damaged pack is deleted only when nothing at all is lost.

use std::collections::{BTreeSet, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};

use super::check::Checker;
use super::findings::{Findings, Problem, Report};
use super::reindex::reindex;
use super::salvage::Salvage;
use super::share::Share;
use crate::archive::backend::framing::LOST;
use crate::archive::blobs::condemned::{self, condemn};
use crate::archive::blobs::index::IndexWriter;
use crate::archive::blobs::pack_table::PackTable;
use crate::archive::blobs::{self, Blobs, DEFAULT_LEVEL, Encoding};
use crate::archive::format::envelope::State;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::{DEFAULT_PARITY, Objects};
use crate::archive::sets::Set;
use crate::archive::sets::numbers::Numbers;
use crate::content::{ContentId, Cuts};
use crate::error::{Context, Result};
use crate::tree::FileData;

/// What an archive has lost.
pub struct Wanted<'a> {
    pub blobs: &'a HashSet<ContentId>,
    /// The contents that those belong to. Parts of file lists belong to none, nor do the bases that no set has.
    pub contents: Vec<&'a FileData>,
    /// Whether some of the blobs are file data that no set has, but that lost contents were built on.
    pub has_old_versions: bool,
    /// Where the archive cuts large contents.
    pub cuts: &'a Cuts,
    /// The sets that have lost a part of their file list or of an attachment.
    pub sets: &'a [Set],
    /// Of the archive itself.
    pub objects: &'a Objects<'a>,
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

pub fn repair(checker: &Checker, donor: Option<&dyn Donor>) -> Result<Repaired> {
    let (blobs, objects, parity) = (checker.blobs, &checker.blobs.objects, checker.config.settings.parity);
    objects.require_heeded_lock()?;
    let mut found = checker.inspect(Share::All)?;
    let (problems, lost_files) = (found.report.problems.clone(), found.report.lost_files.len());
    objects.monitor.phase("repairing", None);
    objects.transact(|| mend_objects(objects, &found, parity))?;
    let mut is_stale = !found.report.is_sound();
    if found.report.unlocked {
        // A file list that comes back may show more to be lost.
        while (found.needs_new_index || !found.lost_blobs.is_empty())
            && objects.transact(|| heal(blobs, &found, donor, parity))?
        {
            found = checker.inspect(Share::All)?;
            is_stale = false;
        }
        is_stale |= objects.transact(|| clear_away(blobs, &found, parity))?;
    }
    let report = if is_stale { checker.inspect(Share::All)?.report } else { found.report };
    let repaired = problems.into_iter().filter(|problem| !report.problems.contains(problem)).collect();
    Ok(Repaired { healed_files: lost_files.saturating_sub(report.lost_files.len()) as u64, report, repaired })
}

/// All that needs no key: framing, parity, twins and receipts.
fn mend_objects(objects: &Objects, found: &Findings, parity: u8) -> Result<()> {
    objects.backend.mend().context("write to", objects.location.path())?;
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
    for &name in found.broken.iter().filter(|name| matches!(name, Name::Receipt(_))) {
        objects.put(name, Vec::new(), parity)?;
    }
    Ok(())
}

/// Copies what is sound out of damaged packs and retires them, and looks for what is lost. Says whether that changed
/// anything.
fn heal(blobs: &Blobs, found: &Findings, donor: Option<&dyn Donor>, parity: u8) -> Result<bool> {
    let (objects, index) = (&blobs.objects, blobs.index()?);
    let inventory = index.inventory();
    let ((), written) = blobs::write(blobs, Encoding::whole(DEFAULT_LEVEL, parity), |writer| {
        let salvage = Salvage { blobs, writer, bad_packs: &found.bad_packs };
        let bad = inventory.live_packs().filter(|pack| found.bad_packs.contains(&pack.id));
        index.for_each_table(bad, |pack, table| salvage.pack(pack.id, Some(table), |_| true))?;
        if found.lost_blobs.is_empty() {
            return Ok(());
        }
        // A disk that would not read a pack last time may read it now.
        for &pack in inventory.retired.keys() {
            salvage.pack(pack, None, |id| found.lost_blobs.contains(&id) || found.lost_bases.contains_key(&id))?;
        }
        donor.map_or(Ok(()), |donor| ask(donor, found, &salvage))
    })?;
    let mut retirements = IndexWriter::new(objects, parity);
    found.bad_packs.iter().try_for_each(|&pack| retirements.add(PackTable::retiring(pack), 0))?;
    retirements.flush()?;
    // A backup that is running learns of this only through a condemnation.
    if !objects.is_alone() {
        condemn(objects, &found.bad_packs, parity)?;
    }
    Ok(!written.packs.is_empty() || !found.bad_packs.is_empty())
}

/// Asks for lost bases first, as each may bring back many deltas. The next round asks for what is lost even then.
fn ask(donor: &dyn Donor, found: &Findings, salvage: &Salvage) -> Result<()> {
    let contents = Vec::from_iter(found.lost_contents.values());
    let data: HashSet<_> = contents.iter().flat_map(|file| file.pieces()).map(|piece| piece.id).collect();
    let cuts = Cuts::for_files(salvage.blobs.objects.chunk_seed);
    for blobs in [&found.lost_bases.keys().copied().collect(), &found.lost_blobs] {
        let has_any = AtomicBool::new(false);
        let offer = |bytes: &[u8]| {
            let id = ContentId::of(bytes);
            if !blobs.contains(&id) {
                return Ok(());
            }
            has_any.store(true, Ordering::Relaxed);
            salvage.whole(id, bytes, found.lost_bases.get(&id).copied().unwrap_or(!data.contains(&id)))
        };
        let has_old_versions = blobs.iter().any(|id| found.lost_bases.get(id) == Some(&false) && !data.contains(id));
        if !blobs.is_empty() {
            let (contents, sets, objects) = (contents.clone(), &found.partial_sets, &salvage.blobs.objects);
            donor.search(&Wanted { blobs, contents, has_old_versions, cuts: &cuts, sets, objects }, &offer)?;
        }
        if has_any.into_inner() {
            break;
        }
    }
    Ok(())
}

/// Writes the index anew if it is at fault, and deletes what is of no more use. Says whether it did either.
fn clear_away(blobs: &Blobs, found: &Findings, parity: u8) -> Result<bool> {
    let (objects, index) = (&blobs.objects, blobs.index()?);
    let (mut packs, mut debris) = (BTreeSet::new(), Vec::new());
    // Without the lock, packs are deleted by `forget` alone.
    if !found.report.has_loss() && objects.abilities.has_lock {
        packs.extend(index.inventory().retired.keys());
        if !objects.abilities.is_directory {
            debris = objects.backend.list(LOST).context("list", objects.location.path())?;
        }
    }
    let mut resized = index.inventory().live_packs().filter(|pack| pack.is_resized());
    let has_resized = resized.any(|pack| !found.mendable.contains(&Name::Pack(pack.id)));
    // A check without the key would go on reporting a missing pack that nothing needs.
    let has_stale_names = objects.sealer.encrypts() && objects.version >= 2 && !index.inventory().missing.is_empty();
    let reindexes = found.needs_new_index || has_resized || has_stale_names || !packs.is_empty();
    if reindexes {
        blobs.refresh();
        reindex(objects, &blobs.index()?, &packs, parity)?;
        objects.delete(packs.iter().copied().map(Name::Pack))?;
        let mut served = condemned::all(objects)?;
        served.retain(|(_, it)| it.packs.iter().all(|&id| packs.contains(&ObjectId(id))));
        objects.delete(served.into_iter().map(|(name, _)| name))?;
    }
    objects.delete(found.broken.iter().copied().filter(|name| matches!(name, Name::Condemned(_))))?;
    if found.broken.iter().any(|name| matches!(name, Name::Forgotten(_))) {
        Numbers::read(objects)?.record_forgotten(objects, &[], parity)?;
    }
    let debris: Vec<String> = debris.into_iter().map(|it| it.name).collect();
    objects.backend.delete(&debris).context("write to", objects.location.path())?;
    Ok(reindexes || !found.broken.is_empty())
}
