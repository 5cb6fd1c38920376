//! Deleting packs at once where the lock does not keep every writer out. They are condemned, so that no backup relies on
//! them from then on, and the plan is carried out only if nothing has happened that it does not know of.

use std::collections::BTreeSet;

use super::plan::Plan;
use crate::archive::blobs::condemned::{self, condemn};
use crate::archive::blobs::index::list_packs;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Objects;
use crate::archive::sets::Sets;
use crate::archive::sets::numbers::Numbers;
use crate::error::Result;

pub enum Fence {
    /// The packs may be deleted, and after them the condemnation, if it took one.
    Stands(Option<Name>),
    /// Another writer has come between. What has been condemned is for a new plan.
    Overtaken,
}

/// `unused` are those of the `packs` that can go without being copied.
pub fn raise(objects: &Objects, plan: &Plan, packs: &BTreeSet<ObjectId>, unused: &[ObjectId]) -> Result<Fence> {
    let fresh = BTreeSet::from_iter(packs.iter().filter(|id| !plan.index.inventory().condemned.contains(id)).copied());
    if objects.is_alone() || packs.is_empty() {
        return Ok(Fence::Stands(None));
    }
    let mut unused = unused.iter();
    let own = loop {
        match condemn(objects, &fresh, plan.parity) {
            // A disk without room for this has none for a new set either, until a pack has gone.
            Err(error) if error.is_disk_full() => {
                let Some(&pack) = unused.next() else { return Err(error) };
                if !still_holds(objects, plan, packs, None)? {
                    return Ok(Fence::Overtaken);
                }
                objects.delete([Name::Pack(pack)]).and_then(|()| objects.sync())?;
            }
            other => break other?,
        }
    };
    Ok(if still_holds(objects, plan, packs, own)? { Fence::Stands(own) } else { Fence::Overtaken })
}

/// Whether no other `forget` has condemned or deleted anything since the plan was made, and no set has come.
fn still_holds(objects: &Objects, plan: &Plan, going: &BTreeSet<ObjectId>, own: Option<Name>) -> Result<bool> {
    let is_known = |name: Name| Some(name) == own || plan.served.contains(&name);
    if !condemned::all(objects)?.into_iter().all(|(name, _)| is_known(name)) {
        return Ok(false);
    }
    let listed = list_packs(objects)?;
    if !plan.index.inventory().live_packs().all(|pack| going.contains(&pack.id) || listed.contains_key(&pack.id)) {
        return Ok(false);
    }
    let sets = Sets::read(objects, &Numbers::read(objects)?)?;
    Ok(sets.damaged.is_empty() && sets.sound == plan.sets)
}
