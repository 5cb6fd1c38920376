//! Finding damage, and what it costs. Nothing here writes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use super::findings::{Findings, Subset};
use super::share::Share;
use super::{chains, losses};
use crate::archive::blobs::index::{self, Index, Inventory, Pack};
use crate::archive::blobs::pack_table::PackTable;
use crate::archive::blobs::table::Sorter;
use crate::archive::blobs::{Blobs, pack};
use crate::archive::format::envelope::State;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::format::{Condemnation, ForgottenRecord};
use crate::archive::objects::{Config, Object, Objects};
use crate::archive::sets::numbers::Numbers;
use crate::archive::sets::{Set, Sets};
use crate::content::Digest;
use crate::error::{Context, Result};
use crate::parallel::{self, lock};
use crate::spill::spool_directory;

/// An archive that is to be checked.
pub struct Checker<'a> {
    pub blobs: &'a Blobs<'a>,
    pub config: &'a Config,
    /// False without the key of an encrypted archive.
    pub is_unlocked: bool,
}

impl Checker<'_> {
    /// Verifies the structure, and that share of the packs. What a `forget` deletes meanwhile looks like damage, so
    /// then the check starts again.
    pub(in crate::archive) fn inspect(&self, share: Share) -> Result<Findings> {
        let listing = || -> Result<BTreeSet<_>> {
            Ok(self.blobs.objects.list("")?.into_iter().map(|object| (object.name, object.length)).collect())
        };
        for _ in 0..3 {
            let (before, found) = (listing()?, self.inspect_once(share)?);
            if found.report.is_sound() || listing()?.is_superset(&before) {
                return Ok(found);
            }
        }
        self.inspect_once(share)
    }

    fn inspect_once(&self, share: Share) -> Result<Findings> {
        let (objects, quick) = (&self.blobs.objects, share != Share::All);
        let numbers = Numbers::read(objects)?;
        let sets = self.is_unlocked.then(|| Sets::read(objects, &numbers)).transpose()?;
        self.blobs.refresh();
        let index = self.is_unlocked.then(|| self.blobs.index()).transpose()?;
        let listed = objects.list("")?;
        let mut found = Findings::default();
        found.report.sets = numbers.present.len() as u64;
        found.report.objects = listed.len() as u64;
        found.report.unlocked = self.is_unlocked;
        found.report.bytes = objects.size_of(&listed);
        objects.backend.flaws().into_iter().for_each(|flaw| found.problem("framing", flaw.description));

        let pass = Pass {
            objects,
            config: self.config,
            share,
            chosen: share.choose(&listed),
            index: index.as_ref(),
            packs: index.iter().flat_map(|it| it.inventory().live_packs()).map(|pack| (pack.id, pack)).collect(),
            found: Mutex::new(found),
            sound: Mutex::new(Sorter::new(&objects.sealer)),
            named_packs: Mutex::default(),
        };
        let is_outdated = |name| quick && matches!(name, Name::Receipt(number) if number < numbers.newest_receipt());
        let wanted = Vec::from_iter(listed.iter().filter(|it| pass.reads(it.name) && !is_outdated(it.name)));
        objects.monitor.phase("checking", Some(wanted.iter().fold(0, |sum, it| it.length.saturating_add(sum))));
        objects.fetch_each(&wanted, |object| pass.bulk(object), |object| pass.verify(object))?;
        let Pass { found, sound, named_packs, .. } = pass;
        let mut found = parallel::unshare(found);

        found.report.subset = share.is_subset().then(|| subset(&wanted, &listed));
        let names = BTreeSet::from_iter(listed.iter().map(|object| object.name));
        // A spare is written after its twin and deleted before it, so only a missing twin is damage.
        let spares = names.iter().filter(|name| matches!(name, Name::SpareConfig | Name::SpareSet(_)));
        for twin in spares.filter_map(|spare| spare.twin()).filter(|twin| !names.contains(twin)) {
            // A listing takes time, in which a backup may have written both.
            if objects.range(twin, 0..1)?.is_none() {
                found.problem(twin, "it is missing");
            }
        }
        if let Some((sets, index)) = sets.zip(index) {
            found.report.lost_sets = sets.damaged;
            if !quick {
                chains::verify(self.blobs, &index, &sound, &mut found)?;
            }
            let sound = (!quick).then(|| parallel::unshare(sound).finish()).transpose();
            let sound = sound.context("keep a table in", spool_directory())?;
            losses::trace(self.blobs, &index, sound.as_ref(), &sets.sound, &mut found)?;
        } else {
            miss_without_key(objects, &numbers, &names, &parallel::unshare(named_packs), &mut found)?;
        }
        if !found.report.is_sound() {
            objects.require_present()?;
        }
        found.report.problems.sort();
        Ok(found)
    }
}

fn subset(read: &[&Object], listed: &[Object]) -> Subset {
    let is_pack = |object: &&Object| matches!(object.name, Name::Pack(_));
    let read = read.iter().copied().filter(is_pack);
    Subset {
        packs: read.clone().count() as u64,
        of_packs: listed.iter().filter(is_pack).count() as u64,
        bytes: read.fold(0, |sum, object| object.length.saturating_add(sum)),
    }
}

/// Finds what the names of the objects, and the packs that the index names in the clear, show to be missing.
fn miss_without_key(
    objects: &Objects,
    numbers: &Numbers,
    names: &BTreeSet<Name>,
    named_packs: &BTreeSet<ObjectId>,
    found: &mut Findings,
) -> Result<()> {
    found.report.lost_sets.extend(numbers.known().difference(&numbers.present));
    let has = |is_kind: fn(&Name) -> bool| names.iter().any(is_kind);
    if !has(|name| name.set_number().is_some()) {
        return Ok(());
    }
    // Every set has at least its file list in a pack, and that pack in an index.
    if !has(|name| matches!(name, Name::Pack(_))) {
        found.problem("packs", "all of them are missing");
        found.report.lost_sets.extend(&numbers.present);
        found.report.lost_sets.sort_unstable();
        return Ok(());
    } else if !has(|name| matches!(name, Name::Index(_))) {
        found.problem("index", "it is missing; a repair with the passphrase rebuilds it");
    }
    // A `forget` that holds the lock deletes packs before it rewrites the index, and condemns them to show that.
    if objects.abilities.is_directory && has(|name| matches!(name, Name::Condemned(_))) {
        return Ok(());
    }
    for pack in named_packs.iter().copied().map(Name::Pack).filter(|pack| !names.contains(pack)) {
        if objects.range(pack, 0..1)?.is_none() {
            found.problem(pack, "it is missing; a check with the passphrase shows what is lost with it");
        }
    }
    Ok(())
}

/// One pass over the objects, on any number of threads.
struct Pass<'a> {
    objects: &'a Objects<'a>,
    config: &'a Config,
    share: Share,
    chosen: BTreeSet<ObjectId>,
    /// `None` without the key.
    index: Option<&'a Index<'a>>,
    packs: BTreeMap<ObjectId, &'a Pack>,
    found: Mutex<Findings>,
    /// The signature and the length of each blob that has been read and found sound.
    sound: Mutex<Sorter>,
    /// Without the key, the packs that the index objects name in the clear.
    named_packs: Mutex<BTreeSet<ObjectId>>,
}

impl Pass<'_> {
    fn reads(&self, name: Name) -> bool {
        match (name, self.index) {
            (Name::Pack(id), Some(index)) if index.inventory().retired.contains_key(&id) => false,
            (Name::Pack(id), _) if self.chosen.contains(&id) => true,
            (Name::Pack(id), Some(_)) => self.packs.get(&id).is_none_or(|pack| pack.is_resized()),
            (Name::Pack(_) | Name::Claim(..), _) => false,
            _ => true,
        }
    }

    /// About how much memory verifying an object takes.
    fn bulk(&self, object: &Object) -> u64 {
        let (Name::Pack(id), Some(index)) = (object.name, self.index) else { return object.length };
        let blocks = self.packs.get(&id).into_iter().flat_map(|pack| pack.blocks.clone());
        blocks.map(|at| index.inventory().blocks[at as usize].decoded.into()).fold(object.length, u64::max)
    }

    fn verify(&self, object: &Object) -> Result<()> {
        let (objects, name) = (self.objects, object.name);
        let Some((body, state)) = objects.fetch(object)? else { return Ok(()) };
        let is_whole = state != State::Broken;
        let is_right = match (name, self.index) {
            (Name::Config | Name::SpareConfig, _) => is_whole && Config::decode(&body).as_ref() == Some(self.config),
            (Name::Index(_), None) if is_whole => {
                lock(&self.named_packs).extend(index::object::roll(&body).into_iter().flat_map(|(packs, _)| packs));
                true
            }
            (Name::Receipt(_) | Name::Claim(..), _) | (_, None) => is_whole,
            (Name::Set(number) | Name::SpareSet(number), _) => Set::open(objects, number, body).is_some(),
            (Name::Index(_), Some(index)) => !index.inventory().broken.contains(&name),
            (Name::Pack(id), Some(index)) => match self.packs.get(&id) {
                Some(pack) => self.verify_pack(index, pack, &body)?,
                None => !index.inventory().unreadable.contains(&id),
            },
            (Name::Forgotten(_), _) => objects.open_record::<ForgottenRecord>(name, b"", body).is_some(),
            (Name::Condemned(_), _) => objects.open_record::<Condemnation>(name, b"", body).is_some(),
        };
        lock(&self.found).judge(name, state, is_right);
        objects.monitor.advance(object.length);
        Ok(())
    }

    /// Whether a pack's body holds all that the index says.
    fn verify_pack(&self, index: &Index, pack: &Pack, body: &[u8]) -> Result<bool> {
        match pack::table_in(self.objects, pack.id, body).filter(|own| own.fingerprint() == pack.fingerprint) {
            Some(table) => self.verify_blobs(index.inventory(), pack, &table, body),
            None => {
                index.for_each_table([pack], |_, table| {
                    self.verify_blobs(index.inventory(), pack, &table, body).map(drop)
                })?;
                Ok(false)
            }
        }
    }

    /// Deltas are rebuilt later, or in a subset not at all. Here only their seals count.
    fn verify_blobs(&self, inventory: &Inventory, pack: &Pack, table: &PackTable, body: &[u8]) -> Result<bool> {
        let (mut is_right, mut blobs) = (true, inventory.blobs_of(pack, table));
        for block in table.blocks() {
            let decoded = pack::block_in(self.objects, pack.id, body, block.within.clone(), block.decoded_length())?;
            let mut bad = Vec::new();
            for (member, place) in blobs.by_ref().take(block.len()) {
                if member.delta.is_some() {
                    bad.extend((self.share.is_subset() && !decoded.is_sealed).then_some(place));
                    continue;
                }
                match place.bytes(&decoded.bytes).map(Digest::of).filter(|digest| digest.id == member.id) {
                    Some(digest) => chains::note_sound(&self.sound, digest, place.length)?,
                    None => bad.push(place),
                }
            }
            is_right &= decoded.is_sealed && bad.is_empty();
            lock(&self.found).bad_places.extend(bad);
        }
        Ok(is_right)
    }
}
