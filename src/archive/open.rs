//! From a location to its objects, its config and its key, making the archive if that is asked for.

use std::os::unix::ffi::OsStrExt;

use super::backend::{Access, Backend, Location, PipeBackend};
use super::blobs::DEFAULT_LEVEL;
use super::objects::{Config, Configs, DEFAULT_PARITY, Key, Objects, Purpose, Unlock, Unlocked, founding};
use crate::error::{ArchiveError, Error, Result};
use crate::monitor::Monitor;
use crate::text::shown;

/// How to add to an archive, and how to make it if it is new.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub level: i32,
    /// A percentage. `None` is what the archive was made with.
    pub parity: Option<u8>,
    pub encrypt: bool,
    /// Whether what has changed may be stored as its difference from what the archive has.
    pub deltas: bool,
    /// Whether an archive is made where there is none.
    pub create: bool,
    /// Do everything but write.
    pub dry_run: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { level: DEFAULT_LEVEL, parity: None, encrypt: false, deltas: true, create: true, dry_run: false }
    }
}

pub struct OpenedArchive<'m> {
    pub objects: Objects<'m>,
    pub config: Config,
    /// `None` for a plain archive, and for an encrypted one that is only to be checked.
    pub key: Option<Unlocked>,
    /// Whether it was made by opening it.
    pub is_new: bool,
}

impl<'m> OpenedArchive<'m> {
    pub fn new(mut objects: Objects<'m>, config: Config, key: Option<Unlocked>) -> Self {
        let id = config.id.unwrap_or_else(|| stand_in_id(&objects.location));
        objects.unlock(config.settings.version, id, key.as_ref().map(|it| &it.key));
        Self { objects, config, key, is_new: false }
    }

    /// Only a repair writes to a file that has lost objects: anything else would cover up the loss.
    fn sound_enough(self, access: Access) -> Result<Self> {
        for flaw in self.objects.backend.flaws() {
            if flaw.loses_objects && access != Access::Read {
                return Err(self.objects.damaged(flaw.description));
            }
            self.objects.warn(flaw.description);
        }
        Ok(self)
    }
}

/// An archive of format 1 has no id, so its part of the cache goes by where it is.
fn stand_in_id(location: &Location) -> [u8; 16] {
    let path = location.path().canonicalize().unwrap_or_else(|_| location.path().to_owned());
    let hash = blake3::hash(path.as_os_str().as_bytes());
    std::array::from_fn(|at| hash.as_bytes()[at])
}

pub fn existing<'m>(
    location: &Location,
    access: Access,
    unlock: &Unlock,
    monitor: &'m dyn Monitor,
) -> Result<OpenedArchive<'m>> {
    let purpose = if access == Access::Read { Purpose::Read } else { Purpose::Rewrite };
    let (objects, configs) = attach(location, access, purpose, monitor)?;
    let (config, key) = configs.unlock(&objects, unlock)?;
    OpenedArchive::new(objects, config, key).sound_enough(access)
}

/// Opens an archive however damaged, and without its key if there is no passphrase to be had.
pub fn to_check<'m>(
    location: &Location,
    access: Access,
    unlock: &Unlock,
    monitor: &'m dyn Monitor,
) -> Result<OpenedArchive<'m>> {
    let (objects, configs) = attach(location, access, Purpose::Check, monitor)?;
    let (config, key) = match configs.unlock(&objects, unlock) {
        Err(Error::Archive { problem: ArchiveError::NeedsPassphrase, .. }) => (configs.newest().clone(), None),
        other => other?,
    };
    Ok(OpenedArchive::new(objects, config, key))
}

fn attach<'m>(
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

/// Opens an archive to add a set to it, and makes it if there is none.
pub fn or_create<'m>(
    location: &Location,
    settings: &Settings,
    unlock: &Unlock,
    monitor: &'m dyn Monitor,
) -> Result<OpenedArchive<'m>> {
    let access = if settings.dry_run { Access::Read } else { Access::Add };
    let objects_of = |backend| {
        let mut objects = Objects::new(location, backend, Purpose::Add, monitor);
        objects.dry_run = settings.dry_run;
        objects
    };
    let found = find(location, access, settings.create)?.map(objects_of);
    let configs = found.as_ref().map(|objects| Configs::read(objects, access)).transpose()?.flatten();
    let (objects, configs) = match (found, configs) {
        (Some(objects), Some(configs)) => (objects, configs),
        _ if !settings.create => return Err(location.error(ArchiveError::NotCreated)),
        (found, _) => {
            let (config, key) = new_config(location, settings, unlock)?;
            let objects = match found {
                Some(objects) => objects,
                None if settings.dry_run => objects_of(Box::new(PipeBackend::new(std::io::sink()))),
                None => objects_of(location.create()?),
            };
            if objects.transact(|| founding::found(&objects, &config))? {
                announce(&objects);
                return Ok(OpenedArchive { is_new: true, ..OpenedArchive::new(objects, config, key) });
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
    if config.settings.version == 1 {
        objects.require_exclusive_create()?;
    }
    OpenedArchive::new(objects, config, key).sound_enough(access)
}

/// The back end that a set is to be added to, if there is one yet.
fn find(location: &Location, access: Access, may_create: bool) -> Result<Option<Box<dyn Backend>>> {
    if may_create {
        return if location.is_stream() { Ok(None) } else { location.open(access) };
    } else if location.is_stream() {
        return Err(Error::Usage("what goes to a pipe is always a new archive, so --no-create cannot hold".into()));
    } else if location.is_empty_directory() {
        // Opening it would leave a lock file there.
        return Ok(None);
    }
    match location.open(access) {
        Err(Error::Archive { problem: ArchiveError::NoParent(_), .. }) => Ok(None),
        other => other,
    }
}

/// A new archive is also what comes of a disk that is not mounted, or of a misplaced argument.
fn announce(objects: &Objects) {
    let (location, path) = (&objects.location, objects.location.path());
    if !objects.dry_run && !location.is_stream() {
        let absolute = std::path::absolute(path).ok().filter(|_| !objects.abilities.is_remote);
        objects.monitor.note(&format!("made a new archive, {}", shown(absolute.as_deref().unwrap_or(path))));
    }
}

fn new_config(location: &Location, settings: &Settings, unlock: &Unlock) -> Result<(Config, Option<Unlocked>)> {
    let config = Config::plain(settings.parity.unwrap_or(DEFAULT_PARITY));
    if !settings.encrypt {
        return if unlock.is_given { Err(location.error(ArchiveError::WouldBePlain)) } else { Ok((config, None)) };
    }
    let passphrase = unlock.passphrase(true)?.ok_or_else(|| location.error(ArchiveError::NeedsPassphrase))?;
    let key = Unlocked { key: Key::random(), passphrase, slot: 0 };
    Ok((config.with_key(&key).map_err(|problem| location.error(problem))?, Some(key)))
}
