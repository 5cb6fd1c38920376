//! Archives: immutable, checksummed, named objects in a home. `docs/format.md` has the format and its rules.
//!
//! From the bottom up: a [`home`] stores bytes; an [`envelope`] adds parity; a seal ([`crypto`]) adds a checksum or
//! encryption; [`pack`]s hold blobs, the [`index`] finds them, and a [`set`] names a file [`list`] made of them.

mod add;
mod calls;
pub mod check;
mod config;
#[cfg(test)]
pub mod crafted;
pub mod crypto;
mod envelope;
pub mod forget;
mod forgotten;
mod format;
#[cfg(test)]
mod fuzz;
mod home;
mod index;
pub mod list;
mod losses;
mod name;
mod objects;
mod pack;
mod read;
mod reclaim;
pub mod repair;
pub mod retention;
mod set;
mod stage;
pub mod stats;
mod successors;
mod writer;

use std::sync::{Arc, Mutex};

use bincode::{Decode, Encode};

pub use add::Added;
use config::Configs;
pub use config::{DEFAULT_PARITY, Unlock};
use crypto::{Key, Sealer};
use envelope::State;
use format::{Config, MAX_RECORD};
pub use home::framing::is_archive_start;
pub use home::{Access, Location};
pub use index::Index;
pub use list::{Entries, ListWriter, Listed, Subtree};
use name::Name;
use objects::{Objects, Purpose};
pub use pack::{DEFAULT_LEVEL, MAX_LEVEL};
pub use read::{Blob, Recent};
pub use set::{Choice, Origin, Owners, Set, VolumeKind};
pub use stage::Stage;
pub use writer::Writer;

use crate::error::{ArchiveError, Context, Error, Result};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::shown;

/// How to add to an archive, and how to make it if it is new.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub level: i32,
    /// A percentage. `None` is what the archive was made with.
    pub parity: Option<u8>,
    pub encrypt: bool,
    /// Do everything but write.
    pub dry_run: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { level: DEFAULT_LEVEL, parity: None, encrypt: false, dry_run: false }
    }
}

/// An open archive. One opened for writing holds its lock.
pub struct Archive<'m> {
    objects: Objects<'m>,
    config: Config,
    key: Option<Key>,
    sealer: Sealer,
    /// Whether it was made by opening it.
    is_new: bool,
    index: Mutex<Option<Arc<Index>>>,
    cache: read::Cache,
}

impl<'m> Archive<'m> {
    pub fn open(location: &Location, access: Access, unlock: &Unlock, monitor: &'m dyn Monitor) -> Result<Self> {
        let purpose = if access == Access::Read { Purpose::Read } else { Purpose::Rewrite };
        let (objects, configs) = open_objects(location, access, purpose, monitor)?;
        let (config, key) = configs.unlock(&objects, unlock)?;
        Self::new(objects, config, key).sound_enough(access)
    }

    /// Opens an archive to add a set to it, and makes it if there is none.
    pub fn open_or_create(
        location: &Location,
        settings: &Settings,
        unlock: &Unlock,
        monitor: &'m dyn Monitor,
    ) -> Result<Self> {
        let access = if settings.dry_run { Access::Read } else { Access::Write };
        let attach = |home| {
            let mut objects = Objects::new(location, home, Purpose::Add, monitor);
            objects.dry_run = settings.dry_run;
            objects
        };
        let found = if location.is_stream() { None } else { location.open(access)?.map(attach) };
        let configs = found.as_ref().map(|objects| Configs::read(objects, access)).transpose()?.flatten();
        let (objects, configs) = match (found, configs) {
            (Some(objects), Some(configs)) => (objects, configs),
            (found, _) => {
                let (config, key) = new_config(location, settings, unlock)?;
                let objects = match found {
                    Some(objects) => objects,
                    None if settings.dry_run => attach(Box::new(home::StreamHome::new(std::io::sink()))),
                    None => attach(location.create()?),
                };
                objects.require_exclusive_create()?;
                let created =
                    objects.transact(|| objects.create(Name::Config, format::encoded(&config), DEFAULT_PARITY))?;
                if created.is_some() {
                    let archive = Self { is_new: true, ..Self::new(objects, config, key) };
                    archive.announce();
                    return Ok(archive);
                }
                // Another machine has made the archive in the meantime.
                let configs = Configs::read(&objects, access)?.ok_or_else(|| location.error(ArchiveError::Busy))?;
                (objects, configs)
            }
        };
        let (config, key) = configs.unlock(&objects, unlock)?;
        if settings.encrypt && key.is_none() {
            return Err(location.error(ArchiveError::NotEncrypted));
        }
        objects.require_exclusive_create()?;
        Self::new(objects, config, key).sound_enough(access)
    }

    /// A new archive is also what comes of a disk that is not mounted, or of a misplaced argument.
    fn announce(&self) {
        let (location, path) = (self.location(), self.location().path());
        if !self.objects.dry_run && !location.is_stream() {
            let absolute = std::path::absolute(path).ok().filter(|_| !location.is_shared());
            self.monitor().note(&format!("made a new archive, {}", shown(absolute.as_deref().unwrap_or(path))));
        }
    }

    fn new(objects: Objects<'m>, config: Config, key: Option<Key>) -> Self {
        let (index, cache) = Default::default();
        Self { objects, config, sealer: Sealer::new(key.as_ref()), key, is_new: false, index, cache }
    }

    /// Only a repair writes to a file that has lost objects: anything else would cover up the loss.
    fn sound_enough(self, access: Access) -> Result<Self> {
        for flaw in self.objects.home.flaws() {
            if flaw.loses_objects && access == Access::Write {
                return Err(self.objects.damaged(flaw.description));
            }
            self.objects.warn(flaw.description);
        }
        Ok(self)
    }

    pub fn location(&self) -> &Location {
        &self.objects.location
    }

    pub fn monitor(&self) -> &'m dyn Monitor {
        self.objects.monitor
    }

    pub fn is_encrypted(&self) -> bool {
        self.key.is_some()
    }

    /// Whether the home is known to have lost objects, as a file that was cut short has.
    pub fn has_lost_objects(&self) -> bool {
        self.objects.home.flaws().iter().any(|flaw| flaw.loses_objects)
    }

    /// The bytes of all objects.
    pub fn size(&self) -> Result<u64> {
        Ok(self.objects.size_of(&self.objects.list("")?))
    }

    /// Where the blobs are. It is read on first use, which must come after reading the sets that need it.
    pub fn index(&self) -> Result<Arc<Index>> {
        let mut slot = lock(&self.index);
        match &*slot {
            Some(index) => Ok(index.clone()),
            None => Ok(slot.insert(Arc::new(Index::read(self)?)).clone()),
        }
    }

    /// Lets the next use of the index see packs that have come or gone since it was read.
    pub fn refresh(&self) {
        *lock(&self.index) = None;
        self.cache.clear();
    }

    /// Wraps the key anew, and overwrites both copies of the old wrapping. Cut off halfway, either passphrase works.
    pub fn change_passphrase(&self, new: &Unlock) -> Result<()> {
        let key = self.key.as_ref().ok_or_else(|| self.objects.error(ArchiveError::NotEncrypted))?;
        let passphrase = new.passphrase(true)?.ok_or_else(|| self.objects.error(ArchiveError::NeedsNewPassphrase))?;
        let config = self.config.with_key(key, &passphrase).map_err(|problem| self.objects.error(problem))?;
        // A power cut can ruin the copy that is being overwritten, so the one that the old passphrase opens goes last.
        let is_in_use = |(body, state): (Vec<u8>, State)| {
            state != State::Broken && format::decode(&body).as_ref() == Some(&self.config)
        };
        let order = match self.objects.get(Name::Config)?.is_some_and(is_in_use) {
            true => [Name::SpareConfig, Name::Config],
            false => [Name::Config, Name::SpareConfig],
        };
        order.into_iter().try_for_each(|name| self.objects.transact(|| config.put(&self.objects, name)))
    }

    fn chunk_seed(&self) -> u64 {
        self.key.as_ref().map_or(0, Key::chunk_seed)
    }

    /// A record compressed and sealed for the object `name`.
    fn seal_record(&self, name: Name, record: &impl Encode) -> Result<Vec<u8>> {
        let bytes = format::encoded(record);
        // What no reader would take must never be written.
        if bytes.len() > MAX_RECORD {
            return Err(self.objects.error(ArchiveError::TooLarge(format!("{name} would exceed the limit of 16 MiB"))));
        }
        let mut body = zstd::bulk::compress(&bytes, 1).context("compress", name.to_string())?;
        self.sealer.seal(name.to_string().as_bytes(), &mut body, 0);
        Ok(body)
    }

    fn open_record<T: Decode<()>>(&self, name: Name, mut body: Vec<u8>) -> Option<T> {
        self.sealer.open(name.to_string().as_bytes(), &mut body).then_some(())?;
        let length = zstd::zstd_safe::get_frame_content_size(&body).ok()??;
        let length = usize::try_from(length).ok().filter(|&length| length <= MAX_RECORD)?;
        format::decode(&zstd::bulk::decompress(&body, length).ok()?)
    }
}

fn open_objects<'m>(
    location: &Location,
    access: Access,
    purpose: Purpose,
    monitor: &'m dyn Monitor,
) -> Result<(Objects<'m>, Configs)> {
    let missing = || location.error(ArchiveError::Missing);
    if access == Access::Write && location.is_stream() {
        return Err(Error::Usage("an archive in a pipe cannot be changed; name a file".into()));
    }
    let objects = Objects::new(location, location.open(access)?.ok_or_else(missing)?, purpose, monitor);
    let configs = Configs::read(&objects, access)?.ok_or_else(missing)?;
    Ok((objects, configs))
}

fn new_config(location: &Location, settings: &Settings, unlock: &Unlock) -> Result<(Config, Option<Key>)> {
    let config = Config::plain(settings.parity.unwrap_or(DEFAULT_PARITY));
    if !settings.encrypt {
        return if unlock.given.is_some() {
            Err(location.error(ArchiveError::WouldBePlain))
        } else {
            Ok((config, None))
        };
    }
    let passphrase = unlock.passphrase(true)?.ok_or_else(|| location.error(ArchiveError::NeedsPassphrase))?;
    let key = Key::random();
    Ok((config.with_key(&key, &passphrase).map_err(|problem| location.error(problem))?, Some(key)))
}
