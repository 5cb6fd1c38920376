//! An open archive, as the rest of the program sees it. The work is done in the layers below.

use std::collections::HashMap;
use std::path::PathBuf;

use super::backend::{Access, Location};
use super::blobs::{self, Blob, Blobs, Deltas, Encoding, Recent, Stage, Writer};
use super::maintain::check::Checker;
use super::maintain::repair::{self, Donor, Repaired};
use super::maintain::stats::{self, Stats};
use super::maintain::upgrade::{self, Upgraded};
use super::maintain::{Report, Share, forget};
use super::objects::{Config, Keys, Secret, Unlock, Unlocked, key_id};
use super::open::{self, OpenedArchive, Settings};
use super::sets::list::{Entries, ListWriter, Sight, Store, Survey};
use super::sets::numbers::Numbers;
use super::sets::{self, Added, Choice, Filter, Omissions, Origin, Owners, Set, Sets, StandIn, attachments};
use crate::content::ContentId;
use crate::error::{ArchiveError, Result};
use crate::monitor::Monitor;
use crate::text::{quoted, shown};
use crate::tree::FileData;

/// One that was opened for writing holds its lock.
pub struct Archive<'m> {
    pub blobs: Blobs<'m>,
    config: Config,
    key: Option<Unlocked>,
    is_new: bool,
}

impl<'m> From<OpenedArchive<'m>> for Archive<'m> {
    fn from(OpenedArchive { objects, config, key, is_new }: OpenedArchive<'m>) -> Self {
        Self { blobs: Blobs::new(objects), config, key, is_new }
    }
}

impl<'m> Archive<'m> {
    pub fn open(location: &Location, access: Access, unlock: &Unlock, monitor: &'m dyn Monitor) -> Result<Self> {
        open::existing(location, access, unlock, monitor).map(Self::from)
    }

    /// Opens an archive to add a set to it, and makes it if there is none.
    pub fn open_or_create(
        location: &Location,
        settings: &Settings,
        unlock: &Unlock,
        monitor: &'m dyn Monitor,
    ) -> Result<Self> {
        open::or_create(location, settings, unlock, monitor).map(Self::from)
    }

    /// Opens an archive however damaged, and without its key if there is no passphrase to be had.
    pub fn open_to_check(
        location: &Location,
        access: Access,
        unlock: &Unlock,
        monitor: &'m dyn Monitor,
    ) -> Result<Self> {
        open::to_check(location, access, unlock, monitor).map(Self::from)
    }

    /// Has sets read from the archive itself, for a command that must know them to be there and sound.
    pub fn without_cached_sets(mut self) -> Self {
        self.blobs.objects.takes_sets_from_cache = false;
        self
    }

    /// Whether it was made by opening it.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// The one that it was opened with, if it is encrypted.
    pub fn passphrase(&self) -> Option<Secret> {
        self.key.as_ref().map(|key| key.passphrase.clone())
    }

    pub fn location(&self) -> &Location {
        &self.blobs.objects.location
    }

    pub fn monitor(&self) -> &'m dyn Monitor {
        self.blobs.objects.monitor
    }

    pub fn is_encrypted(&self) -> bool {
        self.key.is_some()
    }

    /// Whether the back end is known to have lost objects, as a file that was cut short has.
    pub fn has_lost_objects(&self) -> bool {
        self.blobs.objects.backend.flaws().iter().any(|flaw| flaw.loses_objects)
    }

    pub fn sets(&self) -> Result<Sets> {
        Sets::read(&self.blobs.objects, &Numbers::read(&self.blobs.objects)?)
    }

    /// A damaged set is an error: an older one never stands in for it.
    pub fn set(&self, choice: &Choice) -> Result<Set> {
        sets::read::chosen(&self.blobs.objects, choice)
    }

    /// As [`set`](Self::set), among those of the archive's `sets` that match a filter.
    pub fn choose(&self, sets: &Sets, choice: &Choice, filter: &Filter) -> Result<Set> {
        sets.get(&self.blobs.objects, filter.resolve(&self.blobs, sets, choice)?).cloned()
    }

    /// The sets that match, and all damaged ones. It is an error if the filter leaves none.
    pub fn sets_matching(&self, filter: &Filter) -> Result<Sets> {
        self.narrow(&self.sets()?, filter)
    }

    /// As [`sets_matching`](Self::sets_matching), given the archive's `sets`.
    pub fn narrow(&self, sets: &Sets, filter: &Filter) -> Result<Sets> {
        let sets = filter.narrow(&self.blobs, sets)?;
        if sets.numbers().is_empty() && !filter.is_empty() {
            let (flags, archive) = (filter.flags(), quoted(self.location().path()));
            return Err(self.location().error(ArchiveError::NoMatchingSet { flags, archive }));
        }
        Ok(sets)
    }

    /// What a set's backup left out, if the set has a record of that. One that is lost is an error.
    pub fn omissions(&self, set: &Set) -> Result<Option<Omissions>> {
        attachments::omissions(&self.blobs, set)
    }

    /// All of a set's sources, where it has them, and else the first few.
    pub fn sources(&self, set: &Set) -> Result<Vec<PathBuf>> {
        attachments::all_sources(&self.blobs, set)
    }

    pub fn entries(&self, set: &Set) -> Result<Entries<'_>> {
        Entries::new(&self.blobs, set)
    }

    /// Whether a set's list can be read without downloading it, going by its start.
    pub fn has_list_at_hand(&self, set: &Set) -> Result<bool> {
        set.record().list.first().map_or(Ok(true), |&(id, _)| self.blobs.is_at_hand(ContentId(id)))
    }

    pub fn survey(&self) -> Survey<'_> {
        Survey::new(&self.blobs)
    }

    /// The large contents of all sets that `is_wanted` picks, each as this archive has cut it.
    pub fn large_contents(&self, is_wanted: impl Fn(&FileData) -> bool) -> Result<HashMap<ContentId, FileData>> {
        let mut found = HashMap::new();
        let mut survey = self.survey();
        for set in self.sets()?.sound {
            // What a damaged list still shows is of use too.
            survey.add(&set, |sight| {
                if let Sight::File(file, _) = sight
                    && file.is_chunked()
                    && is_wanted(file)
                {
                    found.insert(file.digest.id, file.clone());
                }
                Ok(())
            })?;
        }
        Ok(found)
    }

    /// Up to `most` bytes from the start of a file.
    pub fn start_of(&self, file: &FileData, most: u64) -> Result<Vec<u8>> {
        let mut start = vec![0; file.size.min(most) as usize];
        self.blobs.read_at(file, 0, &mut start, &mut Recent::default()).map(|()| start)
    }

    /// For reading contents from start to end, which have `bytes` of data together.
    pub fn stage(&self, bytes: u64) -> Result<Stage<'_>> {
        Stage::new(&self.blobs, bytes)
    }

    /// Calls `visit` for each wanted blob, with `None` if it is lost: on all cores, and with each block decoded once.
    /// A blob that `is_hashed_later` is not hashed here if its block's seal held.
    pub fn each_blob_unless<S: Default, T: Send + Sync>(
        &self,
        wanted: impl IntoIterator<Item = (ContentId, T)>,
        is_hashed_later: impl Fn(&T) -> bool + Sync,
        visit: impl Fn(&mut S, &T, Option<Blob>) -> Result<()> + Sync,
    ) -> Result<()> {
        blobs::each_blob_unless(&self.blobs, wanted, is_hashed_later, visit)
    }

    /// As [`each_blob_unless`](Self::each_blob_unless), for one who may get blobs by other ways meanwhile. Each request
    /// waits for `before_request`, and is left out if none of its blobs `is_wanted` by then.
    pub fn each_blob_still_wanted<S: Default, T: Send + Sync>(
        &self,
        wanted: impl IntoIterator<Item = (ContentId, T)>,
        before_request: impl Fn() -> Result<()> + Sync,
        is_wanted: impl Fn(&T) -> bool + Sync,
        visit: impl Fn(&mut S, &T, Option<Blob>) -> Result<()> + Sync,
    ) -> Result<()> {
        let is_needed = |tags: &mut dyn Iterator<Item = &T>| {
            before_request().map(|()| tags.filter(|tag| is_wanted(tag)).count() > 0)
        };
        blobs::each_blob_if(&self.blobs, wanted, &is_needed, |_| false, visit)
    }

    /// `fill` stores the contents, and then gives their entries to the list. If it fails, there is no set.
    pub fn write_set(
        &self,
        settings: &Settings,
        origin: Origin,
        fill: impl FnOnce(&Writer, &mut ListWriter) -> Result<Owners>,
    ) -> Result<Added> {
        self.write_set_unless(None, settings, origin, || None, fill)
    }

    /// As [`write_set`](Self::write_set), but writes nothing if the set would equal the `stand_in`. After `fill`,
    /// `omissions` says what was left out, if that is known.
    pub fn write_set_unless(
        &self,
        stand_in: Option<StandIn>,
        settings: &Settings,
        origin: Origin,
        omissions: impl FnOnce() -> Option<Omissions>,
        fill: impl FnOnce(&Writer, &mut ListWriter) -> Result<Owners>,
    ) -> Result<Added> {
        self.require_room_for(&origin)?;
        let skips = stand_in.is_some();
        let attach =
            |origin: &Origin, store: Store| attachments::store(&self.blobs.objects, origin, skips, omissions(), store);
        let added = sets::add_set(&self.blobs, &self.config, self.encoding(settings), origin, stand_in, fill, attach)?;
        if added.set.files == 0 {
            let (number, root) = (added.set.number, shown(&added.set.origin.root));
            self.monitor().warn(&format!("set {number} of {root} has no files; is a disk not mounted?"));
        }
        Ok(Added { new_archive: self.is_new, ..added })
    }

    /// As [`write_set`](Self::write_set), for a set of another archive. It keeps all that it says of itself.
    pub fn write_copy(
        &self,
        settings: &Settings,
        from: &Archive,
        set: &Set,
        fill: impl FnOnce(&Writer, &mut ListWriter) -> Result<()>,
    ) -> Result<Added> {
        let fill = |writer: &Writer, list: &mut ListWriter| fill(writer, list).map(|()| set.owners.clone());
        let attach = |_: &Origin, store: Store| attachments::copy(&from.blobs, set, &self.blobs.objects, store);
        sets::add_set(&self.blobs, &self.config, self.encoding(settings), set.origin.clone(), None, fill, attach)
    }

    /// Fails if the archive's format cannot hold what a new set says of itself.
    pub fn require_room_for(&self, origin: &Origin) -> Result<()> {
        let objects = &self.blobs.objects;
        if objects.version == 1 && !origin.tags.is_empty() {
            return Err(objects.error(ArchiveError::NoTagsInFormat1 { archive: quoted(objects.location.path()) }));
        }
        Ok(())
    }

    fn encoding(&self, settings: &Settings) -> Encoding {
        let parity = settings.parity.unwrap_or(self.config.settings.parity);
        let deltas = if settings.deltas { Deltas::Make } else { Deltas::Never };
        Encoding { level: settings.level, parity, deltas }
    }

    /// Verifies the structure, and that share of the file data.
    pub fn check(&self, share: Share) -> Result<Report> {
        Ok(self.checker().inspect(share)?.report)
    }

    pub fn repair(&self, donor: Option<&dyn Donor>) -> Result<Repaired> {
        repair::repair(&self.checker(), donor)
    }

    fn checker(&self) -> Checker<'_> {
        let is_unlocked = self.key.is_some() || !self.config.is_encrypted();
        Checker { blobs: &self.blobs, config: &self.config, is_unlocked }
    }

    pub fn forget(&self, request: &forget::Request) -> Result<forget::Summary> {
        forget::forget(&self.blobs, self.config.settings.parity, request)
    }

    /// `focus` is the number of the set to look into.
    pub fn stats(&self, sets: &[Set], focus: Option<u64>) -> Result<Stats> {
        stats::stats(&self.blobs, sets, focus, self.is_encrypted())
    }

    pub fn upgrade(&mut self, dry_run: bool) -> Result<Upgraded> {
        upgrade::upgrade(&mut self.blobs, &mut self.config, self.key.as_ref(), dry_run)
    }

    /// For changing the passphrases.
    pub fn keys(&self, dry_run: bool) -> Result<Keys<'_>> {
        let objects = &self.blobs.objects;
        let own = self.key.as_ref().ok_or_else(|| objects.error(ArchiveError::NotEncrypted))?;
        Ok(Keys { objects, config: &self.config, own, dry_run })
    }

    /// The id of each key, and whether it is the one that the archive was opened with.
    pub fn key_ids(&self) -> Vec<(String, bool)> {
        let own = self.key.as_ref().map(|key| key.slot);
        self.config.keys.iter().enumerate().map(|(slot, key)| (key_id(key), own == Some(slot))).collect()
    }
}
