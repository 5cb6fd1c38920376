//! Taking turns where creating an object may replace another. A writer that wants a number puts an empty object, its
//! *claim*, and then lists the claims. Of two writers, at least one sees the other's, so whoever sees only its own is
//! the only one to go on. Waiting and deleting only keep numbers from going unused: nothing depends on either.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::store::Objects;
use crate::archive::format::name::{Name, random};
use crate::error::{ArchiveError, Result};

/// Stands for the config, as no set has it.
pub const OF_CONFIG: u64 = 0;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// How claiming a number ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// No other writer will go on with it. The claim is to be [`withdraw`]n once the object is there.
    Won(Name),
    /// Another writer has used it.
    Taken,
    /// Another claim has stayed, of a writer that is dead or slow. So does this one.
    Stuck(Name),
}

/// The numbers that have a claim.
pub fn numbers(objects: &Objects) -> Result<BTreeSet<u64>> {
    Ok(objects.list("claims/")?.iter().filter_map(|object| object.name.claimed_number()).collect())
}

fn on(objects: &Objects, number: u64) -> Result<Vec<Name>> {
    let names = objects.list("claims/")?.into_iter().map(|object| object.name);
    Ok(names.filter(|name| name.claimed_number() == Some(number)).collect())
}

/// `is_taken` is asked after each listing, as a claim goes once its object is there.
pub fn claim(objects: &Objects, number: u64, is_taken: impl Fn() -> Result<bool>) -> Result<Outcome> {
    let mut patience = Patience::for_number(number);
    // A claim that this writer has tried to delete may go at any moment, so it counts as another's from then on.
    let mut own = Some(put(objects, number)?);
    loop {
        let listed = on(objects, number)?;
        if is_taken()? {
            own.into_iter().for_each(|own| withdraw(objects, own));
            return Ok(Outcome::Taken);
        }
        match own {
            Some(own) if listed == [own] => return Ok(Outcome::Won(own)),
            // All but the first give way. One who may not delete keeps the others waiting until they give up.
            Some(claim) if listed.first().is_some_and(|&first| first < claim) => {
                withdraw(objects, claim);
                own = None;
            }
            None if listed.is_empty() => {
                own = Some(put(objects, number)?);
                continue;
            }
            _ => {}
        }
        if !patience.wait(objects)? {
            return match own {
                Some(own) if listed.contains(&own) => Ok(Outcome::Stuck(own)),
                Some(_) => Err(objects.error(ArchiveError::ListingsLag)),
                None => put(objects, number).map(Outcome::Stuck),
            };
        }
    }
}

fn put(objects: &Objects, number: u64) -> Result<Name> {
    let claim = Name::Claim(number, random());
    objects.put_empty(claim).map(|()| claim)
}

/// For a writer that creates exclusively, and so needs no claim: waits until the number has none. False if one stays.
pub fn wait_out(objects: &Objects, number: u64) -> Result<bool> {
    let mut patience = Patience::for_number(number);
    while !on(objects, number)?.is_empty() {
        if !patience.wait(objects)? {
            // It shows that the number is no lost set's, even after the other claim has been withdrawn.
            return put(objects, number).map(|_| false);
        }
    }
    Ok(true)
}

/// A claim that stays does no harm.
pub fn withdraw(objects: &Objects, claim: Name) {
    drop(objects.delete([claim]));
}

struct Patience {
    ends: Instant,
    pause: Duration,
}

impl Patience {
    /// A set can take the next number. The config has no other name, so its claims are given longer.
    fn for_number(number: u64) -> Self {
        let seconds = if number == OF_CONFIG { 15 } else { 3 };
        Self { ends: Instant::now() + Duration::from_secs(seconds), pause: FIRST_PAUSE }
    }

    /// False once it has run out. It lasts for a few listings, however slow those are.
    fn wait(&mut self, objects: &Objects) -> Result<bool> {
        if self.pause == LONGEST_PAUSE && Instant::now() >= self.ends {
            return Ok(false);
        }
        std::thread::sleep(self.pause);
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        objects.monitor.proceed().map(|()| true)
    }
}
