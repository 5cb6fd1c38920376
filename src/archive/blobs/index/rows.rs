//! The three kinds of row in the index's tables. They share one table, so that one sort and one file serve them all.
//!
//! | row | its 44 bytes |
//! | --- | --- |
//! | a copy of a blob | the blob's id; the copy's number, offset and length |
//! | a base of a delta | a key of the delta's id and number; the base's id; its ordinal, the tier and the length |
//! | a feature of a blob | a key of the feature and the pack's time; the blob's id; a mark |
//!
//! The top bits of the last value tell them apart: no length reaches those.

use std::io;
use std::ops::RangeInclusive;

use super::inventory::{Inventory, Pack, Place};
use crate::archive::blobs::pack_table::PackTable;
use crate::archive::blobs::table::{Record, Sorter};
use crate::content::ContentId;

const BASE: u32 = 1 << 31;
const FEATURE: u32 = 1 << 30;
/// Where the parts of a base's last value start. The length has the bits below.
const ORDINAL_SHIFT: u32 = 28;
const TIER_SHIFT: u32 = 22;

/// What a delta needs, and what it gives.
pub struct Recipe {
    pub bases: Vec<ContentId>,
    pub length: u32,
    pub tier: u8,
}

/// Adds all rows of a pack.
pub fn add(inventory: &Inventory, pack: &Pack, table: &PackTable, sorter: &mut Sorter) -> io::Result<()> {
    for (member, place) in inventory.blobs_of(pack, table) {
        sorter.push(Record { id: member.id, values: [place.number, place.offset, place.length] })?;
        if let Some(delta) = member.delta {
            for (&base, ordinal) in delta.bases.iter().zip(0..) {
                let value = BASE | ordinal << ORDINAL_SHIFT | u32::from(delta.tier) << TIER_SHIFT | delta.blob.1;
                sorter.push(keyed(*recipe_keys(member.id, place).start(), ContentId(base), value))?;
            }
        }
        for feature in member.sketch.into_iter().flatten() {
            let newest_first = u64::from(!(pack.time as u32));
            sorter.push(keyed(feature_keys(feature).start() | newest_first, member.id, FEATURE))?;
        }
    }
    Ok(())
}

/// The copy that a row stands for.
pub fn place(inventory: &Inventory, row: &Record) -> Option<Place> {
    let [number, offset, length] = row.values;
    inventory.place(number, offset, length).filter(|_| length & (BASE | FEATURE) == 0)
}

/// The start of the id puts a delta's bases beside its own row, on the same page.
pub fn recipe_keys(id: ContentId, place: Place) -> RangeInclusive<u64> {
    let key = id.prefix() >> 32 << 32 | u64::from(place.number);
    key..=key
}

/// What the rows with a delta's key say of it.
pub fn recipe(mut rows: Vec<Record>) -> Option<Recipe> {
    rows.retain(|row| row.values[2] & BASE != 0);
    rows.sort_by_key(|row| row.values[2]);
    let value = rows.first()?.values[2];
    Some(Recipe {
        bases: rows.iter().map(id_after_key).collect(),
        length: value % (1 << TIER_SHIFT),
        tier: ((value % (1 << ORDINAL_SHIFT)) >> TIER_SHIFT) as u8,
    })
}

pub fn feature_keys(feature: [u8; 4]) -> RangeInclusive<u64> {
    let first = u64::from(u32::from_be_bytes(feature)) << 32;
    first..=first | u64::from(u32::MAX)
}

/// The blob whose feature a row is.
pub fn sketched(row: &Record) -> Option<ContentId> {
    (row.values[2] == FEATURE).then(|| id_after_key(row))
}

fn keyed(key: u64, id: ContentId, value: u32) -> Record {
    let mut bytes = [0; Record::BYTES];
    bytes[..8].copy_from_slice(&key.to_be_bytes());
    bytes[8..40].copy_from_slice(&id.0);
    bytes[40..].copy_from_slice(&value.to_le_bytes());
    Record::read(&bytes)
}

fn id_after_key(row: &Record) -> ContentId {
    let mut bytes = Vec::with_capacity(Record::BYTES);
    row.write(&mut bytes);
    ContentId(std::array::from_fn(|at| bytes[8 + at]))
}
