//! Writing a set under a number that no other set has or will get, and then its spare and its receipt.

use super::numbers::{self, Forgotten, Numbers};
use super::set::Set;
use crate::archive::format::envelope::State;
use crate::archive::format::name::Name;
use crate::archive::objects::claims::{self, Outcome};
use crate::archive::objects::{Config, Objects, founding};
use crate::error::{ArchiveError, Context, Result};
use crate::tree::create::not_kept;

/// Gives the set the next free number.
pub fn publish(objects: &Objects, config: &Config, set: &mut Set) -> Result<()> {
    let mut numbers = Numbers::read(objects)?;
    founding::confirm(objects, config, numbers.has(Name::SpareConfig))?;
    objects.barrier()?;
    loop {
        set.number = numbers.highest().max(set.number) + 1;
        if i64::try_from(set.number).is_err() {
            return Err(objects.error(ArchiveError::TooLarge("no number is left for another set".into())));
        }
        let body = set.seal(objects)?;
        if objects.is_alone() || objects.dry_run {
            if objects.create(Name::Set(set.number), body.clone(), set.parity)?.is_some() {
                objects.barrier()?;
                return put_spare_and_receipt(objects, set, &body);
            }
        } else if take_number(objects, set, &body)? && settle_number(objects, set, &body)? {
            return Ok(());
        }
        numbers = Numbers::read(objects)?;
    }
}

/// Such a set is not taken back: a `forget` may already have dropped an older one for it.
pub fn warn_unconfirmed(objects: &Objects, set: &Set) {
    objects.monitor.warn(&format!("set {} is written, but not confirmed; `sis check --quick` does that", set.number));
}

/// Writes the set's object beside other writers. True if it is there, and none of them will replace it.
fn take_number(objects: &Objects, set: &Set, body: &[u8]) -> Result<bool> {
    let (number, name) = (set.number, Name::Set(set.number));
    if objects.creates_exclusively()? {
        // A writer with a claim may have looked for this object before it was there. Asking first as well spares a set
        // that would stay behind, and costs a request only where such writers are to be expected.
        let is_unclaimed = || if objects.version == 1 { Ok(true) } else { claims::wait_out(objects, number) };
        let is_free = !objects.abilities.is_directory || is_unclaimed()?;
        if !(is_free && objects.create(name, body.to_vec(), set.parity)?.is_some() && is_unclaimed()?) {
            return Ok(false);
        }
    } else {
        let is_taken = || Ok(Numbers::read(objects)?.highest() >= number);
        let Outcome::Won(claim) = claims::claim(objects, number, is_taken)? else { return Ok(false) };
        objects.put(name, body.to_vec(), set.parity)?;
        claims::withdraw(objects, claim);
    }
    match objects.get(name)? {
        Some((found, State::Sound)) => Ok(found == body),
        _ => Err(not_kept()).context("write to", objects.location.path()),
    }
}

fn put_spare_and_receipt(objects: &Objects, set: &Set, body: &[u8]) -> Result<()> {
    let put = |&name: &Name| match name {
        Name::Receipt(number) => numbers::put_receipt(objects, number, set.parity),
        spare => objects.put(spare, body.to_vec(), set.parity).map(drop),
    };
    objects.together(&[Name::SpareSet(set.number), Name::Receipt(set.number)], put).map(drop)
}

/// Writes the spare and the receipt. False if another set had this number, and was forgotten, while this one was on its
/// way. A spare that arrives after its own set was forgotten would bring that back; `forget` deletes spares after it has
/// recorded the numbers, so either it deletes this one or the record is seen here.
fn settle_number(objects: &Objects, set: &Set, body: &[u8]) -> Result<bool> {
    let number = set.number;
    objects.barrier()?;
    let written = put_spare_and_receipt(objects, set, body);
    if Forgotten::read(objects).inspect_err(|_| warn_unconfirmed(objects, set))?.contains(number) {
        // A writer with a claim may have replaced the set that `forget` meant.
        let was_own = objects.creates_exclusively()? && objects.range(Name::Set(number), 0..1)?.is_none();
        objects.delete([Name::SpareSet(number), Name::Receipt(number)])?;
        objects.delete([Name::Set(number)])?;
        if was_own {
            objects.monitor.warn(&format!("set {number} was forgotten while it was being written"));
        }
        return Ok(was_own);
    }
    match written {
        // The set exists now, and what matters more than its spare is to confirm it. A disk that fails is not trusted.
        Err(error) if !objects.abilities.has_lock => {
            objects.monitor.warn(&format!("set {number} may have no spare: {error}"))
        }
        other => other?,
    }
    Ok(true)
}
