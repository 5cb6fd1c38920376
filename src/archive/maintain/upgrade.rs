//! From format 1 to format 2. Only the config is changed: packs are the same in both, and old sets and index objects
//! stay readable as they are. What follows only adds, and each step is taken again if it is found undone.

use std::collections::BTreeSet;

use serde::Serialize;

use crate::archive::blobs::Blobs;
use crate::archive::blobs::index::object;
use crate::archive::format::VERSION;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::{Config, Unlocked};
use crate::archive::sets::numbers::{Numbers, put_receipt};
use crate::error::Result;

#[derive(Debug, Serialize)]
pub struct Upgraded {
    /// The format versions before and after.
    pub from: u32,
    pub to: u32,
    pub dry_run: bool,
}

pub fn upgrade(blobs: &mut Blobs, config: &mut Config, key: Option<&Unlocked>, dry_run: bool) -> Result<Upgraded> {
    let done = Upgraded { from: config.settings.version, to: VERSION, dry_run };
    if dry_run {
        return Ok(done);
    }
    let objects = &blobs.objects;
    objects.monitor.proceed()?;
    if done.from < VERSION {
        let new = config.upgraded(key).map_err(|problem| objects.error(problem))?;
        new.replace(config, objects)?;
        *config = new;
    } else if !config.is_at(objects, Name::Config)? || !config.is_at(objects, Name::SpareConfig)? {
        config.replace(config, objects)?;
    }
    blobs.objects.version = VERSION;
    let parity = config.settings.parity;
    blobs.objects.transact(|| add_receipt(blobs, parity).and_then(|()| name_packs_in_the_clear(blobs, parity)))?;
    Ok(done)
}

fn add_receipt(blobs: &Blobs, parity: u8) -> Result<()> {
    let numbers = Numbers::read(&blobs.objects)?;
    match numbers.present.last() {
        Some(&newest) if newest > numbers.newest_receipt() => put_receipt(&blobs.objects, newest, parity),
        _ => Ok(()),
    }
}

/// Lets a check without the key miss the packs that only index objects of format 1 have.
fn name_packs_in_the_clear(blobs: &Blobs, parity: u8) -> Result<()> {
    if !blobs.objects.sealer.encrypts() {
        return Ok(());
    }
    let index = blobs.index()?;
    let inventory = index.inventory();
    let with_rolls = inventory.objects.iter().filter(|object| object.has_roll);
    let named: BTreeSet<&ObjectId> = with_rolls.flat_map(|object| &object.packs).collect();
    let lasting = inventory.live_packs().filter(|pack| pack.is_indexed() && !pack.is_condemned);
    let unnamed = Vec::from_iter(lasting.map(|pack| pack.id).filter(|id| !named.contains(id)));
    unnamed.chunks(object::FULL).try_for_each(|roll| object::put(&blobs.objects, roll, Vec::new(), parity))
}
