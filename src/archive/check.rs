//! Finding damage, and what it costs. Nothing here writes.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Mutex;

use serde::Serialize;

use super::envelope::State;
use super::index::{Index, Pack, Place};
use super::name::{Name, ObjectId};
use super::{Access, Archive, Location, Purpose, Unlock, format};
use crate::content::{ContentId, Digest, Signature};
use crate::error::{ArchiveError, Error, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::text::JsonPath;
use crate::tree::FileData;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Problem {
    /// An object's name, or `framing`.
    pub object: String,
    pub problem: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct LostFile {
    pub set: u64,
    #[serde(flatten)]
    pub path: JsonPath,
}

/// The state of an archive.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub sets: u64,
    pub objects: u64,
    pub bytes: u64,
    /// False without the passphrase of an encrypted archive: then only checksums and parity are looked at.
    pub unlocked: bool,
    pub problems: Vec<Problem>,
    /// Those of which not even all names can be read.
    pub lost_sets: Vec<u64>,
    pub lost_files: Vec<LostFile>,
}

impl Report {
    pub fn has_loss(&self) -> bool {
        !self.lost_sets.is_empty() || !self.lost_files.is_empty()
    }

    pub fn is_sound(&self) -> bool {
        self.problems.is_empty() && !self.has_loss()
    }
}

/// A report, and what a repair needs to know beside it.
#[derive(Default)]
pub(super) struct Findings {
    pub report: Report,
    pub mendable: Vec<Name>,
    /// Configs and sets that can stand in for their twins, and objects other than packs that are of no use.
    pub usable: BTreeSet<Name>,
    pub broken: BTreeSet<Name>,
    pub bad_packs: BTreeSet<ObjectId>,
    pub bad_places: HashSet<Place>,
    /// For a full check, that of each sound blob, at its [`Index::position`].
    pub signatures: Vec<Option<Signature>>,
    pub needs_new_index: bool,
    pub lost_blobs: HashSet<ContentId>,
    pub lost_contents: HashMap<ContentId, FileData>,
}

impl Findings {
    pub fn problem(&mut self, object: impl ToString, problem: impl Into<String>) {
        self.report.problems.push(Problem { object: object.to_string(), problem: problem.into() });
    }
}

impl<'m> Archive<'m> {
    /// Opens an archive however damaged, and without its key if there is no passphrase to be had.
    pub fn open_to_check(
        location: &Location,
        access: Access,
        unlock: &Unlock,
        monitor: &'m dyn Monitor,
    ) -> Result<Self> {
        let (objects, configs) = super::open_objects(location, access, Purpose::Check, monitor)?;
        let (config, key) = match configs.unlock(&objects, unlock) {
            Err(Error::Archive { problem: ArchiveError::NeedsPassphrase, .. }) => (configs.newest().clone(), None),
            other => other?,
        };
        Ok(Self::new(objects, config, key))
    }

    /// Reads and verifies everything; if `quick`, everything but the packs of file data.
    pub fn check(&self, quick: bool) -> Result<Report> {
        Ok(self.inspect(quick)?.report)
    }

    /// What a `forget` deletes during a check looks like damage, so then the check starts again.
    pub(super) fn inspect(&self, quick: bool) -> Result<Findings> {
        for _ in 0..3 {
            let (before, found) = (self.objects.list("")?, self.inspect_once(quick)?);
            if found.report.is_sound()
                || BTreeSet::from_iter(self.objects.list("")?).is_superset(&BTreeSet::from_iter(before))
            {
                return Ok(found);
            }
        }
        self.inspect_once(quick)
    }

    fn inspect_once(&self, quick: bool) -> Result<Findings> {
        let unlocked = self.key.is_some() || self.config.key.is_none();
        let sets = unlocked.then(|| self.sets()).transpose()?;
        self.refresh();
        let index = unlocked.then(|| self.index()).transpose()?;
        let listed = self.objects.list("")?;
        let mut found = Findings::default();
        found.report.sets = self.set_numbers()?.len() as u64;
        (found.report.objects, found.report.unlocked) = (listed.len() as u64, unlocked);
        found.report.bytes = self.objects.size_of(&listed);
        self.objects.home.flaws().into_iter().for_each(|flaw| found.problem("framing", flaw.description));

        let empty = Index::default();
        let known = index.as_deref().unwrap_or(&empty);
        let packs: BTreeMap<ObjectId, &Pack> = known.live_packs().map(|pack| (pack.id, pack)).collect();
        let is_read = |(name, _): &&(Name, u64)| match name {
            Name::Pack(id) if known.retired.contains_key(id) => false,
            Name::Pack(id) => !quick || unlocked && packs.get(id).is_none_or(|pack| pack.is_resized),
            _ => true,
        };
        self.monitor().phase("checking", Some(listed.iter().filter(is_read).map(|(_, length)| length).sum()));
        found.signatures.resize(if quick { 0 } else { known.blobs.len() }, None);
        let (by_place, shared) = (known.by_place(), Mutex::new(found));
        parallel::for_each_on(self.threads(), listed.iter().filter(is_read), |(): &mut (), &(name, length)| {
            let Some((body, state)) = self.objects.get(name)? else { return Ok(()) };
            let is_right = match name {
                Name::Config | Name::SpareConfig => {
                    state != State::Broken && format::decode(&body).as_ref() == Some(&self.config)
                }
                _ if !unlocked => state != State::Broken,
                Name::Set(number) | Name::SpareSet(number) => self.open_set(number, body).is_some(),
                Name::Index(_) => !known.objects.contains(&(name, false)),
                Name::Pack(id) => match packs.get(&id) {
                    Some(pack) => self.verify_pack(known, pack, &by_place, &body, &shared)?,
                    None => !known.unreadable.contains(&id),
                },
                Name::Forgotten(_) => self.open_record::<format::ForgottenRecord>(name, body).is_some(),
                Name::Condemned(_) => self.open_record::<format::Condemnation>(name, body).is_some(),
            };
            lock(&shared).judge(name, state, is_right);
            self.monitor().advance(length);
            Ok(())
        })?;
        let mut found = parallel::unshare(shared);
        // A spare is written after its twin and deleted before it, so only a missing twin is damage.
        for &(name, _) in listed.iter().filter(|(name, _)| matches!(name, Name::SpareConfig | Name::SpareSet(_))) {
            if let Some(twin) = name.twin().filter(|twin| listed.binary_search_by_key(twin, |&(name, _)| name).is_err())
            {
                found.problem(twin, "it is missing");
            }
        }
        match sets {
            Some(sets) => {
                found.report.lost_sets = sets.damaged;
                self.trace_losses(known, &sets.sound, quick, &mut found)?;
            }
            None => self.miss_without_key(&listed, &mut found)?,
        }
        if !found.report.is_sound() {
            self.objects.require_present()?;
        }
        found.report.problems.sort();
        Ok(found)
    }

    /// Finds what the names of the objects alone show to be missing.
    fn miss_without_key(&self, listed: &[(Name, u64)], found: &mut Findings) -> Result<()> {
        let present = self.set_numbers()?;
        found.report.lost_sets.extend(self.known_numbers()?.difference(&present));
        let has = |is_kind: fn(&Name) -> bool| listed.iter().any(|(name, _)| is_kind(name));
        if !has(|name| name.set_number().is_some()) {
            return Ok(());
        }
        // Every set has at least its file list in a pack, and that pack in an index.
        if !has(|name| matches!(name, Name::Pack(_))) {
            found.problem("packs", "all of them are missing");
            found.report.lost_sets.extend(present);
            found.report.lost_sets.sort_unstable();
        } else if !has(|name| matches!(name, Name::Index(_))) {
            found.problem("index", "it is missing; a repair with the passphrase rebuilds it");
        }
        Ok(())
    }

    /// Whether a pack's body holds all that the index says.
    fn verify_pack(
        &self,
        index: &Index,
        pack: &Pack,
        by_place: &[&(ContentId, Place)],
        body: &[u8],
        found: &Mutex<Findings>,
    ) -> Result<bool> {
        let mut is_right = self.table_in(pack.id, body) == Some(index.table(pack, by_place));
        for number in pack.blocks.clone() {
            let block = &index.blocks[number as usize];
            let (bytes, is_sealed) = self.block_in(pack.id, body, block.within.clone(), block.decoded)?;
            let blobs = Index::in_block(by_place, number);
            let sound =
                |&&(id, place): &&(ContentId, Place)| place.bytes(&bytes).map(Digest::of).filter(|it| it.id == id);
            let digests: Vec<Option<Digest>> = blobs.iter().map(sound).collect();
            is_right &= is_sealed && !digests.contains(&None);
            let found = &mut *lock(found);
            for (&&(id, place), digest) in blobs.iter().zip(digests) {
                if digest.is_none() {
                    found.bad_places.insert(place);
                } else if let Some(slot) = index.position(id).and_then(|at| found.signatures.get_mut(at)) {
                    *slot = digest.map(|it| it.signature);
                }
            }
        }
        Ok(is_right)
    }
}

impl Findings {
    /// `is_right` says whether the body is what it should be.
    fn judge(&mut self, name: Name, state: State, is_right: bool) {
        match (state, is_right) {
            (State::Sound, true) => {}
            (State::Mendable { .. }, true) => {
                self.problem(name, "it is damaged, and its parity can mend it");
                self.mendable.push(name);
            }
            _ => {
                let changed = match name {
                    Name::Config | Name::SpareConfig => "it differs from its twin, as when `sis passphrase` is cut off",
                    _ => "it was changed, and does not match its seal or the index",
                };
                self.problem(name, if state == State::Broken { "it is damaged beyond its parity" } else { changed });
                self.needs_new_index |= matches!(name, Name::Pack(_) | Name::Index(_));
                match name {
                    Name::Pack(id) => self.bad_packs.extend([id]),
                    _ => self.broken.extend([name]),
                }
                return;
            }
        }
        self.usable.extend(name.twin().map(|_| name));
    }
}
