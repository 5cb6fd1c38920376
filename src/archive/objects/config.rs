//! The config: the format's version and features, and the key under its passphrase. It is kept twice.

use std::sync::{Arc, OnceLock};

use super::seal::{Key, Secret};
use super::store::{Object, Objects};
use crate::archive::backend::Access;
use crate::archive::format::envelope::State;
use crate::archive::format::name::{Name, random};
use crate::archive::format::{self, Settings, VERSION, WrappedKey};
use crate::error::{ArchiveError, Context, Result};

/// Each key costs a wrong passphrase the time to derive it.
pub const MAX_KEYS: usize = 16;
pub const DEFAULT_PARITY: u8 = 1;

/// Gets a passphrase; the flag says that it is to be a new one.
type Getter = dyn Fn(bool) -> Result<Secret> + Send + Sync;

/// Where a passphrase comes from.
#[derive(Clone, Default)]
pub struct Unlock {
    /// Whether it was supplied unasked. Then it is an error if the archive turns out not to be encrypted.
    pub is_given: bool,
    get: Option<Arc<Getter>>,
}

impl Unlock {
    pub fn new(is_given: bool, get: impl Fn(bool) -> Result<Secret> + Send + Sync + 'static) -> Self {
        Self { is_given, get: Some(Arc::new(get)) }
    }

    pub fn with(passphrase: Secret) -> Self {
        Self::new(true, move |_| Ok(passphrase.clone()))
    }

    /// The same, but the first answer is kept for all later questions.
    pub fn asked_once(self) -> Self {
        let Some(get) = self.get else { return self };
        let answer = OnceLock::<Secret>::new();
        Self::new(self.is_given, move |is_new| match answer.get() {
            Some(secret) => Ok(secret.clone()),
            None => get(is_new).map(|secret| answer.get_or_init(|| secret).clone()),
        })
    }

    /// The same, for an archive that may well be plain.
    pub fn if_needed(&self) -> Self {
        Self { is_given: false, get: self.get.clone() }
    }

    /// `None` if there is none to be had.
    pub fn passphrase(&self, is_new: bool) -> Result<Option<Secret>> {
        Ok(self.get.as_ref().map(|get| get(is_new)).transpose()?.filter(|answer| !answer.is_empty()))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Config {
    pub settings: Settings,
    /// Counts changes, to tell the newer of two configs that differ.
    generation: u64,
    pub keys: Vec<WrappedKey>,
    /// Random, and the same in all copies of the archive. Format 1 has none.
    pub id: Option<[u8; 16]>,
}

/// An archive's key, with the passphrase that gave it and the place of its wrapping among the config's keys.
pub struct Unlocked {
    pub key: Key,
    pub passphrase: Secret,
    pub slot: usize,
}

impl Config {
    pub fn plain(parity: u8) -> Self {
        let settings = Settings { version: VERSION, ignorable: 0, read_only: 0, required: 0, parity };
        Self { settings, generation: 0, keys: Vec::new(), id: Some(random()) }
    }

    pub fn decode(body: &[u8]) -> Option<Self> {
        let (format::Config { settings, generation, keys }, rest) = format::split_first(body)?;
        let id = if settings.version >= 2 { Some(*rest.first_chunk()?) } else { None };
        (settings.parity <= 100 && keys.len() <= MAX_KEYS).then_some(Self { settings, generation, keys, id })
    }

    pub fn encode(&self) -> Vec<u8> {
        let (settings, keys) = (self.settings.clone(), self.keys.clone());
        let mut body = format::encoded(&format::Config { settings, generation: self.generation, keys });
        body.extend(self.id.iter().flatten());
        body
    }

    pub fn is_encrypted(&self) -> bool {
        !self.keys.is_empty()
    }

    /// What a wrapped key is bound to, so that nobody without the passphrase can change it.
    pub(super) fn key_place(&self) -> Vec<u8> {
        let mut place = format::encoded(&self.settings);
        place.extend(self.id.iter().flatten());
        place
    }

    /// This config's next generation, with the key under this passphrase in place of the wrapping in its slot.
    pub fn with_key(&self, unlocked: &Unlocked) -> Result<Self, ArchiveError> {
        let wrapped = unlocked.key.wrap(&unlocked.passphrase, &self.key_place())?;
        let mut next = Self { generation: self.generation.saturating_add(1), ..self.clone() };
        match next.keys.get_mut(unlocked.slot) {
            Some(old) => *old = wrapped,
            None => next.keys.push(wrapped),
        }
        Ok(next)
    }

    /// This config's next generation, without the wrapping in this slot.
    pub(super) fn without_key(&self, slot: usize) -> Self {
        let mut next = Self { generation: self.generation.saturating_add(1), ..self.clone() };
        next.keys.remove(slot);
        next
    }

    /// A config of the same length that no passphrase fits.
    pub(super) fn blanked(mut self) -> Self {
        self.keys.iter_mut().for_each(|key| key.sealed.fill(0));
        self
    }

    /// Configs that agree in this have objects of one length.
    pub(super) fn sectors(&self) -> usize {
        self.encode().len().div_ceil(512)
    }

    /// This config's next generation in the newest format.
    pub fn upgraded(&self, unlocked: Option<&Unlocked>) -> Result<Self, ArchiveError> {
        let settings = Settings { version: VERSION, ..self.settings.clone() };
        let generation = self.generation.saturating_add(1);
        let next = Self { settings, generation, keys: Vec::new(), id: Some(random()) };
        unlocked.map_or(Ok(next.clone()), |unlocked| next.with_key(unlocked))
    }

    /// Always with the same parity, so that a config of as many sectors has the old one's length and can overwrite it.
    pub fn put(&self, objects: &Objects, name: Name) -> Result<()> {
        objects.put(name, self.encode(), DEFAULT_PARITY).map(drop)
    }

    /// What the object `name` holds now, if it can be read.
    pub(super) fn at(objects: &Objects, name: Name) -> Result<Option<Self>> {
        Ok(objects.get(name)?.filter(|(_, state)| *state != State::Broken).and_then(|(body, _)| Self::decode(&body)))
    }

    /// Whether the object `name` is this config.
    pub fn is_at(&self, objects: &Objects, name: Name) -> Result<bool> {
        Ok(Self::at(objects, name)?.as_ref() == Some(self))
    }

    /// Overwrites both copies. A power cut can ruin the one that is being written, so one that holds `old` goes last.
    pub fn replace(&self, old: &Self, objects: &Objects) -> Result<()> {
        let mut order = [Name::Config, Name::SpareConfig];
        if old.is_at(objects, Name::Config)? {
            order.reverse();
        }
        order.into_iter().try_for_each(|name| objects.transact(|| self.put(objects, name)))
    }
}

/// The configs that can be read, newest first: one, unless a change was cut off.
pub struct Configs(Vec<Config>);

impl Configs {
    /// `None` if the back end is empty.
    pub fn read(objects: &Objects, access: Access) -> Result<Option<Self>> {
        if let Some(configs) = Self::find(objects, access)? {
            return Ok(Some(configs));
        }
        let listed = objects.backend.list("").context("list", objects.location.path())?;
        if !listed.iter().any(|it| it.length > 0) && objects.backend.flaws().is_empty() {
            return Ok(None);
        }
        // Another machine may have made the archive in the meantime.
        if let Some(configs) = Self::find(objects, access)? {
            return Ok(Some(configs));
        }
        // A file or a directory was recognised as an archive before that.
        let has_objects = listed
            .iter()
            .any(|it| Name::parse(&it.name).is_some_and(|it| it != Name::Config && it.claimed_number().is_none()));
        if listed.is_empty() || has_objects || objects.abilities.has_lock || objects.abilities.is_directory {
            Err(objects.error(ArchiveError::ConfigLost))
        } else {
            Err(objects.error(ArchiveError::NotAnArchive("other things are stored there")))
        }
    }

    pub(super) fn find(objects: &Objects, access: Access) -> Result<Option<Self>> {
        let (mut configs, mut unreadable) = (Vec::new(), None);
        let fetched = objects.together(&[Name::Config, Name::SpareConfig], |&name| {
            let mut failure = None;
            Ok((name, objects.fetch_or_do_without(&Object::unlisted(name), &mut failure)?, failure))
        })?;
        for (name, found, failure) in fetched {
            unreadable = unreadable.or(failure);
            let Some((body, State::Sound | State::Mendable { .. })) = found else { continue };
            if let Some(version) = format::decode::<u32>(&body).filter(|&version| version > VERSION) {
                return Err(objects.error(ArchiveError::NewerFormat { version }));
            }
            let Some(config) = Config::decode(&body) else { continue };
            if config.settings.required != 0 {
                return Err(objects.error(ArchiveError::NewerFeatures));
            } else if config.settings.read_only != 0 && access != Access::Read {
                return Err(objects.error(ArchiveError::ReadOnlyFeatures));
            } else if name == Name::SpareConfig && configs.is_empty() && unreadable.is_none() {
                objects.warn("its config is lost, and the spare stands in".into());
            }
            configs.push(config);
        }
        // Of two that made the archive at once, the sets are for the one that wrote the spare.
        configs.reverse();
        // A forged plain config beside an encrypted one must not switch encryption off.
        configs.sort_by_key(|it| std::cmp::Reverse((it.is_encrypted(), it.settings.version, it.generation)));
        configs.dedup();
        if configs.is_empty() { unreadable.map_or(Ok(None), Err) } else { Ok(Some(Self(configs))) }
    }

    pub fn newest(&self) -> &Config {
        &self.0[0]
    }

    /// The config that the passphrase fits, and the key if the archive has one.
    pub fn unlock(&self, objects: &Objects, unlock: &Unlock) -> Result<(Config, Option<Unlocked>)> {
        if !self.newest().is_encrypted() {
            return if unlock.is_given {
                Err(objects.error(ArchiveError::NotEncrypted))
            } else {
                Ok((self.newest().clone(), None))
            };
        }
        let passphrase = unlock.passphrase(false)?.ok_or_else(|| objects.error(ArchiveError::NeedsPassphrase))?;
        let mut problem = ArchiveError::WrongPassphrase;
        for config in &self.0 {
            for (slot, wrapped) in config.keys.iter().enumerate() {
                match Key::unwrap(wrapped, &passphrase, &config.key_place()) {
                    Ok(key) => return Ok((config.clone(), Some(Unlocked { key, passphrase, slot }))),
                    Err(ArchiveError::WrongPassphrase) => {}
                    // The passphrase may well fit this one.
                    Err(other) => problem = other,
                }
            }
        }
        Err(objects.error(problem))
    }
}
