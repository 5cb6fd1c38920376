//! Adding, changing and removing the passphrases of an archive. Each wraps the same key, so only the config changes.

use super::config::{Config, MAX_KEYS, Unlock, Unlocked};
use super::seal::{Key, Secret};
use super::store::Objects;
use crate::archive::format::WrappedKey;
use crate::archive::format::name::Name;
use crate::error::{ArchiveError, Error, Result};
use crate::text::{hex, quoted};

/// What the user calls a wrapping. It lasts until that passphrase is changed.
pub fn key_id(wrapped: &WrappedKey) -> String {
    hex(&wrapped.salt[..4])
}

/// The keys of an open archive. In a dry run, all is done but the writing.
pub struct Keys<'a> {
    pub objects: &'a Objects<'a>,
    pub config: &'a Config,
    pub own: &'a Unlocked,
    pub dry_run: bool,
}

impl Keys<'_> {
    /// The id of the key that has this passphrase now, and whether that key is new.
    pub fn add(&self, new: &Unlock) -> Result<(String, bool)> {
        if self.config.settings.version < 2 {
            return Err(self.objects.error(ArchiveError::OneKeyInFormat1 { archive: self.archive() }));
        }
        let passphrase = self.new_passphrase(new)?;
        if let Some(slot) = self.slot_of(&passphrase)? {
            // The run that added it may have been cut off.
            self.write(self.config)?;
            return Ok((key_id(&self.config.keys[slot]), false));
        }
        let slot = self.config.keys.len();
        if slot >= MAX_KEYS {
            return Err(self.objects.error(ArchiveError::TooManyKeys { archive: self.archive() }));
        }
        let next = self.with(passphrase, slot)?;
        self.write(&next).map(|()| (key_id(&next.keys[slot]), true))
    }

    /// Gives the key in use another passphrase. Cut off halfway, either works.
    pub fn change(&self, new: &Unlock) -> Result<()> {
        let passphrase = self.new_passphrase(new)?;
        if let Some(slot) = self.slot_of(&passphrase)?.filter(|&slot| slot != self.own.slot) {
            return Err(self.objects.error(ArchiveError::PassphraseInUse { id: key_id(&self.config.keys[slot]) }));
        }
        self.write(&self.with(passphrase, self.own.slot)?)
    }

    /// The key in use stays, so whoever removes another has shown that they still have a way in.
    pub fn remove(&self, id: &str) -> Result<()> {
        let slot_in = |config: &Config| config.keys.iter().position(|key| key_id(key).eq_ignore_ascii_case(id));
        let problem = match slot_in(self.config) {
            Some(_) if self.config.keys.len() == 1 => ArchiveError::LastKey,
            Some(slot) if slot == self.own.slot => ArchiveError::KeyInUse { id: quoted(id) },
            Some(slot) => return self.write(&self.config.without_key(slot)),
            // A removal that was cut off leaves the key in one copy of the config.
            None if self.copies()?.iter().flatten().any(|copy| slot_in(copy).is_some()) => {
                return self.write(self.config);
            }
            None => ArchiveError::NoSuchKey { id: quoted(id), archive: self.archive() },
        };
        Err(self.objects.error(problem))
    }

    fn archive(&self) -> String {
        quoted(self.objects.location.path())
    }

    fn new_passphrase(&self, new: &Unlock) -> Result<Secret> {
        new.passphrase(true)?.ok_or_else(|| self.objects.error(ArchiveError::NeedsNewPassphrase))
    }

    fn with(&self, passphrase: Secret, slot: usize) -> Result<Config> {
        let unlocked = Unlocked { key: self.own.key.clone(), passphrase, slot };
        self.config.with_key(&unlocked).map_err(|problem| self.objects.error(problem))
    }

    fn slot_of(&self, passphrase: &Secret) -> Result<Option<usize>> {
        if *passphrase == self.own.passphrase {
            return Ok(Some(self.own.slot));
        }
        for (slot, wrapped) in self.config.keys.iter().enumerate().filter(|&(slot, _)| slot != self.own.slot) {
            self.objects.monitor.proceed()?;
            match Key::unwrap(wrapped, passphrase, &self.config.key_place()) {
                Ok(_) => return Ok(Some(slot)),
                Err(ArchiveError::WrongPassphrase) => {}
                Err(problem) => return Err(self.objects.error(problem)),
            }
        }
        Ok(None)
    }

    /// The config and its spare, as they are now.
    fn copies(&self) -> Result<[Option<Config>; 2]> {
        Ok([Config::at(self.objects, Name::Config)?, Config::at(self.objects, Name::SpareConfig)?])
    }

    /// Overwrites both copies. A power cut can ruin the one that is being written, so one that holds the old config
    /// goes last.
    ///
    /// Without a lock, another change may be under way. Each reads the last copy after it has written the first, and
    /// the first after it has written the last. So of two at once at most one succeeds.
    fn write(&self, next: &Config) -> Result<()> {
        self.objects.require_heeded_lock()?;
        let [config, spare] = self.copies()?;
        let is_old = |copy: &Option<Config>| copy.as_ref() == Some(self.config);
        if self.dry_run || next == self.config && is_old(&config) && is_old(&spare) {
            return Ok(());
        }
        let (first, last) = match (is_old(&config), is_old(&spare)) {
            (true, _) => (Name::SpareConfig, Name::Config),
            (false, true) => (Name::Config, Name::SpareConfig),
            (false, false) => return Err(self.changed_meanwhile()),
        };
        for (written, other, expected) in [(first, last, self.config), (last, first, next)] {
            self.overwrite(written, next)?;
            match Config::at(self.objects, other)? {
                Some(found) if found == *expected => {}
                found => {
                    // The other change may have been reported as done, so it must be in both copies.
                    found.map_or(Ok(()), |found| self.overwrite(written, &found))?;
                    return Err(self.changed_meanwhile());
                }
            }
        }
        Ok(())
    }

    fn overwrite(&self, name: Name, next: &Config) -> Result<()> {
        let objects = self.objects;
        // In one file, an object of another length is added at the end. The old one stays, and must keep no key.
        if objects.abilities.rewrites_whole
            && let Some(old) = Config::at(objects, name)?.filter(|old| old.sectors() != next.sectors())
        {
            objects.transact(|| old.blanked().put(objects, name))?;
        }
        objects.transact(|| next.put(objects, name))
    }

    fn changed_meanwhile(&self) -> Error {
        self.objects.error(ArchiveError::KeysChangedMeanwhile { archive: self.archive() })
    }
}
