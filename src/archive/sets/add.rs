//! Adding a set: packs, then index, then the set, each durable before the next.
//! Where others may be writing, success also means that every pack the set uses was seen to be there, and not condemned,
//! after the set was written. A `forget` that condemns one later reads the sets again before it deletes it.

use std::collections::{BTreeMap, BTreeSet};

use super::list::{ListWriter, Sight, Store, Survey};
use super::numbers;
use super::publish::{publish, warn_unconfirmed};
use super::set::{Origin, Owners, Set};
use super::stand_in::{StandIn, Trial};
use crate::archive::blobs::index::{IndexWriter, list_packs};
use crate::archive::blobs::{self, Blobs, Encoding, Writer, condemned, copy_blobs};
use crate::archive::format::SetExtras;
use crate::archive::format::name::ObjectId;
use crate::archive::objects::Config;
use crate::content::ContentId;
use crate::error::{ArchiveError, Error, Result};
use crate::memory;
use crate::tree::Entry;

/// How often a backup copies blobs out of condemned packs before it gives up.
const RESCUES: usize = 4;

/// A new set, and what it cost.
#[derive(Debug)]
pub struct Added {
    pub set: Set,
    /// Whether the archive was made for it.
    pub new_archive: bool,
    /// Whether nothing was written, because `set` is an earlier one that is equal.
    pub is_skipped: bool,
    pub directories: u64,
    /// File data that the archive did not have, before compression.
    pub new_bytes: u64,
    /// All that was written.
    pub stored_bytes: u64,
}

/// `fill` stores the contents, and then gives their entries to the list. `attach` stores the attachments. If either
/// fails, there is no set. Nor is there if it would equal the `stand_in`.
pub fn add_set(
    blobs: &Blobs,
    config: &Config,
    encoding: Encoding,
    origin: Origin,
    stand_in: Option<StandIn>,
    fill: impl FnOnce(&Writer, &mut ListWriter) -> Result<Owners>,
    attach: impl FnOnce(&Origin, Store) -> Result<SetExtras>,
) -> Result<Added> {
    let objects = &blobs.objects;
    let Encoding { level, parity, .. } = encoding;
    let mut guarantee = Guarantee { blobs, level, relied: dependable_packs(blobs)? };
    objects.transact(|| {
        let ((owners, extras, (list, totals), equal), written) = blobs::write(blobs, encoding, |writer| {
            let trial = Trial::new(blobs, writer, stand_in)?;
            let store = |bytes: &[u8]| trial.store(bytes);
            let compare = |depth, entry: &Entry| trial.compare(depth, entry);
            let mut list = ListWriter::new(objects, &store).observed_by(&compare);
            let owners = fill(writer, &mut list)?;
            writer.flush_data()?;
            let (extras, list) = (attach(&origin, &store)?, list.finish()?);
            let equal = trial.conclude(&owners, &extras)?;
            Ok((owners, extras, list, equal))
        })?;
        let (directories, new_bytes) = (totals.directories, written.new_bytes);
        if let Some(set) = equal {
            let stored_bytes = objects.written();
            return Ok(Added { set, new_archive: false, is_skipped: true, directories, new_bytes, stored_bytes });
        }
        index_strays(blobs, parity)?;
        guarantee.relied.extend(written.packs);
        let (entries, files, bytes) = (totals.entries, totals.files, totals.bytes);
        let mut set = Set { number: 0, origin, owners, entries, files, bytes, parity, list, extras };
        guarantee.confirm(&set)?;
        objects.monitor.proceed()?;
        publish(objects, config, &mut set)?;
        guarantee.confirm(&set).inspect_err(|error| match error {
            Error::Archive { problem: ArchiveError::Outrun, .. } => {
                drop(numbers::remove(objects, &[set.number], parity))
            }
            _ => warn_unconfirmed(objects, &set),
        })?;
        Ok(Added {
            set,
            new_archive: false,
            is_skipped: false,
            directories,
            new_bytes,
            stored_bytes: objects.written(),
        })
    })
}

fn dependable_packs(blobs: &Blobs) -> Result<BTreeMap<ObjectId, u64>> {
    let index = blobs.index()?;
    Ok(index.inventory().live_packs().filter(|pack| pack.is_dependable()).map(|pack| (pack.id, pack.length)).collect())
}

/// Puts the packs of an interrupted backup in an index, now that a set may use them.
fn index_strays(blobs: &Blobs, parity: u8) -> Result<()> {
    let (index, mut writer) = (blobs.index()?, IndexWriter::new(&blobs.objects, parity));
    let strays = index.inventory().live_packs().filter(|pack| !pack.is_indexed() && pack.is_dependable());
    index.for_each_table(strays, |pack, table| writer.add(table, pack.length))?;
    writer.flush()
}

/// Makes sure that each blob of a new set, and each base of those, is in a pack that is there, whole and not condemned.
struct Guarantee<'a> {
    blobs: &'a Blobs<'a>,
    level: i32,
    /// Packs, with their lengths, that are known to hold all those blobs between them.
    relied: BTreeMap<ObjectId, u64>,
}

impl Guarantee<'_> {
    fn confirm(&mut self, set: &Set) -> Result<()> {
        let objects = &self.blobs.objects;
        if objects.is_alone() || objects.dry_run {
            return Ok(());
        }
        for _ in 0..RESCUES {
            let condemned = condemned::packs(objects)?;
            let listed = list_packs(objects)?;
            let is_safe =
                |(id, &length)| listed.get(id).is_some_and(|it| it.length == length) && !condemned.contains(id);
            if self.relied.iter().all(is_safe) {
                return Ok(());
            } else if !self.rescue(set)? {
                break;
            }
        }
        Err(objects.error(ArchiveError::Outrun))
    }

    /// Stores whole the blobs that cannot be rebuilt without unsafe packs. Says whether all of them could be read.
    fn rescue(&mut self, set: &Set) -> Result<bool> {
        let blobs = self.blobs;
        blobs.refresh();
        let index = blobs.index()?;
        let (mut relied, mut endangered, mut has_all) = (BTreeSet::new(), Vec::new(), true);
        let (damage, written) = blobs::write(blobs, Encoding::whole(self.level, set.parity), |writer| {
            let mut need = |id: ContentId, is_list| {
                match index.dependable_route(id)? {
                    Some(route) => {
                        let packs = route.steps().into_iter().map(|step| index.inventory().pack_of(step.place));
                        relied.extend(packs.map(|pack| (pack.id, pack.length)));
                    }
                    None => endangered.push((id, is_list)),
                }
                if endangered.len() >= memory::batch_entries() {
                    has_all &= copy_blobs(blobs, writer, std::mem::take(&mut endangered))?;
                }
                Ok(())
            };
            let damage = Survey::new(blobs).add(set, |sight| match sight {
                Sight::Blob((id, _)) => need(ContentId(id), true),
                Sight::File(file, _) => file.pieces().try_for_each(|piece| need(piece.id, false)),
            })?;
            has_all &= copy_blobs(blobs, writer, std::mem::take(&mut endangered))?;
            Ok(damage)
        })?;
        self.relied = relied.into_iter().chain(written.packs).collect();
        Ok(has_all && damage.is_none())
    }
}
