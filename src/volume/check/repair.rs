//! Acts on a survey. Contents are repaired first, then links, then the catalog, and only then is anything deleted.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, unlinkat};

use super::classify::could_be_stub_of;
use super::depth::Depth;
use super::donor::Contents;
use super::heal::Healer;
use super::survey::{Condition, FoundLink, Survey};
use crate::content::ContentId;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::sys::lease::Against;
use crate::tree::meta::{Inode, LINK_XATTR};
use crate::tree::{EntryId, Status};
use crate::volume::catalog::{Mark, Stored, Trust};
use crate::volume::link::is_hollow;
use crate::volume::linking::BackpointerWriter;
use crate::volume::recover::finish_interrupted_writes;
use crate::volume::saved_metadata::SavedMetadata;
use crate::volume::{Method, Store, Stub, guard};

/// What a repair achieved.
#[derive(Default)]
pub struct Repairs {
    /// Store files that are sound again.
    pub healed: HashMap<ContentId, Stored>,
    /// Files that could not be changed, and why.
    pub failed: HashMap<EntryId, String>,
    /// Edited clones that shared a damaged block.
    pub edited: Vec<EntryId>,
    pub dropped_stale: bool,
    pub deleted: bool,
    marks: HashMap<EntryId, Option<Mark>>,
}

impl Repairs {
    fn note<T>(&mut self, id: EntryId, result: io::Result<T>) -> Option<T> {
        if let Err(error) = &result {
            self.failed.insert(id, guard::cause(error));
        }
        result.ok()
    }
}

pub fn repair(survey: &Survey<'_>, from: Option<&dyn Contents>, monitor: &dyn Monitor) -> Result<Repairs> {
    let volume = survey.volume;
    let mut repairs = Repairs::default();
    monitor.phase("repairing", None);
    let unrecorded = |found: &FoundLink| !matches!(found.condition, Condition::Sound | Condition::Touched);
    if survey.trust == Trust::Complete && survey.links.iter().any(unrecorded) {
        volume.write_catalog(|catalog| catalog.set_trust(Trust::Linking))?;
    }
    heal_contents(survey, from, &mut repairs, monitor)?;
    let dense = if volume.method == Method::Stub { mark_stubs(survey, &mut repairs, monitor)? } else { Vec::new() };
    // Store files are signed only now. Until the stubs are repaired, unsigned store files are the evidence that a copy
    // lost its xattrs.
    for file in
        survey.store.iter().filter(|file| !(file.signed && file.sound || repairs.healed.contains_key(&file.id())))
    {
        let mark = |open| if file.sound { Store::sign(&open, file.stored.digest) } else { Store::unsign(&open) };
        volume.store.open_unchecked(file.id()).and_then(mark).context("write to", volume.store_path(file.id()))?;
    }
    // What was found to be gone or to have its own bytes must be so on disk, before the catalog counts on it.
    volume.sync_all()?;
    let deletable = write_backpointers(survey, &mut repairs, &dense)?;
    if survey.depth == Depth::Full && survey.complete {
        for id in deletable {
            volume.store.remove(id).context("remove", volume.store_path(id))?;
        }
        for path in &survey.foreign_names {
            let _ = unlinkat(&volume.private, path, AtFlags::empty());
        }
        repairs.deleted = true;
    }
    finish_interrupted_writes(volume, monitor)?;
    volume.catalog.replenish_reserve();
    Ok(repairs)
}

/// Makes lost and damaged store files again. A damaged one is replaced only after its clones are healed, because until
/// then it shows which of them share the damage.
fn heal_contents(
    survey: &Survey<'_>,
    from: Option<&dyn Contents>,
    repairs: &mut Repairs,
    monitor: &dyn Monitor,
) -> Result<()> {
    let volume = survey.volume;
    let mut damaged = BTreeMap::<(ContentId, u64), Vec<&FoundLink>>::new();
    let is_on_its_way = |found: &FoundLink| survey.awaited.get(&found.stored).is_some_and(|it| !it.is_lost);
    for found in survey.links.iter().filter(|found| from.is_some() || !is_on_its_way(found)) {
        if !survey.is_sound(found.stored) || matches!(found.condition, Condition::Corrupt | Condition::Unshared) {
            damaged.entry((found.stored.digest.id, found.stored.size)).or_default().push(found);
        }
    }
    let mut healer = Healer::new(survey, from);
    for ((id, size), links) in damaged {
        monitor.proceed()?;
        let path = volume.store_path(id);
        let old = volume.store.open_unchecked(id);
        if survey.is_sound(links[0].stored) {
            heal_clones(&healer, &links, &old.context("open", path)?, repairs);
        } else if let Some((mut staged, stored)) = healer.sound_copy(links[0].stored)? {
            staged.file.sync_all().context("write", &path)?;
            if volume.method == Method::Clone {
                let edited = old.map(|old| healer.sharing_damage(&old, &staged.file, size)).unwrap_or_default();
                for (file, ranges) in edited {
                    repairs.note(file, healer.rewrite(file, &staged.file, Some(&ranges)));
                    repairs.edited.push(file);
                }
                heal_clones(&healer, &links, &staged.file, repairs);
            }
            volume.store.publish(&mut staged, stored.digest).context("write", &path)?;
            repairs.healed.insert(id, stored);
        }
    }
    Ok(())
}

fn heal_clones(healer: &Healer<'_>, links: &[&FoundLink], sound: &File, repairs: &mut Repairs) {
    for found in links {
        if found.condition != Condition::Corrupt {
            repairs.note(found.id, healer.share(found.id, sound));
        } else if let Some(mark) = repairs.note(found.id, healer.rewrite(found.id, sound, None)) {
            repairs.marks.insert(found.id, mark);
        }
    }
}

/// Gives stubs the right xattr, and removes it from plain files. Returns the stubs that a copy filled with real zeros,
/// whose blocks are still to be freed.
fn mark_stubs(survey: &Survey<'_>, repairs: &mut Repairs, monitor: &dyn Monitor) -> Result<Vec<SavedMetadata>> {
    let Survey { volume, tree, .. } = survey;
    let open = |id: EntryId| {
        let (file, status) = guard::open(&volume.tree, &tree.path(id), Against::Everyone)?;
        if tree[id].is_current(&status) { Ok((file, status)) } else { Err(guard::changed()) }
    };
    let mut dense = Vec::new();
    let needs_xattr = |found: &&FoundLink| matches!(found.condition, Condition::Copied { .. } | Condition::Lost);
    for found in survey.links.iter().filter(needs_xattr) {
        monitor.proceed()?;
        let mut mark = || {
            let ((file, status), Stored { digest, size }) = (open(found.id)?, found.stored);
            let stub = match found.condition {
                Condition::Copied { .. } => Stub::read(&file)?.map(|stub| Stub { link: found.link, ..stub }),
                _ if could_be_stub_of(volume, &file, found.stored) => {
                    Some(Stub { digest, size, link: found.link, partial: None })
                }
                _ => None,
            };
            let stub = stub.ok_or_else(guard::changed)?;
            guard::with_write_permission(&file, || stub.write(&file))?;
            if stub.partial.is_none() && !is_hollow(&file) {
                let key = volume.key(&*file, &status);
                if let Ok(record) = SavedMetadata::of(key, &file, &status, &tree.path(found.id)) {
                    dense.push(SavedMetadata { merging: true, ..record });
                }
            }
            Ok(Mark::of(&Status::of(&*file)?))
        };
        let mark = repairs.note(found.id, mark());
        repairs.marks.insert(found.id, mark);
    }
    for found in survey.links.iter().filter(|found| found.condition == Condition::Torn) {
        let bar = |file: &File| Inode::Open(file.as_fd()).set_xattr(LINK_XATTR, Stub::TORN);
        repairs.note(found.id, open(found.id).and_then(|(file, _)| guard::with_write_permission(&file, || bar(&file))));
    }
    for &id in &survey.strays {
        repairs.note(id, open(id).and_then(|(file, _)| guard::with_write_permission(&file, || Stub::remove(&file))));
    }
    Ok(dense)
}

/// Brings the backpointers up to date. Returns the store files that are then left without one.
fn write_backpointers(
    survey: &Survey<'_>,
    repairs: &mut Repairs,
    dense: &[SavedMetadata],
) -> Result<HashSet<ContentId>> {
    let Survey { volume, tree, .. } = survey;
    let walked = survey.depth != Depth::KnownLinks;
    // A clone needs no store file, so nothing is lost by believing what a walk of a clone volume saw.
    let believed = survey.complete && walked || volume.method != Method::Stub;
    repairs.dropped_stale = walked && survey.complete;
    let unreferenced = survey.unreferenced();
    volume.write_catalog(|catalog| {
        if survey.trust == Trust::Foreign {
            catalog.forget_all_files()?;
        }
        for stale in survey.stale.iter().filter(|_| repairs.dropped_stale) {
            catalog.drop_backpointer(stale.backpointer.link)?;
        }
        let mut backpointers = BackpointerWriter::new(catalog);
        for found in survey.links.iter().filter(|found| found.condition != Condition::Sound) {
            let stored = repairs.healed.get(&found.stored.digest.id).copied().unwrap_or(found.stored);
            let mark = repairs.marks.get(&found.id).copied().unwrap_or(found.mark);
            backpointers.add(found.link, stored, mark, &tree.path(found.id))?;
        }
        dense.iter().try_for_each(|record| catalog.saved_metadata().add(record))?;
        // Once the catalog no longer lists a store file, only a full check can delete it.
        let full = survey.depth == Depth::Full && survey.complete;
        for Stored { digest, .. } in catalog.unreferenced()? {
            if full || survey.pinned.contains(&digest.id) {
                catalog.remove_content(digest.id)?;
            }
        }
        if walked {
            catalog.prune_paths()?;
        }
        catalog.set_trust(if believed { Trust::Complete } else { survey.trust })?;
        let mut unlisted: HashSet<ContentId> = unreferenced.iter().map(|file| file.id()).collect();
        if !unlisted.is_empty() {
            for listed in catalog.contents()? {
                unlisted.remove(&listed.digest.id);
            }
        }
        Ok(unlisted)
    })
}
