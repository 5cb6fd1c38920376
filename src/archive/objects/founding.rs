//! The first config of an archive, where several writers may be making one at once, each with a key of its own.
//! If two configs differ for that reason, the spare holds: it is written just before the first set.

use super::claims::{self, OF_CONFIG, Outcome};
use super::config::{Config, Configs, DEFAULT_PARITY};
use super::store::Objects;
use crate::archive::backend::Access;
use crate::archive::format::name::Name;
use crate::error::{ArchiveError, Result};

/// Makes an archive with this config. False if another writer has made it in the meantime.
pub fn found(objects: &Objects, config: &Config) -> Result<bool> {
    if objects.creates_exclusively()? {
        let is_created = objects.create(Name::Config, config.encode(), DEFAULT_PARITY)?.is_some();
        if !is_created || objects.is_alone() || objects.dry_run {
            return Ok(is_created);
        }
        claims::wait_out(objects, OF_CONFIG)?;
    } else {
        let is_taken = || Ok(objects.range(Name::Config, 0..1)?.is_some());
        // A claim that stays for so long is taken for a dead writer's.
        let (Outcome::Won(claim) | Outcome::Stuck(claim)) = claims::claim(objects, OF_CONFIG, is_taken)? else {
            return Ok(false);
        };
        config.put(objects, Name::Config)?;
        claims::withdraw(objects, claim);
    }
    let Some(other) = holding(objects)?.filter(|it| it.id != config.id) else { return Ok(true) };
    // If this writer was the one taken for dead, it has replaced a config that sets may depend on.
    if !other.is_at(objects, Name::Config)? {
        other.put(objects, Name::Config)?;
    }
    Ok(false)
}

/// To be called before a set is written. Fails if that would be for a config which no longer holds.
pub fn confirm(objects: &Objects, config: &Config, has_spare: bool) -> Result<()> {
    let may_be_replaced = !objects.is_alone() && !objects.dry_run && (!has_spare || !objects.creates_exclusively()?);
    if may_be_replaced && config.id.is_some() && holding(objects)?.is_some_and(|it| it.id != config.id) {
        return Err(objects.error(ArchiveError::MadeAnew));
    }
    // The spare is written this late so that it lies far from the config in a one-file archive.
    if !has_spare {
        objects.create(Name::SpareConfig, config.encode(), DEFAULT_PARITY)?;
    }
    Ok(())
}

fn holding(objects: &Objects) -> Result<Option<Config>> {
    Ok(Configs::find(objects, Access::Add)?.map(|configs| configs.newest().clone()))
}
