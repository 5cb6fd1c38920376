//! The config: the format's version and features, and the key under its passphrase. It is kept twice.

use super::crypto::{Key, Secret};
use super::envelope::State;
use super::format::{self, Config, Settings, VERSION};
use super::home::Access;
use super::name::Name;
use super::objects::Objects;
use crate::error::{ArchiveError, Context, Result};

pub const DEFAULT_PARITY: u8 = 1;

/// Where a passphrase comes from.
#[derive(Default)]
pub struct Unlock {
    /// One that was supplied unasked. It is an error if the archive turns out not to be encrypted.
    pub given: Option<Secret>,
    /// Asks for one; the flag says that it is to be a new one.
    pub ask: Option<Box<dyn Fn(bool) -> Result<Secret> + Send + Sync>>,
}

impl Unlock {
    /// `None` if there is none to be had.
    pub(super) fn passphrase(&self, is_new: bool) -> Result<Option<Secret>> {
        match (&self.given, &self.ask) {
            (Some(given), _) => Ok(Some(given.clone())),
            (None, Some(ask)) => Ok(Some(ask(is_new)?).filter(|answer| !answer.is_empty())),
            (None, None) => Ok(None),
        }
    }
}

/// The configs that can be read, newest first: one, unless a change of passphrase was cut off.
pub struct Configs(Vec<Config>);

impl Configs {
    /// `None` if the home is empty.
    pub fn read(objects: &Objects, access: Access) -> Result<Option<Self>> {
        if let Some(configs) = Self::find(objects, access)? {
            return Ok(Some(configs));
        }
        let listed = objects.home.list("").context("list", objects.location.path())?;
        if !listed.iter().any(|it| it.length > 0) && objects.home.flaws().is_empty() {
            return Ok(None);
        }
        // Another machine may have made the archive in the meantime.
        let is_ours =
            listed.is_empty() || listed.iter().any(|it| Name::parse(&it.name).is_some_and(|it| it != Name::Config));
        Self::find(objects, access)?.map(Some).ok_or_else(|| match is_ours || !objects.location.is_shared() {
            true => objects.error(ArchiveError::ConfigLost),
            false => objects.error(ArchiveError::NotAnArchive("other things are stored there")),
        })
    }

    fn find(objects: &Objects, access: Access) -> Result<Option<Self>> {
        let mut configs = Vec::new();
        let mut unreadable = None;
        for name in [Name::Config, Name::SpareConfig] {
            let Some((body, State::Sound | State::Mendable { .. })) =
                objects.get_or_do_without(name, &mut unreadable)?
            else {
                continue;
            };
            if let Some(version) = format::decode::<u32>(&body).filter(|&version| version > VERSION) {
                return Err(objects.error(ArchiveError::NewerFormat { version }));
            }
            match format::decode::<Config>(&body).filter(|config| config.settings.parity <= 100) {
                Some(config) if config.settings.required != 0 => return Err(objects.error(ArchiveError::NewerFeatures)),
                Some(config) if config.settings.read_only != 0 && access == Access::Write => {
                    return Err(objects.error(ArchiveError::ReadOnlyFeatures));
                }
                Some(config) if name == Name::SpareConfig && configs.is_empty() && unreadable.is_none() => {
                    objects.warn("its config is lost, and the spare stands in".into());
                    configs.push(config);
                }
                config => configs.extend(config),
            }
        }
        // A forged plain config beside an encrypted one must not switch encryption off.
        configs.sort_by_key(|config| std::cmp::Reverse((config.key.is_some(), config.generation)));
        configs.dedup();
        if configs.is_empty() { unreadable.map_or(Ok(None), Err) } else { Ok(Some(Self(configs))) }
    }

    pub fn newest(&self) -> &Config {
        &self.0[0]
    }

    /// The config that the passphrase fits, and the key if the archive has one.
    pub fn unlock(&self, objects: &Objects, unlock: &Unlock) -> Result<(Config, Option<Key>)> {
        if self.newest().key.is_none() {
            return if unlock.given.is_some() {
                Err(objects.error(ArchiveError::NotEncrypted))
            } else {
                Ok((self.newest().clone(), None))
            };
        }
        let passphrase = unlock.passphrase(false)?.ok_or_else(|| objects.error(ArchiveError::NeedsPassphrase))?;
        let mut problem = ArchiveError::WrongPassphrase;
        for (config, wrapped) in self.0.iter().filter_map(|config| Some((config, config.key.as_ref()?))) {
            match Key::unwrap(wrapped, &passphrase, &format::encoded(&config.settings)) {
                Ok(key) => return Ok((config.clone(), Some(key))),
                Err(ArchiveError::WrongPassphrase) => {}
                // The passphrase may well fit this one.
                Err(other) => problem = other,
            }
        }
        Err(objects.error(problem))
    }
}

impl Config {
    pub fn plain(parity: u8) -> Self {
        let settings = Settings { version: VERSION, ignorable: 0, read_only: 0, required: 0, parity };
        Self { settings, generation: 0, key: None }
    }

    /// This config's next generation, with `key` under `passphrase`.
    pub fn with_key(&self, key: &Key, passphrase: &[u8]) -> Result<Self, ArchiveError> {
        let wrapped = key.wrap(passphrase, &format::encoded(&self.settings))?;
        Ok(Self { settings: self.settings.clone(), generation: self.generation.saturating_add(1), key: Some(wrapped) })
    }

    /// Always with the same parity, so that a new config has the old one's length and can overwrite it.
    pub fn put(&self, objects: &Objects, name: Name) -> Result<()> {
        objects.put(name, format::encoded(self), DEFAULT_PARITY).map(drop)
    }
}
