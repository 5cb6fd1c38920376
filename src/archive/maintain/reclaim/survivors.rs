//! What is read before packs are deleted, because the index may be wrong about it: by damage, or because a client that
//! can only add has added what is false.

use super::plan::Plan;
use crate::archive::blobs::index::Place;
use crate::archive::blobs::{Blobs, each_copy, pack};
use crate::archive::format::name::Name;
use crate::content::ContentId;
use crate::error::Result;
use crate::memory;

/// Fails unless each copy that is about to be the only one of its blob gives that blob.
pub fn verify(blobs: &Blobs, plan: &Plan) -> Result<()> {
    let (index, mut copies) = (&plan.index, Vec::new());
    let inventory = index.inventory();
    index.for_each_table(inventory.live_packs().filter(|pack| plan.verify.contains(&pack.id)), |pack, table| {
        for (member, place) in inventory.blobs_of(pack, &table).filter(|&(_, place)| plan.used.has(place)) {
            if index.places(member.id)?.len() > 1 {
                copies.push((member.id, place));
            }
        }
        if copies.len() >= memory::batch_entries() { rebuild(blobs, plan, std::mem::take(&mut copies)) } else { Ok(()) }
    })?;
    rebuild(blobs, plan, copies)?;
    if plan.has_loss { verify_tables(blobs, plan) } else { Ok(()) }
}

fn rebuild(blobs: &Blobs, plan: &Plan, copies: Vec<(ContentId, Place)>) -> Result<()> {
    let damaged = |place| {
        let pack = Name::Pack(plan.index.inventory().pack_of(place).id);
        blobs.objects.damaged(format!("{pack} is damaged"))
    };
    each_copy(blobs, &plan.index, copies, |place| plan.used.has(place), |_, rebuilt| rebuilt.map(drop).map_err(damaged))
}

/// What seems lost may lie in a pack that the index gives another table.
fn verify_tables(blobs: &Blobs, plan: &Plan) -> Result<()> {
    let objects = &blobs.objects;
    let going = Vec::from_iter(plan.index.inventory().live_packs().filter(|pack| plan.delete.contains(&pack.id)));
    objects.fetch_each(
        &going,
        |pack| pack.length,
        |pack| match pack::read_table(objects, pack.id)? {
            Some(own) if own.fingerprint() != pack.fingerprint => {
                Err(objects.damaged(format!("the index is wrong about {}", Name::Pack(pack.id))))
            }
            _ => Ok(()),
        },
    )
}
