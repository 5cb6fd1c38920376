//! Taking turns where creating an object may replace another. A writer that wants a number puts an empty object, its
//! *claim*, and then lists the claims. Of two writers, at least one sees the other's, so whoever sees only its own is
//! the only one to go on. Waiting and deleting only keep numbers from going unused: nothing depends on either.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::store::Objects;
use crate::archive::format::name::{Name, random};
use crate::error::Result;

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
    let (own, mut patience) = (Name::Claim(number, random()), Patience::for_number(number));
    objects.put_empty(own)?;
    let mut stands = true;
    loop {
        let mut rivals = on(objects, number)?;
        rivals.retain(|&name| name != own);
        if is_taken()? {
            withdraw(objects, own);
            return Ok(Outcome::Taken);
        } else if stands && rivals.is_empty() {
            return Ok(Outcome::Won(own));
        } else if stands && rivals.iter().any(|&rival| rival < own) {
            // All but the first give way. One who may not delete keeps the others waiting until they give up.
            stands = !withdraw(objects, own);
        } else if rivals.is_empty() {
            objects.put_empty(own)?;
            stands = true;
            continue;
        }
        if !patience.wait(objects)? {
            return objects.put_empty(own).map(|()| Outcome::Stuck(own));
        }
    }
}

/// For a writer that creates exclusively, and so needs no claim: waits until the number has none. False if one stays.
pub fn wait_out(objects: &Objects, number: u64) -> Result<bool> {
    let mut patience = Patience::for_number(number);
    while !on(objects, number)?.is_empty() {
        if !patience.wait(objects)? {
            // It shows that the number is no lost set's, even after the other claim has been withdrawn.
            return objects.put_empty(Name::Claim(number, random())).map(|()| false);
        }
    }
    Ok(true)
}

/// Says whether the claim is gone.
pub fn withdraw(objects: &Objects, claim: Name) -> bool {
    objects.delete([claim]).is_ok()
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
