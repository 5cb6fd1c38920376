//! What is read before packs are deleted, because the index may be wrong about it: by damage, or because a client that
//! can only add has added what is false. A pack that passes here has all that a later check or repair looks for.

use std::sync::Mutex;

use super::plan::Plan;
use crate::archive::blobs::index::{Pack, Place};
use crate::archive::blobs::{Blobs, each_copy, pack};
use crate::archive::format::envelope::State;
use crate::archive::format::name::Name;
use crate::archive::objects::Objects;
use crate::content::ContentId;
use crate::error::{Error, Result};
use crate::parallel::{lock, unshare};

/// Packs are read so many at a time, which bounds the deltas that wait to be rebuilt.
const PACKS_AT_ONCE: usize = 8;

/// Fails unless the packs that are about to have the only copy of a blob give every blob that they are kept for.
pub fn verify(blobs: &Blobs, plan: &Plan) -> Result<()> {
    let (objects, inventory) = (&blobs.objects, plan.index.inventory());
    let packs = Vec::from_iter(inventory.live_packs().filter(|pack| plan.verify.contains(&pack.id)));
    for packs in packs.chunks(PACKS_AT_ONCE) {
        let deltas = Mutex::new(Vec::new());
        let read = |pack: &&Pack| verify_pack(objects, plan, pack).map(|own| lock(&deltas).extend(own));
        objects.fetch_each(packs, |_| u64::MAX, read)?;
        each_copy(
            blobs,
            &plan.index,
            unshare(deltas),
            |place| plan.used.has(place),
            |_, rebuilt| rebuilt.map(drop).map_err(|place| damaged(objects, inventory.pack_of(place))),
        )?;
    }
    if plan.has_loss { verify_tables(objects, plan) } else { Ok(()) }
}

fn damaged(objects: &Objects, pack: &Pack) -> Error {
    objects.damaged(format!("{} is damaged", Name::Pack(pack.id)))
}

/// Returns the used deltas. Parity must have had no part in it, or a read of one block could give other bytes.
fn verify_pack(objects: &Objects, plan: &Plan, pack: &Pack) -> Result<Vec<(ContentId, Place)>> {
    let Some((body, State::Sound)) = objects.get(Name::Pack(pack.id))? else { return Err(damaged(objects, pack)) };
    let own = pack::table_in(objects, pack.id, &body).filter(|own| own.fingerprint() == pack.fingerprint);
    let table = own.ok_or_else(|| damaged(objects, pack))?;
    let (mut members, mut deltas) = (plan.index.inventory().blobs_of(pack, &table), Vec::new());
    for block in table.blocks() {
        let used = members.by_ref().take(block.len()).filter(|&(_, place)| plan.used.has(place));
        let used = Vec::from_iter(used.map(|(member, place)| (member.id, place)));
        if used.is_empty() || !block.deltas.is_empty() {
            deltas.extend(used);
            continue;
        }
        let decoded = pack::block_in(objects, pack.id, &body, block.within.clone(), block.decoded_length())?;
        if !used.iter().all(|&(id, place)| place.bytes(&decoded.bytes).map(ContentId::of) == Some(id)) {
            return Err(damaged(objects, pack));
        }
    }
    Ok(deltas)
}

/// What seems lost may lie in a pack that the index gives another table.
fn verify_tables(objects: &Objects, plan: &Plan) -> Result<()> {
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
