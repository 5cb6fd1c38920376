//! The part of a full check that rebuilds every delta, once it is known which whole blobs are sound.

use std::sync::Mutex;

use super::findings::Findings;
use crate::archive::blobs::index::{Index, Place};
use crate::archive::blobs::table::{Record, Sorter};
use crate::archive::blobs::{Blobs, each_copy};
use crate::archive::format::envelope::State;
use crate::archive::format::name::Name;
use crate::content::{ContentId, Digest};
use crate::error::{Context, Result};
use crate::memory;
use crate::parallel::{self, lock};
use crate::spill::spool_directory;

/// Adds a blob that has been read and found right to the table of those.
pub fn note_sound(sound: &Mutex<Sorter>, digest: Digest, length: u32) -> Result<()> {
    let record = Record::wide(digest.id, u64::from_le_bytes(digest.signature.0), length);
    lock(sound).push(record).context("keep a table in", spool_directory())
}

/// A delta whose base is gone is no damage by itself: `forget` leaves some that nothing needs.
pub fn verify(blobs: &Blobs, index: &Index, sound: &Mutex<Sorter>, found: &mut Findings) -> Result<()> {
    let (inventory, mut deltas) = (index.inventory(), Vec::new());
    if inventory.packs_with_deltas().next().is_none() {
        return Ok(());
    }
    blobs.objects.monitor.phase("checking deltas", None);
    index.for_each_table(inventory.packs_with_deltas(), |pack, table| {
        let own = inventory.blobs_of(pack, &table).filter(|(member, _)| member.delta.is_some());
        deltas.extend(own.map(|(member, place)| (member.id, place)));
        if deltas.len() >= memory::batch_entries() {
            verify_some(blobs, index, std::mem::take(&mut deltas), sound, found)?;
        }
        Ok(())
    })?;
    verify_some(blobs, index, deltas, sound, found)
}

fn verify_some(
    blobs: &Blobs,
    index: &Index,
    mut deltas: Vec<(ContentId, Place)>,
    sound: &Mutex<Sorter>,
    found: &mut Findings,
) -> Result<()> {
    while !deltas.is_empty() {
        let (failures, bad) = (Mutex::new(Vec::new()), &found.bad_places);
        each_copy(
            blobs,
            index,
            deltas,
            |place| !bad.contains(&place),
            |route, rebuilt| {
                blobs.objects.monitor.advance(route.length.into());
                match rebuilt {
                    Ok((_, digest)) => note_sound(sound, digest, route.length)?,
                    Err(culprit) => lock(&failures).push((route.id, route.place, culprit)),
                }
                Ok(())
            },
        )?;
        deltas = Vec::new();
        for (id, place, culprit) in parallel::unshare(failures) {
            let pack = index.inventory().pack_of(culprit).id;
            if !found.bad_packs.contains(&pack) {
                found.judge(Name::Pack(pack), State::Sound, false);
            }
            found.bad_places.insert(culprit);
            // Its base may have another copy.
            if culprit != place {
                deltas.push((id, place));
            }
        }
    }
    Ok(())
}
