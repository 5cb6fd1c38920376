//! Condemnations: objects that announce which packs are going to be deleted.

use std::collections::{BTreeSet, HashSet};

use crate::archive::format::Condemnation;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Objects;
use crate::error::Result;
use crate::tree::Time;

/// One that cannot be read is ignored by all alike, and so deletes nothing.
pub fn all(objects: &Objects) -> Result<Vec<(Name, Condemnation)>> {
    let found = objects.together(&objects.list("condemned/")?, |object| {
        let Some((body, _)) = objects.fetch(object)? else { return Ok(None) };
        Ok(objects.open_record(object.name, b"", body).map(|record| (object.name, record)))
    })?;
    Ok(found.into_iter().flatten().collect())
}

pub fn packs(objects: &Objects) -> Result<HashSet<ObjectId>> {
    Ok(all(objects)?.into_iter().flat_map(|(_, it)| it.packs).map(ObjectId).collect())
}

/// Returns the name of the condemnation, unless there was nothing to condemn.
pub fn condemn(objects: &Objects, packs: &BTreeSet<ObjectId>, parity: u8) -> Result<Option<Name>> {
    if packs.is_empty() {
        return Ok(None);
    }
    let name = Name::Condemned(ObjectId::random());
    let condemnation = Condemnation { time: Time::now().seconds, packs: packs.iter().map(|id| id.0).collect() };
    objects.put(name, objects.seal_record(name, b"", &condemnation)?, parity).map(|_| Some(name))
}
