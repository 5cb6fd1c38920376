//! Getting what is still sound out of a damaged pack.

use std::collections::BTreeSet;

use crate::archive::blobs::delta::{Delta, codec};
use crate::archive::blobs::pack_table::{Member, PackTable};
use crate::archive::blobs::{Blobs, Role, Writer, pack};
use crate::archive::format::DeltaRecord;
use crate::archive::format::name::{Name, ObjectId};
use crate::content::ContentId;
use crate::error::Result;

pub struct Salvage<'a, 'w> {
    pub blobs: &'a Blobs<'a>,
    pub writer: &'a Writer<'w>,
    pub bad_packs: &'a BTreeSet<ObjectId>,
}

impl Salvage<'_, '_> {
    /// Stores anew the sound blobs of a pack that are wanted. Without a table, the pack's own is used.
    pub fn pack(&self, pack: ObjectId, table: Option<PackTable>, is_wanted: impl Fn(ContentId) -> bool) -> Result<()> {
        let objects = &self.blobs.objects;
        let Some((body, _)) = objects.get(Name::Pack(pack))? else { return Ok(()) };
        let Some(table) = table.or_else(|| pack::table_in(objects, pack, &body)) else { return Ok(()) };
        let mut members = table.members();
        for block in table.blocks() {
            let decoded = pack::block_in(objects, pack, &body, block.within.clone(), block.decoded_length())?;
            for Member { id, offset, length, delta, sketch, .. } in members.by_ref().take(block.len()) {
                let stored = decoded.bytes.get(offset as usize..).and_then(|rest| rest.get(..length as usize));
                let Some(stored) = stored.filter(|_| is_wanted(id)) else { continue };
                match delta {
                    None if ContentId::of(stored) == id => self.whole(id, stored, block.list)?,
                    Some(record)
                        if self.is_needed(id, &record.bases)?
                            && self.is_right(record, stored, decoded.is_sealed)? =>
                    {
                        self.writer
                            .store_delta(Delta { record: record.clone(), bytes: stored.into(), sketch }, block.list)?
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Stores a blob that has been hashed, unless a sound pack has it whole.
    pub fn whole(&self, id: ContentId, bytes: &[u8], is_list: bool) -> Result<()> {
        if self.is_needed(id, &[])? { self.writer.store_again(id, bytes, Role::of(bytes, is_list)) } else { Ok(()) }
    }

    /// Whether no sound pack has the blob either whole or against these bases. Other bases may need this very blob.
    fn is_needed(&self, id: ContentId, bases: &[[u8; 32]]) -> Result<bool> {
        let index = self.blobs.index()?;
        for place in index.places(id)? {
            if !self.bad_packs.contains(&index.inventory().pack_of(place).id) {
                let own = index.bases(id, place)?;
                if own.is_empty() || own.iter().map(|base| &base.0).eq(bases) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// While a base is lost, only the block's seal can speak for a delta. It is kept for when the base comes back.
    fn is_right(&self, record: &DeltaRecord, stored: &[u8], is_sealed: bool) -> Result<bool> {
        let bases = record.bases.iter().map(|&base| self.blobs.get(ContentId(base)));
        let Some(bases) = bases.collect::<Result<Option<Vec<_>>>>()? else { return Ok(is_sealed) };
        let blob = codec::decode(stored, &Vec::from_iter(bases.iter().map(Vec::as_slice)), record.blob.1);
        Ok(blob.is_some_and(|blob| ContentId::of(&blob).0 == record.blob.0))
    }
}
